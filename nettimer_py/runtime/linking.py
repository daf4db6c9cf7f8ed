"""Put an object file's code into this process."""

import functools
import sys
from typing import Any

from llvmlite import binding as llvm

SIMD_LANES = 16  # single floats in the widest registers; narrower ones are used several at once


@functools.cache
def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask every system
        return ""


@functools.cache
def processor() -> str:
    """Code that was compiled for another processor may not run on this one."""
    return f"{llvm.get_process_triple()} {llvm.get_host_cpu_name()} {_features()}"


def target_machine() -> Any:
    """With the settings that numba has for its own code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        llvm.get_host_cpu_name(), _features(), opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


@functools.cache
def _engine() -> Any:
    if sys.platform != "linux":  # there the process may lack functions that numba supplies
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


def link(body: bytes, symbol: str) -> int:
    """The address of the function of this name."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(body))
    engine.finalize_object()
    return int(engine.get_function_address(symbol))
