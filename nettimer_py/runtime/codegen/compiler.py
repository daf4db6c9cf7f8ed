"""Have numba turn a kernel into an object file."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, typeof_impl
from numba.np.numpy_support import as_dtype

from nettimer_py.runtime import linking
from nettimer_py.runtime.cache import Code
from nettimer_py.runtime.codegen import builtin_code, drafting, entry_code, lane_code
from nettimer_py.runtime.deferred import Deferred

__all__ = ["dispatcher", "intrinsic", "lane_code", "machine_code"]

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "pipeline_class": drafting.Drafting,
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
    return numba.njit(**_OPTIONS, **options)(builtin_code.with_builtins(function))


def machine_code(compiled: Any, arguments: tuple[Any, ...], symbol: str) -> Code:
    """For arguments of these types. The object file exports nothing but `symbol`."""
    signature = tuple(map(numba.typeof, arguments))
    with drafting.remembering_operators():
        compiled.compile(signature)
    overload = compiled.overloads[signature]
    module = llvm.parse_assembly(compiled.inspect_llvm(signature))
    module.link_in(llvm.parse_assembly(entry_code.entry(overload, symbol)))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    machine = linking.target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    returned = overload.signature.return_type
    parts = returned if isinstance(returned, types.BaseTuple) else [returned]
    returns = "".join(as_dtype(part).char for part in parts if part != types.none)
    return Code(returns, machine.emit_object(module))
