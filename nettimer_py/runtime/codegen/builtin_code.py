"""The LLVM code of `min` and `max`. numba would compile a function for each pair of types."""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    """As in Python, the first stands unless a later one beats it, which a NaN never does."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.return_type
        values, kinds = cgutils.unpack_tuple(builder, args[0]), signature.args[0]
        if len(kinds) == 1:
            values, kinds = cgutils.unpack_tuple(builder, values[0]), kinds[0]
        given = zip(values, kinds, strict=True)
        best, *others = (context.cast(builder, value, own, kind) for value, own in given)
        compare = context.get_function(beats, types.boolean(kind, kind))
        for other in others:
            best = builder.select(compare(builder, (other, best)), other, best)
        return best

    def extreme(typing_context: Any, *given: Any) -> Any:
        kind = typing_context.unify_types(*(given[0] if len(given) == 1 else given))
        return kind(types.StarArgTuple.from_types(given)), emit

    return intrinsic(extreme)


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


def with_builtins(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function that calls these."""
    names = _BUILTINS | function.__globals__
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
