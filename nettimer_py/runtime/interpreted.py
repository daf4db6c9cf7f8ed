"""Run a kernel as plain Python (NUMBA_DISABLE_JIT=1), on arrays that behave as they do in numba.

numba gives a record's fields as attributes, computes with integers in 64 bits, and cuts a value to
size when it is stored. numpy would compute in the field's own width, and refuse what does not fit.
Floats are widened too, so results may differ from the compiled ones in the last digits.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # as in compiled code, integers wrap and x / 0 is inf
        result = function(*map(_widened, arguments))
    return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)


class Array:
    def __init__(self, values: NDArray[Any]) -> None:
        self._values, self.shape, self.size = values, values.shape, values.size

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return map(_widened, self._values)

    def __getitem__(self, index: Any) -> Any:
        return _widened(self._values[_index(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self._values[_index(index)] = _narrowed(value, self._values.dtype)

    def __bytes__(self) -> bytes:
        return self._values.tobytes()

    def __repr__(self) -> str:
        return repr(self._values)


class Record:
    """One element of a structured array. Writing a field changes the array."""

    _values: np.void

    def __init__(self, values: np.void) -> None:
        object.__setattr__(self, "_values", values)

    def __getattr__(self, name: str) -> Any:
        if name not in (self._values.dtype.fields or ()):
            raise AttributeError(name)
        return _widened(self._values[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._values[name] = _narrowed(value, self._values.dtype[name])

    __getitem__, __setitem__ = __getattr__, __setattr__

    def __repr__(self) -> str:
        return repr({name: self._values[name] for name in self._values.dtype.names or ()})


def copy_record(target: Record, source: Record) -> None:
    for name in source._values.dtype.names or ():
        target._values[name] = source._values[name]


def _widened(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return Array(value)
    if isinstance(value, np.void):
        return Record(value)
    if isinstance(value, tuple):  # a named tuple of arrays
        return type(value)(*map(_widened, value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.uint64):
        return np.int64(value)
    return np.float64(value) if isinstance(value, float | np.floating) else value


def _narrowed(value: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(value, Array | Record):
        return value._values
    if dtype.kind in "iu":
        return np.uint64(int(value) % 2**64).astype(dtype)
    return value


def _index(index: Any) -> Any:
    """To numba a boolean index is 0 or 1. To numpy it is a mask."""
    if isinstance(index, tuple):
        return tuple(map(_index, index))
    return int(index) if isinstance(index, bool | np.bool_) else index


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
