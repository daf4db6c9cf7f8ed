"""Rows of LANES floats that a kernel holds in SIMD registers.

LLVM vectorises a long loop by itself, but leaves short ones, and every loop's remainder, to scalar
code. A row takes `abs`, and `+`, `-`, `*` and `max` with a row or a float on the right. So do the
four comparisons of order. Their results take `&`, choose in `where`, or are added to a row as 1 or
0; which is all that a row of integers takes. Each lane is rounded as a scalar would be.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

from nettimer_py.runtime.deferred import Deferred
from nettimer_py.runtime.kernels import compiler
from nettimer_py.runtime.linking import SIMD_LANES

LANES = SIMD_LANES
Lanes: TypeAlias = Any


def _compiled(name: str) -> Any:
    return Deferred(lambda: getattr(compiler().lane_code, name))


# load(values, start) is values[start:][:LANES], with NaN for those that lie beyond the end.
load: Callable[[NDArray[Any], int], Lanes] = _compiled("load")
load_whole: Callable[[NDArray[Any], int], Lanes] = _compiled("load_whole")  # where they all exist
# store(values, start, row) sets values[start:][:LANES], which must all exist.
store: Callable[[NDArray[Any], int, Lanes], None] = _compiled("store")
spread: Callable[[Any], Lanes] = _compiled("spread")  # the same number in every lane
total: Callable[[Lanes], int] = _compiled("total")  # of a row of integers, in their own width
least: Callable[[Lanes], float] = _compiled("least")  # NaN only if every lane is
put: Callable[[Lanes, float, int], Lanes] = _compiled("put")  # the row, with the value in that lane
# fused(row, factor, term) is row * factor + term, rounded only once where the processor can.
fused: Callable[[Lanes, float, float], Lanes] = _compiled("fused")
where: Callable[[Lanes, Lanes, Lanes], Lanes] = _compiled("where")  # as numpy's
