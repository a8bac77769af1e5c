"""The smallest study that goes through every step of the comparison."""

import numpy as np
import pandas as pd

from tests.support import write_edf

SCORES = "compare/scores.parquet"


def write_naps(folder, subjects=("a", "b", "c")):
    """Write recordings in which alpha rises in each nap, and return their config."""
    folder.mkdir(parents=True, exist_ok=True)
    time_s = np.arange(240 * 100) / 100
    naps = [(start_s, 20, "nap") for start_s in range(20, 240, 40)]
    alpha = 5 * np.sin(2 * np.pi * 10 * time_s) * (time_s % 40 >= 20)
    for seed, subject in enumerate(subjects):
        noise = np.random.default_rng(seed).normal(0, 10, len(time_s))
        write_edf(folder / f"{subject}.edf", {"O1": (noise + alpha, 100)}, naps)
    sheet = pd.DataFrame({"subject": subjects, "path": [f"{name}.edf" for name in subjects]})
    sheet.assign(annotation="nap").to_csv(folder / "sheet.csv", index=False)
    return {
        "datasets": {"lab": {"kind": "sheet", "path": str(folder / "sheet.csv")}},
        "compare": {"detectors": ["logistic"], "protocols": ["chronological"]},
        "report": {"max_subjects": 0},
    }


def assert_equal_tables(out, other_out, names):
    """Assert that these tables have rows, and are exactly equal in both folders."""
    for name in names:
        tables = [pd.read_parquet(folder / name) for folder in (out, other_out)]
        assert len(tables[0]), name
        pd.testing.assert_frame_equal(*tables, check_exact=True, obj=name)
