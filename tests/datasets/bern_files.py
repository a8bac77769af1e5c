"""Made-up recordings in the layout of the Bern MWT. The real files have not been tested."""

import numpy as np
from scipy.io import savemat

from tests.support import blink_wave

RATE_HZ = 200


def write_patient(path, duration_s, onsets_s, seed=0, **replaced):
    """Write a patient's file, in which theta rises in O1 alone during each microsleep of 4 s."""
    rng, time_s = np.random.default_rng(seed), np.arange(duration_s * RATE_HZ) / RATE_HZ
    labels = np.zeros(len(time_s), np.uint8)
    for onset_s in onsets_s:
        labels[(time_s >= onset_s) & (time_s < onset_s + 4)] = 1
    o1, o2, e1, e2 = rng.normal(0, 10, (4, len(time_s)))
    blinks = 200 * blink_wave(duration_s, RATE_HZ, [(at, 0.3) for at in range(2, duration_s, 3)])
    fields = {
        "eeg_O1": o1 + 6 * labels * np.sin(2 * np.pi * 6 * time_s),
        "eeg_O2": o2,
        "E1": e1 + blinks,
        "E2": e2 - blinks,
        "labels_O1": labels,
        "labels_O2": labels,
        "fs": RATE_HZ,
    }
    kept = {name: value for name, value in (fields | replaced).items() if value is not None}
    savemat(path, {"Data": kept}, oned_as="column")
