"""Windows of samples: what they hold, and that they hold nothing from later."""

import tracemalloc
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from tests.leaks import LEAKY, see_later_samples
from tests.support import channel, cleaned
from vigilflow.core.errors import InputWarning
from vigilflow.features.samples import Windows, write_samples


def windows_of(folder, *recordings, kind="lane", epoch_s=2, window_s=2, rate_hz=None):
    """Write the recordings' samples into a new folder, and open their windows."""
    folder = Path(mkdtemp(dir=folder))
    write_samples(
        folder, [(recording, epoch_s) for recording in recordings], kind, window_s, rate_hz
    )
    return Windows.open(folder)


def lane(values, rate_hz=10, name="lane"):
    """Return a lane channel. It is not filtered, so its cleaned samples are the raw ones."""
    return channel(name, values, rate_hz, "m")


def test_a_window_ends_with_its_epoch_and_stays_within_its_recording(tmp_path):
    first, second = cleaned(lane(np.arange(80))), cleaned(lane(100 + np.arange(60)), subject="t")
    windows = windows_of(tmp_path, first, second, window_s=5)
    values = windows.load(float)[:, 0]
    np.testing.assert_array_equal(values[[2, 3]], [np.arange(10, 60), np.arange(30, 80)])
    np.testing.assert_array_equal(values[5], [*[119.5] * 10, *range(100, 140)])
    assert windows.epochs["usable"].tolist() == [False, True, True, True, False, True, True]
    np.testing.assert_array_equal(windows.of("t").load(float)[:, 0], values[4:])


def test_a_marked_sample_is_its_channels_mean_and_a_mostly_lost_window_is_unusable(tmp_path):
    values = np.arange(60.0)
    values[5:10] = values[20:35] = np.nan
    windows = windows_of(tmp_path, cleaned(lane(values)))
    first = np.nan_to_num(values[:20], nan=np.nanmean(values[:20]))
    np.testing.assert_allclose(windows[:1].load(float)[0, 0], first)
    assert windows.epochs["usable"].tolist() == [True, False, True]


def test_unequal_montages_meet_in_their_shared_channels_at_the_lowest_rate(tmp_path):
    def recording(rate_hz, **sizes_uv):
        """Return 8 s of a 10 Hz wave, with this size in each named channel."""
        wave = np.sin(2 * np.pi * 10 * np.arange(8 * rate_hz) / rate_hz)
        return cleaned(*(channel(name, size * wave, rate_hz) for name, size in sizes_uv.items()))

    both = recording(200, Cz=10, O1=20, Fz=5), recording(128, o1=20, Pz=5, CZ=10)
    with pytest.warns(InputWarning, match="all recordings have: Cz, O1. Left out: Fz, Pz"):
        windows = windows_of(tmp_path, *both, cleaned(lane(np.arange(40))), kind="eeg")
    values = windows.load(float)
    assert values.shape == (10, 2, 256)
    np.testing.assert_allclose(values[[2, 6]].std(axis=2) * 2**0.5, [[10, 20]] * 2, rtol=0.03)
    assert not windows.epochs["usable"][8:].any()


@examples(max_examples=10)
@given(st.sampled_from([50, 64, 100, 250]), st.sampled_from([20, 32, 100]), st.integers(1, 4))
def test_resampling_keeps_a_wave_whole_across_epochs(tmp_path_factory, rate_hz, wanted_hz, wave_hz):
    time_s = np.arange(12 * rate_hz) / rate_hz
    recording = cleaned(lane(5 + np.sin(2 * np.pi * wave_hz * time_s), rate_hz))
    windows = windows_of(tmp_path_factory.getbasetemp(), recording, window_s=6, rate_hz=wanted_hz)
    lag_s = 0 if rate_hz == wanted_hz else np.ceil(10 * max(1, wanted_hz / rate_hz)) / wanted_hz
    expected = 5 + np.sin(2 * np.pi * wave_hz * (6 + np.arange(6 * wanted_hz) / wanted_hz - lag_s))
    np.testing.assert_allclose(windows[-1:].load(float)[0, 0], expected, atol=0.01)


@LEAKY
@pytest.mark.parametrize("rate_hz", [None, 64, 300])
def test_no_window_changes_with_a_later_sample(tmp_path, rate_hz, leaky, monkeypatch):
    if leaky:
        see_later_samples(monkeypatch)
    noise_uv = np.random.default_rng(0).normal(0, 20, 20 * 250)
    before, after = (
        windows_of(tmp_path, cleaned(channel("Cz", values, 250)), kind="eeg", rate_hz=rate_hz)
        for values in (noise_uv, np.where(np.arange(5000) >= 2500, -noise_uv, noise_uv))
    )
    assert np.array_equal(before[:5].load(float), after[:5].load(float)) != leaky


def test_taking_a_folds_windows_copies_no_sample(tmp_path):
    windows = windows_of(tmp_path, cleaned(lane(np.arange(1e6), 1000)))
    tracemalloc.start()
    fold = windows[np.arange(100, 500)]
    taken = tracemalloc.get_traced_memory()[1]
    fold.load(np.float32)
    loaded = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(fold.samples, np.memmap)
    assert taken < 30_000 and 3.2e6 < loaded < 3.4e6
