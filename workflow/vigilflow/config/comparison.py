"""Completes and checks the config's section `compare`."""

import math
from importlib.util import find_spec

from vigilflow.config import Options
from vigilflow.datasets import Dataset
from vigilflow.detectors import BASELINES, DETECTORS, grid_points, is_import_path
from vigilflow.errors import InputError
from vigilflow.evaluation import PROTOCOLS, trains_elsewhere
from vigilflow.references import span_s

MAX_GRID_POINTS = 10_000


def complete_comparison(config: Options, where: str) -> None:
    compare = config["compare"]
    compare.setdefault("datasets", list(config["datasets"]))
    for protocol in compare["protocols"]:
        PROTOCOLS.check(protocol, f"{where}: compare.protocols")
    for detector in compare["detectors"]:
        DETECTORS.check(detector, f"{where}: compare.detectors")
    _check_imported(compare, where)
    for protocol in filter(trains_elsewhere, compare["protocols"]):
        if len(compare["datasets"]) < 2:
            raise InputError(
                f"{where}: the protocol {protocol} needs two data sets. Add one, or drop it."
            )
    compare["detectors"] = list(dict.fromkeys([*compare["detectors"], *BASELINES]))
    points = math.prod(map(len, config["grid"].values()))
    if points > MAX_GRID_POINTS:
        raise InputError(
            f"{where}: the grid has {points:,} points, over the limit of {MAX_GRID_POINTS:,}. "
            "Shorten its lists."
        )
    if config["engine"] == "pomegranate":
        _check_pomegranate(config, where)


def _check_imported(compare: Options, where: str) -> None:
    paths = list(filter(is_import_path, compare["detectors"]))
    for path in compare["estimators"]:
        if path not in paths:
            raise InputError(
                f"{where}: compare.estimators has '{path}', which is no import path under "
                "compare.detectors. Add it there, or remove it."
            )
    for path in paths:
        from vigilflow.detectors.imported import build

        try:
            build(path, compare["estimators"].get(path, {}))
        except InputError as error:
            raise InputError(f"{where}: compare.detectors: {error}") from error


def _check_pomegranate(config: Options, where: str) -> None:
    for detector in config["compare"]["detectors"]:
        if any(p.get("distribution") == "student" for p in grid_points(detector, config["grid"])):
            raise InputError(
                f"{where}: engine pomegranate cannot fit the Student-t HMMs of {detector}, "
                "because its Student-t has a diagonal scale and fixed degrees of freedom. Use "
                "engine native, or leave out shmm and keep grid.distribution at [gaussian]."
            )
    if find_spec("pomegranate") is None:
        raise InputError(
            f"{where}: engine pomegranate is not installed. Run 'make pomegranate', or "
            "pip install 'vigilflow[pomegranate]'."
        )


def check_comparable(dataset: Dataset, compare: Options, where: str) -> None:
    reference = dataset.options["reference"]
    if reference is None:
        sheet = dataset.options.get("path", "its sheet")
        raise InputError(
            f"{where}: data set '{dataset.name}' has nothing to score detectors against. Fill in "
            f"label, kss, annotation or responses in {sheet}, or set its reference. If the sheet "
            "was saved under another name, correct its path."
        )
    if "classes" not in reference:
        raise InputError(
            f"{where}: the labels of data set '{dataset.name}' must be 0 (alert), 1 and so on, "
            "and at least two must occur. For other values, set reference.classes, such as "
            "[[1, 5], [7, 9]] for KSS ratings."
        )
    if compare["gap_s"] is not None and compare["gap_s"] < span_s(dataset.options):
        raise InputError(
            f"{where}: compare.gap_s is {compare['gap_s']:g}, but the reference of "
            f"'{dataset.name}' spans {span_s(dataset.options):g} s, so test labels would leak into "
            "training. Raise gap_s or remove it."
        )
