"""A trained detector with all that it needs, and its file. docs/monitor.md has the format."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np

from vigilflow.config import Options
from vigilflow.config.checking import check
from vigilflow.config.schema import schema_of, with_defaults
from vigilflow.config.settings import Cleaning, Config, Extraction
from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import atomic_output, require_file
from vigilflow.datasets import KINDS
from vigilflow.detectors import DETECTORS
from vigilflow.detectors.interface import CannotFitError, Deployable, Sequences
from vigilflow.evaluation.one_fit import Fitting, setup_for
from vigilflow.features import FEATURE_SETS
from vigilflow.features.samples import WindowLayout, Windows
from vigilflow.monitor import require_deployable
from vigilflow.monitor.alarms import Rule
from vigilflow.monitor.channels import Montage, Needed
from vigilflow.monitor.corrections import FEATURE_REVISION, SETTINGS_BEFORE, corrected_since
from vigilflow.monitor.forecast import Trend, forecast

FORMAT = "vigilflow-model"
# Version 2 has further parameters for hybrid-hmm, whose defaults are what version 1 did.
FORMAT_VERSION = 2
_SIGNATURE = FORMAT.encode()
_SIGNATURE_WITHIN_BYTES = 4096
_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    AttributeError,
    CannotFitError,
    LookupError,
    TypeError,
    ValueError,
)
_REMEDY = "Copy it again, or make it anew with 'vigilflow train'."


class Policy(NamedTuple):
    """What is made of the scores. It is learned on held-out predictions."""

    rule: Rule
    forecast: list[float]
    # What the rule achieved on those predictions.
    held_out: Options

    def to_dict(self) -> Options:
        return {**self.rule._asdict(), "forecast": self.forecast, "held_out": self.held_out}

    @classmethod
    def from_dict(cls, record: Options) -> Self:
        rule = Rule(float(record["threshold"]), float(record["hold_s"]))
        return cls(rule, [float(value) for value in record["forecast"]], record["held_out"])


@dataclass(frozen=True)
class Model:
    # The sections of the resolved config that shaped the model, with its one data set.
    config: Options
    # The sets of channels that were trained on, the commonest first.
    montages: list[Montage]
    features: list[str]
    # The lowest and highest value of each that the detector was trained on. A file may lack them.
    ranges: np.ndarray | None
    detector_name: str
    point: Options
    detector: Deployable
    calibrates: bool
    frozen: Policy
    # For a detector that can adapt. Its scores then differ, and so must its threshold.
    adapting: Policy | None
    memory_s: float
    provenance: Options
    # What a detector on signals takes in place of the features.
    layout: WindowLayout | None = None
    # Whether it goes on without a device. This is chosen for each run, and not stored.
    stands_by: bool = False

    def with_standbys(self) -> Self:
        """It then also takes a source that lacks whole kinds of channel."""
        if self.stands_by:
            return self
        if not getattr(self.detector, "modalities", dict)():
            raise InputError(
                "The model cannot go on without a device. Leave out --standby, or train hybrid-hmm "
                "on two or more kinds of signal."
            )
        kinds = list(dict.fromkeys(needed.kind for needed in self.montages[0]))
        kept = (own for size in range(len(kinds) - 1, 0, -1) for own in combinations(kinds, size))
        fewer = [tuple(needed for needed in self.montages[0] if needed.kind in own) for own in kept]
        return replace(self, montages=[*self.montages, *fewer], stands_by=True)

    @property
    def calibration_size(self) -> int:
        """A detector on signals may keep more than the features' means."""
        return len(self.features) + len(getattr(self.detector, "calibration_of", tuple)(()))

    @cached_property
    def settings(self) -> Extraction:
        return fitting_of(self.config).epochs

    @property
    def cleaning(self) -> Cleaning:
        return Cleaning.of(self.config["cleaning"])

    @property
    def dataset(self) -> Options:
        return dataset_of(self.config)

    def save(self, path: str | Path) -> None:
        content = {
            "provenance": {"feature_revision": FEATURE_REVISION} | self.provenance,
            "config": self.config,
            "montages": [[needed._asdict() for needed in montage] for montage in self.montages],
            "features": self.features,
            "ranges": None if self.ranges is None else self.ranges.tolist(),
            "calibrates": self.calibrates,
            "memory_s": self.memory_s,
            "frozen": self.frozen.to_dict(),
            "adapting": self.adapting.to_dict() if self.adapting else None,
            "detector": self.detector_name,
            "point": self.point,
            "parameters": self.detector.to_dict(),
            "samples": self.layout and self.layout._asdict(),
        }
        # Through JSON once, so that the checksum is of what a reader will get.
        content = json.loads(json.dumps(content, allow_nan=False))
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": checksum(content)}
        lines = [
            f"{json.dumps(key)}: {json.dumps(item)}" for key, item in (header | content).items()
        ]
        with atomic_output(path) as partial:
            partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        content = _read(Path(path))
        try:
            model = cls._from_content(content, str(path))
            model._try_out()
            corrected = corrected_since(
                model.provenance["feature_revision"],
                [model.detector_name, *model.features],
                list(chain(*model.montages)),
                model.settings,
            )
        except InputError:
            raise
        except _SIGNS_OF_DAMAGE as error:
            raise InputError(f"{path} is damaged ({error!r}). {_REMEDY}") from error
        if corrected:
            warn(
                f"{path} was trained before vigilflow corrected {' and '.join(corrected)}, so its "
                "scores may be wrong. Train it again with 'vigilflow train'."
            )
        return model

    @classmethod
    def _from_content(cls, content: Options, where: str) -> Self:
        name, stored = content["detector"], content["config"]
        completed = {section: old | stored[section] for section, old in SETTINGS_BEFORE.items()}
        config = with_defaults(stored | completed, schema_of(Config))
        require_deployable(name, where)
        check(config, schema_of(Config), where)
        # These admit only our own parts, so a model file never causes an import.
        KINDS.check(dataset_of(config)["kind"], where)
        for feature in content["features"]:
            FEATURE_SETS.check(feature.partition("/")[0], where)
        setup = setup_for(fitting_of(config), content["point"])
        setup = replace(setup, features=tuple(content["features"]))
        ranges = content.get("ranges")
        return cls(
            config,
            [tuple(Needed(**needed) for needed in montage) for montage in content["montages"]],
            content["features"],
            ranges and np.array(ranges, float).reshape(len(content["features"]), 2),
            name,
            content["point"],
            DETECTORS[name].from_dict(setup, content["parameters"]),
            bool(content["calibrates"]),
            Policy.from_dict(content["frozen"]),
            content["adapting"] and Policy.from_dict(content["adapting"]),
            float(content["memory_s"]),
            {"feature_revision": 0} | content["provenance"],
            WindowLayout(**content["samples"]) if content.get("samples") else None,
        )

    def _try_out(self) -> None:
        """Parts that do not fit show now, and the first real epoch finds the kernels loaded."""
        zeros = np.zeros((1, len(self.features)))
        epoch = Sequences(zeros, np.ones(1), np.ones(1, int), zeros if self.calibrates else None)
        if self.layout:
            window = Windows.one(np.zeros((1, len(self.layout.channels))), self.layout, True)
            epoch = epoch._replace(features=cast(np.ndarray, window), calibration=None)
        probabilities = self.detector.follower().advance(epoch).probabilities
        if not (np.isclose(probabilities.sum(), 1) and self.montages[0]):
            raise ValueError("it gives no probabilities")
        for policy in filter(None, (self.frozen, self.adapting)):
            forecast(Trend(self.settings.epoch_s).step(0.5), policy.forecast)
        if lacking := {"dataset", "origin"} - set(self.provenance):
            raise KeyError(*lacking)


