"""The public class. docs/monitor.md is its manual."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from vigilflow.core.arrays import unmasked_floats
from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.features.samples import WindowSampler
from vigilflow.io.channel_names import MICROVOLTS_PER_UNIT, VOLTAGE_KINDS, standard_unit
from vigilflow.io.recording import Channel, Recording
from vigilflow.monitor.channels import match, names_and_units, names_sought, places_among, read_by
from vigilflow.monitor.devices import headings_as_trained, warn_of_unstated_unit
from vigilflow.monitor.judge import EYES_CLOSED, Judge, Reading
from vigilflow.monitor.live_features import Intake, LiveFeatures
from vigilflow.monitor.model import Model
from vigilflow.monitor.unread import UnreadColumns
from vigilflow.monitor.watches import ClosureWatch, RangeWatch, SignalWatch
from vigilflow.signals.streams import Stream


class Monitor:
    """Follows one recording with a trained model. Chunks of any size give the same readings.

    `channels` says what will be pushed: names, or what `vigilflow.read` gave. By default
    they are the model's own. Names are taken to be at the model's rate, unless `rate_hz` is given.
    `unit` is that of EEG and EOG, and `rename` maps the model's names to yours. `calibration` is
    that of an earlier monitor of the same person. With `standby`, `hybrid-hmm` goes on with the
    devices that work. `source` names the signal in messages. Channels are renamed as the model's
    data set renamed them, unless `apply_channel_names` is false.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Model,
        channels: Sequence[str] | Sequence[Channel] | Recording | None = None,
        *,
        rate_hz: float | None = None,
        unit: str | None = None,
        rename: Mapping[str, str] | None = None,
        adapt: bool = False,
        calibration: np.ndarray | None = None,
        standby: bool = False,
        source: str = "The signal",
        apply_channel_names: bool = True,
    ) -> None:
        model = model if isinstance(model, Model) else Model.load(os.fspath(model))
        model = model.with_standbys() if standby else model
        if isinstance(channels, str | os.PathLike):
            raise InputError("channels must be a list of names, or what vigilflow.read gave.")
        if rate_hz is not None and not (isinstance(rate_hz, Real) and 0 < rate_hz < np.inf):
            raise InputError(f"rate_hz is {rate_hz!r}. Give a number above 0.")
        self._judge = Judge(model, adapt, calibration)
        if calibration is not None and np.shape(calibration) != (model.calibration_size,):
            raise InputError("calibration must come from a monitor of the same model.")
        self._source, renamed = source, rename or {}
        if isinstance(channels, Recording):
            channels = channels.channels
        if channels is None:
            channels = list(dict.fromkeys(names_sought(model.montages[0], renamed)))
            apply_channel_names = False
        #: The columns of an array that is pushed.
        self.channels = names = [c.name if isinstance(c, Channel) else str(c) for c in channels]
        if apply_channel_names:
            names = headings_as_trained(model, names, renamed, source)
        offered = _described(channels, names, model, rate_hz, renamed, source)
        columns, used = zip(*match(model.montages, offered, renamed, source), strict=True)
        if unit is None:
            warn_of_unstated_unit(model, used, source)
        self._columns = list(columns)
        #: Those of `channels` that the model reads.
        self.used = [self.channels[column] for column in self._columns]
        self._one_rate = len({channel.rate_hz for channel in used}) == 1
        self.epoch_s: float = model.settings.epoch_s
        lacking = _lacking(model, used, source) if model.stands_by else []
        self._features = LiveFeatures(
            _in_unit(used, unit) + lacking, model.features, model.cleaning, model.settings
        )
        self._intakes = [own for own in self._features.intakes if own.places[0] < len(used)]
        for intake in self._features.intakes[len(self._intakes) :]:
            intake.ended = True
        streams = self._features.streams
        self._sampler = model.layout and WindowSampler(streams, self.epoch_s, model.layout)
        self._readers = _readers(model, streams) if model.stands_by else None
        max_closure_s = model.settings.features.max_closure_s
        self._watches = [SignalWatch(stream, max_closure_s) for stream in self._features.streams]
        self._closures = ClosureWatch(self._features.streams, model.settings)
        self._ranges = RangeWatch(model)
        self._unread = UnreadColumns(used, source)

    @property
    def calibration(self) -> np.ndarray | None:
        """The person's mean features, once a model that calibrates has seen enough."""
        return self._judge.calibration

    def push(self, samples: Any) -> list[Reading]:
        """Take the next samples, and return the epochs that they complete. NaN is a lost sample.

        `samples` is an array of samples by `channels`, a DataFrame, or a dict from names to
        samples. A dict may bring only some streams, and each at its own rate.
        """
        named = hasattr(samples, "keys")
        if not self._one_rate and (not named or hasattr(samples, "columns")):
            raise InputError("The channels differ in rate. Push a dict from names to samples.")
        pushed = self._by_name(samples) if named else self._by_column(samples)
        if any(intake.ended and raw.size for intake, raw in pushed):
            raise InputError("The recording has been finished. Make a new Monitor.")
        if named:
            self._unread.check(samples)
        for intake, raw in pushed:
            intake.add(raw)
        return self._readings()

    def finish(self, channels: Iterable[str] | str | None = None) -> list[Reading]:
        """Say that these channels, or all, have ended, so that no epoch waits for them."""
        named = [channels] if isinstance(channels, str) else channels
        ended = set(self.channels if named is None else named)
        if unknown := ended - set(self.channels):
            name = min(unknown)
            raise InputError(f"There is no channel '{name}'. {suggest(name, self.channels)}")
        for intake in self._intakes:
            intake.ended |= any(self.used[place] in ended for place in intake.places)
        return self._readings()

    def _by_column(self, samples: Any) -> list[tuple[Intake, np.ndarray]]:
        table, width = self._numbers(samples), len(self.channels)
        if table.ndim == 1 and (width == 1 or len(table) in (0, width)):
            table = table.reshape(-1, width)
        if table.ndim != 2 or table.shape[1] != width:
            raise InputError(
                f"{self._source} has the shape {table.shape}. Push a row for each sample, with "
                f"{width} columns: {', '.join(self.channels)}."
            )
        used = table.T[self._columns]
        return [(intake, used[intake.places]) for intake in self._intakes]

    def _by_name(self, samples: Any) -> list[tuple[Intake, np.ndarray]]:
        found = []
        for intake in self._intakes:
            names = [self.used[place] for place in intake.places]
            rows = [
                np.atleast_1d(self._numbers(samples[name])) for name in names if name in samples
            ]
            if not rows:
                continue
            if len(rows) < len(names) or any(row.shape != (rows[0].size,) for row in rows):
                raise InputError(
                    f"{self._source} must bring equally many samples of {', '.join(names)}."
                )
            found.append((intake, np.array(rows)))
        if not found and not any(name in samples for name in self.channels):
            raise InputError(
                f"{self._source} has none of {', '.join(self.used)}. Give Monitor your channels."
            )
        return found

    def _numbers(self, values: Any) -> np.ndarray:
        try:
            return unmasked_floats(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._source} must be numbers, with NaN for a loss.") from error

    def _readings(self) -> list[Reading]:
        readings = []
        for epoch, features, complete in self._features.epochs():
            pairs = zip(self._watches, epoch.chunks, strict=True)
            conditions = [watch.step(chunk, epoch.time_s) for watch, chunk in pairs]
            lost = not complete or any(condition.lost for condition in conditions)
            quality = min(condition.quality for condition in conditions)
            if self._readers is not None:
                # A frozen tracker still has features.
                features[self._readers[[own.lost for own in conditions]].any(axis=0)] = np.nan
                lost = all(own.lost for own in conditions) or bool(np.isnan(features).all())
            window = self._sampler and self._sampler.window(epoch)
            reading = self._judge.step(float(epoch.time_s), features, quality, lost, window)
            closed = self._closures.step(epoch)
            if closed and reading.warning is None:
                reading = reading._replace(warning=EYES_CLOSED)
            # A long closure is far from training too, but no fault of a sensor.
            if reading.score is not None and not closed:
                self._ranges.step(epoch.time_s, features, self.calibration)
            readings.append(reading)
        return readings


