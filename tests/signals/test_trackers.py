import numpy as np
import pytest

from tests.signals.imputation.trials import ar_process
from tests.signals.signals import clean_rows, flagged_runs, recording_of
from tests.support import channel
from vigilflow import impute_ar
from vigilflow.config.settings import Features
from vigilflow.core.errors import InputError
from vigilflow.features.epochs import epochs_of
from vigilflow.features.eye_opening import EyeOpening
from vigilflow.io.recording import Channel
from vigilflow.signals.streams import SampleFlag, Stream, find_eye_signal

RATE_HZ = 60


@pytest.fixture
def pupil_mm():
    """Return a pupil with a blink across the first block's end, and a closure of 5 s.

    Both have edges.
    """
    signal = 4 + 0.02 * ar_process([0.98], 150 * RATE_HZ, seed=0)
    for start, stop in ((7190, 7210), (8000, 8300)):
        signal[start - 2 : start] -= [0.5, 1]
        signal[stop : stop + 2] -= [1, 0.5]
        signal[start:stop] = np.nan
    return signal


@pytest.mark.parametrize("kind", ["pupil", "gaze"])
def test_pupil_and_gaze_get_the_causal_imputation(pupil_mm, kind):
    _, chunk = clean_rows(pupil_mm, kind, RATE_HZ)
    np.testing.assert_allclose(chunk.filled()[0], impute_ar(pupil_mm, RATE_HZ), rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(chunk.masked()[0]), np.isnan(pupil_mm))
    assert flagged_runs(chunk, SampleFlag.MISSING) == [[7190, 7210], [8000, 8300]]
    assert flagged_runs(chunk, SampleFlag.EDGE) == [
        [7188, 7190],
        [7210, 7212],
        [7998, 8000],
        [8300, 8302],
    ]
    assert flagged_runs(chunk, SampleFlag.IMPUTED) == [[7188, 7212], [7998, 7998 + 3 * RATE_HZ]]


def test_the_options_reach_the_imputation(pupil_mm):
    chosen = {"max_gap_s": 0.2, "edge_s": 0, "fit_s": 2, "max_order": 3}
    changes = {f"impute_{name}": value for name, value in chosen.items()}
    stream, chunk = clean_rows(pupil_mm, "pupil", RATE_HZ, **changes)
    assert stream.delay_s == 0
    np.testing.assert_allclose(chunk.filled()[0], impute_ar(pupil_mm, RATE_HZ, **chosen), rtol=1e-6)


def test_closure_features_see_the_losses_and_nothing_else(pupil_mm):
    recording = recording_of(Channel.from_array("pupil", "pupil", "mm", RATE_HZ, pupil_mm))
    opening = EyeOpening.of(recording.streams, Features(min_loss_s=0), window_s=150)
    for epoch in epochs_of(recording, 2):
        opening.advance(epoch)
    held = round(recording.streams[0].delay_s * RATE_HZ)
    np.testing.assert_array_equal(opening.last(150)[held:], np.isfinite(pupil_mm[:-held]))


@pytest.mark.parametrize(
    ("kind", "lost"),
    [("pupil", [1, 2, 3]), ("eyelid", [2, 3]), ("gaze", [3]), ("lane", [3]), ("steering", [3])],
)
def test_each_kind_has_its_own_codes_for_a_loss(kind, lost):
    _, chunk = clean_rows([3, 0, -1, np.nan, *[3] * 200], kind)
    assert np.flatnonzero(np.isnan(chunk.masked())).tolist() == lost
    assert np.isfinite(chunk.filled()).all() == (kind in ("pupil", "gaze"))


def test_a_channel_that_is_all_missing_stays_so(pupil_mm):
    _, chunk = clean_rows([pupil_mm * np.nan, pupil_mm], "pupil", RATE_HZ)
    assert (chunk.flags[0] == SampleFlag.MISSING).all()
    assert chunk.has(SampleFlag.IMPUTED)[1].any()


def test_channels_in_different_units_keep_them():
    units = {"gaze_x": "deg", "gaze_point_x": "px", "gaze_y": "deg"}
    recording = recording_of(*(channel(name, np.ones(9), 60, unit) for name, unit in units.items()))
    assert {name: s.unit for s in recording.streams for name in s.channels} == units


def test_the_eye_signal_is_eog_then_eyelids_then_frontal_eeg():
    streams = [
        Stream("eeg", ("Cz", "Fp2", "Fp1"), "uV", 128),
        Stream("eyelid", ("left", "right"), "px", 30),
        Stream("eog", ("EOG horizontal", "EOG vertical"), "uV", 128),
    ]
    names = [find_eye_signal(streams[:count], None).name for count in (3, 2, 1)]
    assert names == ["EOG vertical", "left and right", "Fp1"]
    assert find_eye_signal(streams, "EEG CZ-Ref").name == "Cz"
    assert find_eye_signal([], None) is None
    with pytest.raises(InputError, match="Did you mean 'Fp1'"):
        find_eye_signal(streams, "Fp11")