def dataset_of(config: Options) -> Options:
    (options,) = config["datasets"].values()
    return options


def fitting_of(config: Options) -> Fitting:
    return Fitting.of(config, dataset_of(config))


def checksum(content: Options) -> str:
    """Of the values and not of the bytes, so that other line ends or indents do no harm."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _read(path: Path) -> Options:
    require_file(path)
    foreign = (
        f"{path} is not a vigilflow model. Name the file that 'vigilflow train' wrote, before "
        "the recording."
    )
    if path.suffix == ".parquet":
        foreign += " A model of 'vigilflow fit' follows no recording, and opens with HMM.load."
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_WITHIN_BYTES).replace(b"\0", b"")
    # A recording given in the model's place may be huge, and is not read on.
    if not start.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"{"):
        raise InputError(foreign)
    try:
        record: Any = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        damaged = f"{path} is damaged or cut short ({error}). {_REMEDY}"
        raise InputError(damaged if _SIGNATURE in start else foreign) from error
    if record.pop("format", None) != FORMAT:
        raise InputError(foreign)
    version = record.pop("format_version", None)
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this vigilflow reads "
            f"({FORMAT_VERSION}). Upgrade vigilflow, or train the model again with this one."
        )
    if version not in (1, FORMAT_VERSION) or record.pop("sha256", None) != checksum(record):
        raise InputError(f"{path} is damaged or edited: it does not match its checksum. {_REMEDY}")
    return record
