"""Pupil Core writes a row for each eye and each of its two detectors."""

import numpy as np
import pandas as pd

from vigilflow.io.channel_names import split_unit

_SIDES = {0: "right", 1: "left"}
_OF_BOTH_EYES = ("world_index", "index")


def one_row_a_sample(numbers: pd.DataFrame) -> pd.DataFrame:
    """Merge Pupil Core's rows, one for each eye and detector, into a row for each sample.

    With two eyes, each column is then there twice, with its side.
    """
    headings = {split_unit(heading)[0].removeprefix("pupil_"): heading for heading in numbers}
    clock, eye = headings.get("timestamp"), headings.get("eye_id", headings.get("id"))
    if clock is None or eye is None:
        return numbers
    eyes = {
        side: _merge_detectors(rows.drop(columns=eye), clock)
        for code, side in _SIDES.items()
        if len(rows := numbers[(numbers[eye] == code) & numbers[clock].notna()])
    }
    if len(eyes) < 2:
        return next(iter(eyes.values()), numbers)
    named = [
        rows.drop(columns=list(_OF_BOTH_EYES), errors="ignore").rename(
            columns=lambda name, side=side: name if name == clock else f"{name} {side}"
        )
        for side, rows in sorted(eyes.items(), key=lambda item: -len(item[1]))
    ]
    return _pair_eyes(named[0], named[1], clock)


def _merge_detectors(rows: pd.DataFrame, clock: str) -> pd.DataFrame:
    """Return each frame's 2D row, filled up from its 3D row. Blinks show in the 2D confidence."""
    order = np.lexsort((rows.notna().sum(axis=1), rows[clock]))
    rows = rows.iloc[order]
    merged = rows.groupby(clock, as_index=False).first()
    return merged.set_axis(rows.index[~rows[clock].duplicated()]).dropna(axis=1, how="all")


def _pair_eyes(first: pd.DataFrame, second: pd.DataFrame, clock: str) -> pd.DataFrame:
    """Join each frame of the first eye with the nearest of the second. The cameras run freely."""
    steps = [frames[clock].diff().quantile(0.9) for frames in (first, second)]
    reach = float(np.nan_to_num(np.fmax(*steps)))

    def paired(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        """Return the left rows, each with the nearest right row within reach."""
        both = pd.merge_asof(left, right, on=clock, direction="nearest", tolerance=reach)
        return both.set_axis(left.index)

    # Where the first camera has no frames, the second's stand alone.
    alone = paired(second[[clock]], first[[clock]].assign(paired=1))["paired"].isna()
    return pd.concat([paired(first, second), second[alone]]).sort_values(clock, kind="stable")
