"""Mark the loops that numba compiles, and call their machine code.

Kernels allocate nothing: the caller passes every array. So their code needs no reference counting
and nothing of numba's at run time. It is kept in a cache and loaded by llvmlite alone, which spares
each run a third of a second and 35 MB. numba is imported only to compile.
"""

import ctypes
import functools
import struct
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.ctypeslib import as_ctypes_type

from nettimer_py.runtime import cache, linking
from nettimer_py.runtime.deferred import Deferred

Function = TypeVar("Function", bound=Callable[..., Any])

single = cast(Callable[[Any], float], np.float32)  # keeps a sum in narrow SIMD lanes

# Lets sums be vectorised. Assuming no NaN or infinity is left out on purpose.
_VECTOR_MATH = {"reassoc", "contract", "arcp", "nsz"}
_C_ORDER, _FORTRAN_ORDER, _ALIGNED_AND_WRITEABLE = 1, 2, 0x500  # flags of an array
_loading = threading.Lock()


class Kernel(Deferred):
    """Takes arrays, integers, floats and booleans, and releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(lambda: compiler().dispatcher(function))
        self._name, self._file = function.__name__, Path(function.__code__.co_filename)
        self._loaded: dict[tuple[Any, ...], tuple[Callable[..., int], struct.Struct]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple(
            [
                (value.dtype, value.ndim, _layout(value.flags.num))
                if isinstance(value, np.ndarray)
                else type(value)
                for value in arguments
            ]
        )
        code, returns = self._loaded.get(kinds) or self._load(kinds, arguments)
        result = (ctypes.c_int64 * (1 + returns.size // 8))()
        if code(result, *arguments):
            raise IndexError(f"{self._name}: an index is out of bounds")  # nothing else raises
        values = returns.unpack_from(result)
        return values if len(values) > 1 else next(iter(values), None)

    def _load(
        self, kinds: tuple[Any, ...], arguments: tuple[Any, ...]
    ) -> tuple[Callable[..., int], struct.Struct]:
        with _loading:
            if kinds not in self._loaded:
                variant = f"{linking.processor()}{[*map(_spelled, kinds)]}"
                place = cache.Place(self._file, self._name, variant)
                code = place.read() or self._compile(place, arguments)
                types = [
                    ctypes.py_object if isinstance(kind, tuple) else as_ctypes_type(kind)
                    for kind in kinds
                ]
                call = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, *types)
                address = linking.link(code.body, place.symbol)
                self._loaded[kinds] = call(address), struct.Struct(code.returns)
        return self._loaded[kinds]

    def _compile(self, place: cache.Place, arguments: tuple[Any, ...]) -> cache.Code:
        cache.tell_of_miss()
        with place.reserved():
            if (code := place.read()) is None:
                code = compiler().machine_code(self.get(), arguments, place.symbol)
                place.write(code)
        return code


@functools.cache
def _layout(flags: int) -> int:
    """As much of an array's flags as its code depends on. A single row has both orders."""
    return (flags & _C_ORDER or flags & _FORTRAN_ORDER) | flags & _ALIGNED_AND_WRITEABLE


@functools.cache
def _spelled(kind: Any) -> str:
    """A dtype's own text takes a millisecond to make. Its format as a buffer says the same."""
    if not isinstance(kind, tuple):
        return str(kind)
    return f"{np.empty(1, kind[0]).data.format} {kind[0].itemsize} {kind[1:]}"


def compiler() -> Any:
    """The module of that name, which imports numba."""
    from nettimer_py.runtime.codegen import compiler

    return compiler


def kernel(function: Function) -> Function:
    """A loop that Python calls. It is compiled once for each machine."""
    return cast(Function, Kernel(function))


def helper(function: Function, **options: Any) -> Function:
    """A function that only kernels call."""
    return cast(Function, Deferred(lambda: compiler().dispatcher(function, **options)))


def inlined(function: Function) -> Function:
    """A helper on the path of every packet, where a call would cost as much as its work."""
    return helper(function, forceinline=True)


def vector_helper(function: Function) -> Function:
    """A helper whose floating-point sums may be reordered, so that they run in SIMD lanes."""
    return helper(function, fastmath=_VECTOR_MATH)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """A helper that emits its own LLVM code, as `numba.extending.intrinsic` defines one."""
    return Deferred(lambda: compiler().intrinsic(definition))
