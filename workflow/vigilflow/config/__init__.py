"""Reads a config, checks it and fills in its defaults."""

from typing import Any, TypedDict

Options = dict[str, Any]


class GridPoint(TypedDict, total=False):
    """One value of each axis of the config's `grid` that a detector and its protocol use."""

    distribution: str
    mixtures: int
    states: int
    training_ratio: float
