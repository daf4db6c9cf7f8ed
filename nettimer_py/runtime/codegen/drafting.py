"""Spare numba the work that kernels do not need, which would be most of the first run.

This is the one module that reaches into numba's private parts.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import functions

_NEEDLESS = {
    # For what kernels do not have: closures, `with`, expressions on whole arrays, branches on
    # types, and functions that numba itself would inline.
    "inline_closure_likes",
    "with_lifting",
    "nopython_rewrites",
    "dead_branch_prune",
    "inline_inlinables",
    "inline_overloads",
    # These mark where each variable's reference ends, and nothing is counted.
    "ir_legalization",
    "annotate_types",
}
_Function: Any = functions.BaseFunction
_resolve = _Function.get_call_type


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


class Drafting(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Draft(self.state.targetctx.codegen(), "draft")
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _NEEDLESS]
        return pipelines


@contextlib.contextmanager
def remembering_operators() -> Iterator[None]:
    """numba tries dozens of rules for each `+` or `[]`, several times over. Within this block it
    does so once for each set of types. The lock keeps the rest of the program's code out of it."""
    with global_compiler_lock:
        _Function.get_call_type = _call_type
        try:
            yield
        finally:
            _Function.get_call_type = _resolve


@functools.cache
def _operator_type(function: Any, context: Any, args: tuple[Any, ...]) -> Any:
    return _resolve(function, context, args, {})


def _call_type(function: Any, context: Any, args: Any, keywords: Any) -> Any:
    if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
        return _resolve(function, context, args, keywords)
    return _operator_type(function, context, tuple(args))
