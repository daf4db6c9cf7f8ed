"""Have numba turn a kernel into an object file. Only a run that has to compile imports this."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, typeof_impl
from numba.np.numpy_support import as_dtype

from nettimer_py.runtime import lane_code, linking
from nettimer_py.runtime.cache import Code
from nettimer_py.runtime.deferred import Deferred

__all__ = ["dispatcher", "intrinsic", "lane_code", "machine_code"]

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
}


def _type_of(deferred: Deferred, context: Any) -> Any:
    made = deferred.get()
    return getattr(made, "_numba_type_", None) or _type_of_intrinsic(made)


def _type_of_intrinsic(made: Any) -> Any:
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(made)


typeof_impl.register(Deferred, _type_of)


def dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(**_OPTIONS, **options)(function)


def machine_code(compiled: Any, arguments: tuple[Any, ...], symbol: str) -> Code:
    """For arguments of these types. The object file exports nothing but `symbol`."""
    signature = tuple(map(numba.typeof, arguments))
    compiled.compile(signature)
    overload = compiled.overloads[signature]
    module = llvm.parse_assembly(compiled.inspect_llvm(signature))
    entry = module.get_function(overload.fndesc.mangled_name)
    words = sum(5 + 2 * a.ndim if isinstance(a, np.ndarray) else 1 for a in arguments)
    if len(list(entry.arguments)) != 2 + words:
        raise TypeError(f"numba {numba.__version__} passes {signature} in a way that is unknown")
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration:
            value.linkage = "internal"
    entry.name, entry.linkage = symbol, "external"
    returned = overload.signature.return_type
    parts = returned if isinstance(returned, types.BaseTuple) else [returned]
    returns = "".join(as_dtype(part).char for part in parts if part != types.none)
    return Code(returns, linking.target_machine().emit_object(module))
