"""Choose the one signal in which blinks and eye movements are measured."""

from vigilflow.core.errors import InputError, suggest
from vigilflow.io.channel_names import electrode, eog_direction, matching_names
from vigilflow.signals.streams import CleanRecording, Stream, StreamSignal

_FRONTAL_SITES = ("Fp1", "Fp2", "Fpz", "AF3", "AF4", "AF7", "AF8")


def find_eye_signal(streams: list[Stream], wanted: str | None) -> StreamSignal | None:
    """Return the named channel, or else vertical EOG, the eyelids or frontal EEG, in that order."""
    channels = {
        name: StreamSignal(index, stream, (row,), keeps_artifacts=True)
        for index, stream in enumerate(streams)
        for row, name in enumerate(stream.channels)
    }
    if wanted is not None:
        if not (matches := matching_names(wanted, channels)):
            raise InputError(
                f"eye_channel '{wanted}' is not among the channels in use. If it is in the file, "
                f"give its kind under channels. {suggest(wanted, channels)}"
            )
        return channels[matches[0]]
    for direction in ("vertical", "unknown"):
        # By name, so that the choice is the same whatever order a file has.
        for name, signal in sorted(channels.items(), key=lambda item: item[0].casefold()):
            if signal.stream.kind == "eog" and eog_direction(name) == direction:
                return signal
    for index, stream in enumerate(streams):
        if stream.kind == "eyelid":
            return StreamSignal(index, stream, tuple(range(len(stream.channels))))
    eeg = {
        electrode(name): signal for name, signal in channels.items() if signal.stream.kind == "eeg"
    }
    return next((eeg[site] for site in _FRONTAL_SITES if site in eeg), None)


def require_eye_signal(
    recording: CleanRecording, wanted: str | None, needed_by: str
) -> StreamSignal:
    """Return the recording's eye signal. Raise an error if it has none that shows blinks."""
    eye = find_eye_signal(recording.streams, wanted)
    if eye is None:
        raise InputError(
            f"Recording '{recording.entry['recording']}' has no vertical EOG, eyelid or frontal "
            f"EEG channel, which {needed_by} needs. Name one as the data set's eye_channel."
        )
    require_blinks(recording, eye)
    return eye


def shows_blinks(eye: StreamSignal) -> bool:
    """Return whether the signal is sampled fast enough to show blinks."""
    # It brings pandas, which the plan does without.
    from vigilflow.signals.blinks import LOWEST_RATE_HZ

    return eye.stream.rate_hz >= LOWEST_RATE_HZ


def require_blinks(recording: CleanRecording, eye: StreamSignal) -> None:
    """Raise an error if the signal is sampled too slowly to show blinks."""
    if not shows_blinks(eye):
        raise InputError(
            f"Recording '{recording.entry['recording']}': {eye.name} has {eye.stream.rate_hz:g} "
            "Hz, too slow to show blinks. Export it at 25 Hz or more, or name another eye_channel."
        )