def _lacking(model: Model, used: Sequence[Channel], source: str) -> list[Channel]:
    """The devices that the source does not have, as channels without a sample."""
    kinds = {channel.kind for channel in used}
    lacking = [needed for needed in model.montages[0] if needed.kind not in kinds]
    if lacking:
        named = " and ".join(dict.fromkeys(needed.kind for needed in lacking))
        warn(f"{source} lacks some or all {named} channels, so the model goes on without these.")
    return [Channel.from_array(*needed, np.empty(0)) for needed in lacking]


def _readers(model: Model, streams: list[Stream]) -> np.ndarray:
    """Streams by features: whether the feature's set reads the stream."""
    sets = [name.partition("/")[0] for name in model.features]
    read = {name: read_by(name, streams, model.settings) for name in set(sets)}
    return np.array([[not read[name].isdisjoint(own.channels) for name in sets] for own in streams])


def _described(
    channels: Sequence[str] | Sequence[Channel],
    headings: list[str],
    model: Model,
    rate_hz: float | None,
    renamed: Mapping[str, str],
    source: str,
) -> list[Channel]:
    if not any(isinstance(channel, str) for channel in channels):
        pairs = zip(channels, headings, strict=True)
        return [replace(c, name=heading) for c, heading in pairs if isinstance(c, Channel)]
    montage, places = places_among(model.montages, headings, renamed, source)
    rates_hz = {
        place: needed.rate_hz if rate_hz is None else rate_hz
        for place, needed in zip(places, montage, strict=True)
    }
    return [
        Channel.from_array(name, "other", unit, rates_hz.get(place, 1), np.empty(0))
        for place, (name, unit) in enumerate(names_and_units(model.montages, headings, renamed))
    ]


def _in_unit(channels: Sequence[Channel], unit: str | None) -> list[Channel]:
    if unit is None:
        return list(channels)
    if (standard := standard_unit(unit)) not in MICROVOLTS_PER_UNIT:
        raise InputError(f"Unknown unit '{unit}'. {suggest(unit, MICROVOLTS_PER_UNIT)}")
    return [replace(c, unit=standard) if c.kind in VOLTAGE_KINDS else c for c in channels]
