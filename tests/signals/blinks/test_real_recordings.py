import numpy as np
import pytest

from tests.signals.blinks import recordings
from tests.signals.blinks.recordings import MARKED_RATE_HZ, MASSOZ_RATE_HZ, TOBII_RATE_HZ
from tests.signals.blinks.scoring import counts, f1
from vigilflow import detect_blinks
from vigilflow.signals.blinks import find_blinks


@pytest.fixture(scope="module")
def marked_recording(sample_data):
    """Read pyblinker's recording and its marks."""
    return recordings.marked_recording(sample_data)


def test_marked_eog_is_matched_however_it_was_recorded(marked_recording):
    channels, marked = marked_recording
    score = f1(*counts(detect_blinks(channels["eog"], MARKED_RATE_HZ), marked))
    assert score >= 0.92
    for name, variant in recordings.eog_variants(channels["eog"]).items():
        assert f1(*counts(detect_blinks(*variant), marked)) == pytest.approx(score, abs=0.02), name


@pytest.mark.parametrize(("channel", "polarity"), [("eeg", 1), ("ear", -1)])
def test_other_channels_show_the_same_blinks(marked_recording, channel, polarity):
    channels, marked = marked_recording
    assert find_blinks(channels[channel], MARKED_RATE_HZ).polarity == polarity
    assert f1(*counts(detect_blinks(channels[channel], MARKED_RATE_HZ), marked)) > 0.8


@pytest.mark.parametrize("eye", ["left", "right"])
@pytest.mark.parametrize("task", ["long blinks", "slow blinks", "very long blinks"])
def test_each_tobii_closure_is_one_long_blink(sample_data, task, eye):
    openness = recordings.tobii_openness(sample_data, task, eye)
    closures = recordings.shut_spans(openness, TOBII_RATE_HZ, shortest_s=0.5)
    blinks = detect_blinks(openness, TOBII_RATE_HZ)
    assert len(closures) > 10
    assert recordings.inside_long_blink(closures, blinks).all()
    # The threshold misses a closure that is shut too briefly or hidden by lost samples.
    assert len(closures) <= blinks.long.sum() <= len(closures) + 2


def test_quick_full_tobii_blinks_are_not_long(sample_data):
    openness = recordings.tobii_openness(sample_data, "partial blinks", "right")
    blinks = detect_blinks(openness, TOBII_RATE_HZ)
    dips = recordings.shut_spans(openness, TOBII_RATE_HZ, shortest_s=0)
    # The task's first 20 s are deliberate, held half-closures.
    dips = dips[dips.start_s > 20]
    assert len(dips) >= 5
    assert counts(blinks[~blinks.long], dips)[0] == len(dips)


def test_massoz_eyelids_close_downward_and_for_longer_without_sleep(sample_data):
    rested, deprived = [], []
    for name, eyelid in recordings.massoz_eyelids(sample_data).items():
        blinks = find_blinks(eyelid, MASSOZ_RATE_HZ)
        assert blinks.polarity == -1, name
        (rested if name.endswith("-1") else deprived).append(blinks.long.mean())
    assert np.median(rested) < np.median(deprived)
