"""The serialiser, against records that are written by hand."""

import json
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
import pytest

from vigilflow.detectors.serialiser import Integers, Mask, Singles, Stored, from_record, to_record


class Point(NamedTuple):
    """A NamedTuple of plain numbers."""

    x: float
    y: int


class Circle(NamedTuple):
    """A second member for a union."""

    radius: float


class Arrays:
    """A plain class, whose constructor must not run when it is read."""

    SHARED: ClassVar[int] = 3
    _doubles: np.ndarray
    singles: Singles
    integers: Integers | None
    mask: Mask

    def __init__(self):
        raise AssertionError("the constructor ran")


@dataclass(frozen=True)
class Drawing:
    """A dataclass with each manner of storage."""

    origin: Annotated[Point, Stored(inline=True)]
    corner: Annotated[Point, Stored("at", write=list)]
    shapes: dict[int, tuple[Point | Circle | None, ...]]
    count: Annotated[int, Stored(fallback=lambda record: len(record["shapes"]))]
    title: Annotated[str | None, Stored(omit_default=True)] = None
    scale: float = 1.0


DRAWING = Drawing(Point(0.5, 2), Point(3.0, 4), {7: (Circle(2.0), None, Point(1.0, 1))}, 5, "a", 2)
RECORD = {
    "x": 0.5,
    "y": 2,
    "at": [3.0, 4],
    "shapes": {"7": [{"radius": 2.0}, None, {"x": 1.0, "y": 1}]},
    "count": 5,
    "title": "a",
    "scale": 2,
}


def test_a_value_is_written_and_read_as_its_annotations_say():
    assert json.dumps(to_record(DRAWING)) == json.dumps(RECORD)
    drawing = from_record(Drawing, RECORD)
    assert drawing == DRAWING
    assert [type(shape) for shape in drawing.shapes[7]] == [Circle, type(None), Point]


def test_an_older_record_gets_defaults_and_fallbacks():
    drawing = from_record(Drawing, {key: RECORD[key] for key in ("x", "y", "at", "shapes")})
    assert (drawing.count, drawing.title, drawing.scale) == (1, None, 1.0)
    assert set(RECORD) - set(to_record(drawing)) == {"title"}


def test_arrays_get_their_declared_types():
    record = {"doubles": [[1, 2]], "singles": [0.5], "integers": [3], "mask": [True]}
    arrays = from_record(Arrays, record)
    assert [array.dtype for array in vars(arrays).values()] == [float, np.float32, int, bool]
    assert to_record(arrays) == record
    assert from_record(Arrays, record | {"integers": None}).integers is None


def test_a_key_that_is_not_declared_sets_nothing():
    record = {"doubles": [], "singles": [], "integers": [], "mask": []}
    arrays = from_record(Arrays, record | {"SHARED": 9, "__class__": "os.system"})
    assert (type(arrays), arrays.SHARED, len(vars(arrays))) == (Arrays, 3, 4)


@pytest.mark.parametrize(
    "damage",
    [
        {"x": "far"},
        {"y": float("inf")},
        {"at": [1.0]},
        {"at": None},
        {"shapes": []},
        {"shapes": {"seven": []}},
        {"shapes": {"7": [{"side": 1}]}},
        {"shapes": {"7": [3]}},
    ],
)
def test_damage_raises_an_error_that_a_model_file_reports(damage):
    with pytest.raises((ArithmeticError, AttributeError, LookupError, TypeError, ValueError)):
        from_record(Drawing, RECORD | damage)
