"""The variables of a MATLAB file of any format, through pymatreader."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from vigilflow.errors import InputError
from vigilflow.readers.failures import EXPORT_AGAIN, as_input_error
from vigilflow.readers.limits import MAX_LOADED_BYTES, require_at_most
from vigilflow.readers.mat_sizes import check_sizes

_WHAT = "MATLAB file"
_HDF5_VERSIONS = (b"\x00\x02IM", b"\x02\x00MI")
_NUMERIC_CLASSES = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_LEAST_STORED_VALUES = 100_000
# The most that deflate can pack.
_MOST_PACKING = 1032


@dataclass(frozen=True)
class StoredArray:
    """A large vector or matrix of format 7.3, which stays in the file until it is sliced."""

    path: Path
    name: str
    # As MATLAB has it. HDF5 stores the transpose.
    full_shape: tuple[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for length in self.full_shape if length != 1)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        import h5py

        cuts = iter(index)
        full = [0 if length == 1 else next(cuts) for length in self.full_shape]
        with as_input_error(self.path, _WHAT), h5py.File(self.path, "r", locking=False) as file:
            return file[self.name][full[1], full[0]].T


def read_variables(path: Path) -> dict[str, Any]:
    """Structs are dicts, and dimensions of length 1 are left out."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            if file.read(128)[124:] in _HDF5_VERSIONS:
                return _hdf5_variables(path)
            file.seek(0)
            check_sizes(file, path.stat().st_size)
            variables = read_mat(path)
        except InputError:
            raise
        # A damaged file can fail in any of the parser's steps, each with an error of its own.
        except Exception as error:
            raise InputError(f"{path} is not a whole {_WHAT} ({error}). {EXPORT_AGAIN}") from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _hdf5_variables(path: Path) -> dict[str, Any]:
    import h5py

    items: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems(items.__setitem__)
        arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        for name, array in arrays.items():
            if array.nbytes > max(_MOST_PACKING * array.id.get_storage_size(), 2**20):
                raise ValueError(f"{name} states more data than it holds")
        large = {name: array.shape[::-1] for name, array in arrays.items() if _is_large(array)}
        # pymatreader passes over a name wherever it occurs, so no other item may share it.
        taken = {_leaf(name) for name in items if name not in large}
        large = {name: shape for name, shape in large.items() if _leaf(name) not in taken}
        loaded = sum(array.nbytes for name, array in arrays.items() if name not in large)
    require_at_most(path, loaded, MAX_LOADED_BYTES, "bytes to load", "Save the signals alone.")
    variables = read_mat(path, ignore_fields=["#subsystem#", *map(_leaf, large)])
    for name, shape in large.items():
        struct = variables
        for parent in name.split("/")[:-1]:
            struct = struct[parent]
        struct[_leaf(name)] = StoredArray(path, name, shape)
    return _sorted(variables)


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _is_large(array: Any) -> bool:
    matlab_class = np.bytes_(array.attrs.get("MATLAB_class", b"")).decode()
    return (
        matlab_class in _NUMERIC_CLASSES
        and array.dtype.kind in "iuf"
        and array.ndim == 2
        and array.size >= _LEAST_STORED_VALUES
        and not array.name.startswith("/#")
    )


def _sorted(struct: dict[str, Any]) -> dict[str, Any]:
    """pymatreader's order of fields changes from run to run."""
    return {k: _sorted(v) if isinstance(v, dict) else v for k, v in sorted(struct.items())}


def is_array(value: Any, dimensions: int) -> bool:
    """Whether it is an array of real numbers: a vector has 1 dimension, a matrix 2."""
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 0
    return (numeric or isinstance(value, StoredArray)) and value.ndim == dimensions


def as_number(value: Any) -> float | None:
    is_one = isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1
    return float(np.ravel(value)[0]) if is_one and np.asarray(value).dtype.kind in "biuf" else None


def as_list(value: Any) -> list[Any]:
    """The items of a cell array, or of a field of a struct array, however many there are."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return [] if value is None else [value]


def as_text(value: Any) -> str:
    """Text, or a number as text. Anything else, such as MATLAB's [], is empty."""
    if isinstance(value, list | np.ndarray) and np.size(np.array(value, object)) == 1:
        value = np.array(value, object).item()
    number = as_number(value)
    return value.strip() if isinstance(value, str) else "" if number is None else f"{number:.15g}"
