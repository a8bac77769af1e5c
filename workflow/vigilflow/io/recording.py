"""Defines a `Recording` with its channels and events, and the entry that names its files."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

# The name of a response with the wrong button.
WRONG_RESPONSE = "wrong"
# MNE's rule. It exports its own annotations to BrainVision as comments.
_BAD = re.compile("(comment/)?bad", re.IGNORECASE)


class Hints(NamedTuple):
    """What the user says about a file, because the file does not."""

    rate_hz: float | None = None
    time_unit: str | None = None
    # By name. The caller sets them, but a tracker's losses go by them too.
    kinds: Mapping[str, str] = MappingProxyType({})
    event_column: str | None = None


class _EventFields(NamedTuple):
    """The fields by which an `Event` unpacks and compares."""

    onset_s: float
    duration_s: float
    name: str


class Event(_EventFields):
    """A marker, an annotation or a response. It unpacks and compares as onset, duration and name.

    Parameters
    ----------
    onset_s : float
        Its start, in seconds from the start of the recording.
    duration_s : float
        Its length in seconds, which is 0 for an instant.
    name : str
        Its text or code.
    type : str, optional
        A marker's type, such as `Stimulus`.
    channels : iterable of str, optional
        The names of the channels that it concerns. By default it concerns all.

    Examples
    --------
    >>> for onset_s, duration_s, name in vf.read("s01.edf").events:
    ...     print(onset_s, name)
    """

    type: str = ""
    channels: tuple[str, ...] = ()

    def __new__(
        cls,
        onset_s: float,
        duration_s: float,
        name: str,
        type: str = "",
        channels: Iterable[str] = (),
    ) -> "Event":
        event = super().__new__(cls, onset_s, duration_s, name)
        event.type, event.channels = type, tuple(channels)
        return event

    def at(self, onset_s: float) -> "Event":
        """Return the same event at another time.

        Parameters
        ----------
        onset_s : float
            The new start, in seconds.

        Returns
        -------
        Event
            A copy with the same duration, name, type and channels.

        Examples
        --------
        >>> later = event.at(event.onset_s + 2)
        """
        return Event(onset_s, self.duration_s, self.name, self.type, self.channels)

    @property
    def full_name(self) -> str:
        """Return the type and the name as MNE joins them, such as `Stimulus/S 1`."""
        return f"{self.type}/{self.name}" if self.type else self.name

    @property
    def is_bad(self) -> bool:
        """Return whether it marks bad data: its full name begins with `bad`, in any case."""
        return bool(_BAD.match(self.full_name))


@dataclass(frozen=True)
class Channel:
    """One evenly sampled signal of a recording. A lost sample is NaN.

    Parameters
    ----------
    name : str
        Its name in the file.
    kind : str
        What it measures, such as `eeg`, `eog` or `pupil`. The kind `other` is not used.
    unit : str
        The unit of its values. It is empty if the file states none.
    rate_hz : float
        Its sampling rate.
    samples : int
        Its number of samples.
    load : callable
        `load(start, stop)` returns those samples, so a long recording need not fit in memory.
    limits : tuple of float, optional
        The lowest and highest value before the converter saturates, if the file states them.
    start_s : float, default 0
        The time of its first sample in the recording.
    bad_spans : numpy.ndarray, optional
        A row for each span that is marked as bad: start and stop sample, and 1 if it is a blink.
    unsaved : numpy.ndarray, optional
        A row of start and stop sample for each stretch that the file has no rows for.

    Examples
    --------
    >>> channel = vf.read("s01.edf").channels[0]
    >>> first_minute = channel.load(0, channel.samples_before(60))
    """

    name: str
    kind: str
    unit: str
    rate_hz: float
    samples: int
    load: Callable[[int, int], np.ndarray] = field(repr=False)
    limits: tuple[float, float] | None = None
    start_s: float = 0.0
    bad_spans: np.ndarray = field(
        default_factory=lambda: np.empty((0, 3), int), repr=False, compare=False
    )
    unsaved: np.ndarray = field(
        default_factory=lambda: np.empty((0, 2), int), repr=False, compare=False
    )

    @classmethod
    def from_array(
        cls, name: str, kind: str, unit: str, rate_hz: float, values: np.ndarray
    ) -> "Channel":
        """Return a channel whose samples are in memory.

        Parameters
        ----------
        name, kind, unit : str
            Its name, what it measures, and the unit of its values.
        rate_hz : float
            Its sampling rate.
        values : numpy.ndarray
            Its samples, with NaN for lost ones. They are not copied.

        Returns
        -------
        Channel
            A channel that starts at time 0.

        Examples
        --------
        >>> channel = Channel.from_array("Fz", "eeg", "uV", 250, np.zeros(2500))
        """
        return cls(name, kind, unit, rate_hz, len(values), lambda start, stop: values[start:stop])

    @property
    def values(self) -> np.ndarray:
        """Return all samples as an array. Each use may read them from the file again."""
        return self.load(0, self.samples)

    @property
    def end_s(self) -> float:
        """Return the time at which the last sample ends, in seconds."""
        return self.start_s + self.samples / self.rate_hz

    def samples_before(self, time_s: float) -> int:
        """Return the number of samples before a time.

        Parameters
        ----------
        time_s : float
            Seconds from the start of the recording.

        Returns
        -------
        int
            A number from 0 to `samples`. It is also the index of the first sample from then on.

        Examples
        --------
        >>> second_minute = channel.load(channel.samples_before(60), channel.samples_before(120))
        """
        count = math.ceil(round((time_s - self.start_s) * self.rate_hz, 6))
        return min(max(count, 0), self.samples)

    def is_bad(self, start: int, stop: int) -> np.ndarray:
        """Return which samples lie in a span that is marked as bad.

        Parameters
        ----------
        start, stop : int
            The first sample, and the one after the last.

        Returns
        -------
        numpy.ndarray
            A boolean for each of these samples.

        Examples
        --------
        >>> bad_share = channel.is_bad(0, channel.samples).mean()
        """
        mask, spans = np.zeros(stop - start, bool), self.bad_spans[:, :2] - start
        for low, high in spans[(spans[:, 0] < len(mask)) & (spans[:, 1] > 0)]:
            mask[max(low, 0) : high] = True
        return mask


@dataclass(frozen=True)
class Recording:
    """The channels and events of a recording, as `vigilflow.read` returns them.

    Parameters
    ----------
    channels : list of Channel
        The signals, each at its own rate.
    events : list of Event, optional
        The markers and annotations.
    responses : list of Event, optional
        The trials of a reaction task. The onset is the stimulus, and the duration is the reaction
        time, which is infinite where no response came.
    inferred : list of str, optional
        Sentences on what the file does not say, and had to be worked out.
    device : str, optional
        The device that wrote the file, if it is recognised.
    started_s : float, optional
        Time 0 on the device's wall clock, in seconds since 1970, if the file has such a clock.
    offset_s : float, optional
        Time 0 on the clock of the whole recording, if the file states it, as in BIDS.

    Examples
    --------
    >>> recording = vf.read("s01.edf")
    >>> eeg = {c.name: c.values for c in recording.channels if c.kind == "eeg"}
    >>> print(recording.duration_s, *recording.inferred)
    """

    channels: list[Channel]
    events: list[Event] = field(default_factory=list)
    responses: list[Event] = field(default_factory=list)
    inferred: list[str] = field(default_factory=list)
    device: str | None = None
    started_s: float | None = None
    offset_s: float | None = None

    @property
    def duration_s(self) -> float:
        """Return the time at which the last channel ends, in seconds."""
        return max((channel.end_s for channel in self.channels), default=0.0)


class Source(TypedDict):
    """One file of signals. `offset_s` is the time of its first sample in the recording."""

    path: str
    offset_s: NotRequired[float]
    rate_hz: NotRequired[float]
    time_unit: NotRequired[str]
    unit: NotRequired[str]
    # The channel whose runs of values other than 0 are events, under the channel's name.
    event_column: NotRequired[str]
    # What this file calls the marker that all files of the recording have: an event or a channel.
    sync_marker: NotRequired[str]
    # New names for its channels: in order, or as OLD=NEW.
    channel_names: NotRequired[str]


class Entry(TypedDict):
    """The files and labels of one recording, as plain data, so that Snakemake sees a change."""

    subject: str
    session: str
    recording: str
    sources: list[Source]
    # An ISO date. Where all of a subject's recordings have one, it orders them.
    started: NotRequired[str]
    # The sheet's cells that place a table's times of day, as they are written.
    recording_start: NotRequired[str]
    time_zone: NotRequired[str]
    # Whether it calibrates its subject, in place of their first recording.
    calibration: NotRequired[bool]
    label: NotRequired[float]
    # The fold that tests it, where the publishers have split the data set.
    official_fold: NotRequired[int]
    label_column: NotRequired[str]
    annotation: NotRequired[str]
    events: NotRequired[str]
    responses: NotRequired[str]
    # A file with the reference's values over time.
    ratings: NotRequired[str]
    # Those of its tables that the sheet also names for other recordings.
    shared_tables: NotRequired[list[str]]
    # Further files that the kind reads by itself.
    sidecars: NotRequired[list[str]]
    # Added to each reaction speed, to even out the subjects' rested speeds.
    speed_shift_hz: NotRequired[float]
