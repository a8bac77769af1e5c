"""Small recordings in the layout of BIDS."""

import numpy as np
import pandas as pd

from tests.support import write_edf

NAPS = {"onset": [4, 14], "duration": [4, 2], "trial_type": "microsleep"}


def write_run(root, stem="sub-01_task-drive", names=("Cz",), duration_s=20, unit="uV", **tables):
    """Write an EDF and the given tables into its BIDS folder, and return the data set's options."""
    levels = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    folder = root.joinpath(*levels, "eeg")
    folder.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(0).normal(0, 10, (len(names), duration_s * 100))
    signals = {name: (values, 100) for name, values in zip(names, noise, strict=True)}
    write_edf(folder / f"{stem}_eeg.edf", signals, [(0, 20, "microsleep")], unit)
    for suffix, columns in tables.items():
        table = pd.DataFrame(columns)
        table.to_csv(folder / f"{stem}_{suffix}.tsv", sep="\t", index=False, na_rep="n/a")
    return {"kind": "bids", "root": str(root)}
