"""Read the real recordings without the package's own readers."""

import mne
import numpy as np
import pandas as pd
from scipy.signal import resample_poly

MARKED_RATE_HZ = 100
TOBII_RATE_HZ = 120
MASSOZ_RATE_HZ = 30


def marked_recording(folder):
    """Return the channels "eog", "eeg" and "ear", and the closures marked in pyblinker."""
    raw = mne.io.read_raw_fif(folder / "eog-blinks" / "ear_eog_raw.fif", verbose="error")
    channels = {
        name[:3].lower(): signal for name, signal in zip(raw.ch_names, raw.get_data(), strict=True)
    }
    start_s = raw.annotations.onset - raw.first_time
    return channels, pd.DataFrame({"start_s": start_s, "end_s": start_s + raw.annotations.duration})


def eog_variants(eog):
    """Return the same EOG as it might have been recorded otherwise, each with its rate."""
    return {
        "inverted": (-eog, MARKED_RATE_HZ),
        "scaled by 1,000": (1000 * eog, MARKED_RATE_HZ),
        "resampled to 512 Hz": (resample_poly(eog, 512, MARKED_RATE_HZ, padtype="line"), 512),
    }


def tobii_openness(folder, task, eye):
    """Read one eye's openness from a Tobii export."""
    export = pd.read_csv(folder / "tobii" / f"P1 - {task}.tsv", sep="\t", decimal=",")
    return export.loc[export["Sensor"] == "Eye Tracker", f"Eye openness {eye}"].to_numpy()


def massoz_eyelids(folder):
    """Return the mean of the two eyelid distances of each test, by the test's name."""
    return {
        path.stem: np.fromfile(path, "<f8", count=36_000, offset=127).reshape(-1, 2).mean(axis=1)
        for path in sorted((folder / "massoz" / "eld-seq").glob("*.t7"))
    }


def shut_spans(openness, rate_hz, shortest_s):
    """Return where an eyelid stays under a quarter of its open level, by a plain threshold."""
    level = pd.Series(openness).interpolate().rolling(rate_hz // 10, center=True).median()
    shut = (level < level.quantile(0.9) / 4).to_numpy()
    spans_s = np.flatnonzero(np.diff(shut, prepend=False, append=False)).reshape(-1, 2) / rate_hz
    finished = spans_s[:, 1] < len(openness) / rate_hz - 0.2
    spans_s = spans_s[finished & (spans_s[:, 1] - spans_s[:, 0] >= shortest_s)]
    return pd.DataFrame(spans_s, columns=["start_s", "end_s"])


def inside_long_blink(spans, blinks):
    """Return for each span whether its middle lies in a long blink."""
    long = blinks[blinks.long]
    middles_s = spans.mean(axis=1).to_numpy()[:, None]
    return ((long.start_s.to_numpy() < middles_s) & (middles_s < long.end_s.to_numpy())).any(axis=1)
