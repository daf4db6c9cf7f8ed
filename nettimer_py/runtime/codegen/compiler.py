"""Have numba turn a kernel into an object file."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target
from numba.extending import intrinsic, typeof_impl
from numba.np.numpy_support import as_dtype

from nettimer_py.runtime import linking
from nettimer_py.runtime.cache import Code
from nettimer_py.runtime.codegen import entry_code, lane_code
from nettimer_py.runtime.deferred import Deferred

__all__ = ["dispatcher", "intrinsic", "lane_code", "machine_code"]

# Passes for closures, `with` and expressions on whole arrays, which kernels do not have.
_NEEDLESS = {"inline_closure_likes", "with_lifting", "nopython_rewrites"}


class _Draft(JITCodeLibrary):
    """A function's LLVM code, as it was written. numba would optimise it and make machine code of
    it, and again in each caller. Here that is done once, for the whole kernel."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(super().codegen.target_data)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_Draft":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Asked of the code generator, for code that is about to run."""


class _Drafting(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Draft(self.state.targetctx.codegen(), "draft")
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _NEEDLESS]
        return pipelines


_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "pipeline_class": _Drafting,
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
