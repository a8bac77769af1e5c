"""OpenFace writes no eyelid opening, but the lids' landmarks and the action unit of a blink."""

from collections.abc import Sequence

import numpy as np

from vigilflow.io.devices.profile import Derived

# OpenFace's landmarks of the right and left eye: the corners, then pairs on the two lids.
_EYE_MODEL = ((8, 14, 11, 17), (36, 42, 39, 45))
_FACE_MODEL = ((36, 39, 37, 41, 38, 40), (42, 45, 43, 47, 44, 46))
_LANDMARKS = (
    (("eye_lmk_x", "eye_lmk_y"), _EYE_MODEL),
    (("eye_lmk_X", "eye_lmk_Y"), _EYE_MODEL),
    (("x", "y"), _FACE_MODEL),
    (("X", "Y"), _FACE_MODEL),
)
# The value at which the eyes count as shut: half the scale of intensity, or presence.
_SHUT_AT = {"AU45_r": 2.5, "AU45_c": 1.0}


def eyelids(headings: Sequence[str]) -> dict[str, Derived]:
    """Return how to get the eyelid opening from OpenFace's landmarks, or else from its AU45."""
    present = set(headings)
    for axes, model in _LANDMARKS:
        eyes = [[f"{axis}_{point}" for point in eye for axis in axes] for eye in model]
        if present >= {*eyes[0], *eyes[1]}:
            note = "is the distance of the lids' landmarks, as a share of the eye's width"
            return {
                f"eyelid {side}": Derived(sources, _eye_aspect_ratio, note)
                for side, sources in zip(("right", "left"), eyes, strict=True)
            }
    for name, shut in _SHUT_AT.items():
        if name in present:
            note = f"falls from 1 to 0 as {name} rises from 0 to {shut:g}"
            return {"eyelid": Derived([name], lambda au: np.clip(1 - au[:, 0] / shut, 0, 1), note)}  # noqa: B023
    return {}


def _eye_aspect_ratio(coordinates: np.ndarray) -> np.ndarray:
    """Return the mean distance of the lids over the eye's width, from x and y of each landmark."""
    pairs = coordinates.reshape(len(coordinates), coordinates.shape[1] // 4, 2, 2)
    lengths = np.hypot(*np.moveaxis(pairs[:, :, 0] - pairs[:, :, 1], -1, 0))
    return lengths[:, 1:].mean(axis=1) / np.where(lengths[:, 0] > 0, lengths[:, 0], np.nan)
