"""How per-packet loops are compiled, and where the machine code is kept.

Kernels allocate nothing: the caller passes every array. That lets numba leave out reference
counting, which otherwise costs more than the work of a small helper.

numba checks a cached kernel against its own file alone, so it would run stale code after a change
to a helper or a constant in another file. The cache folder is therefore named after a digest of
all the source that the kernel's module imports. It lies outside the install folder, which may be
read-only.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import config, event

Function = TypeVar("Function", bound=Callable[..., Any])

single = cast(Callable[[Any], float], np.float32)  # keeps a sum in narrow SIMD lanes

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from nettimer_py\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_STALE_AFTER_S = 30 * 86400  # another installed version may still use a younger cache
_LOADS_WITHOUT_COMPILER = {(0, 68)}  # the numba releases whose internals this was tried on
# Lets sums be vectorised. Assuming no NaN or infinity is left out on purpose.
_VECTOR_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls, once for each machine."""
    folder = _cache_folder(Path(function.__code__.co_filename))
    settings: Any = config
    users_folder, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        settings.CACHE_DIR = users_folder
    if folder and numba.version_info.short in _LOADS_WITHOUT_COMPILER:
        compiled._cache.load_overload = functools.partial(_load_directly, compiled._cache)
    return cast(Function, compiled)


def _load_directly(cache: Any, signature: Any, context: Any) -> Any:
    """numba sets up its whole compiler before it loads cached code, which takes half a second.
    Kernels that allocate nothing need none of it."""
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)
    return None


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper on the path of every packet, where a call would cost as much as its work."""
    compile_ = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Function, compile_(function))


def vector_helper(function: Function) -> Function:
    """A helper whose floating-point sums may be reordered, so that they run in SIMD lanes."""
    compile_ = numba.njit(no_cpython_wrapper=True, fastmath=_VECTOR_MATH, **_OPTIONS)
    return cast(Function, compile_(function))


@contextlib.contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything in the block has to be compiled."""
    once = functools.cache(announce)

    class Listener(event.Listener):
        def on_start(self, event: Any) -> None:
            once()

        def on_end(self, event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@functools.cache
def _source(module: Path) -> tuple[str, list[Path]]:
    """A module's text, and the modules of this package that it imports."""
    try:
        text = module.read_text("utf-8")
    except OSError:
        return "", []
    imported = []
    for dotted, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*dotted.split("."))
        if place.is_dir():
            imported += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            imported.append(place.with_suffix(".py"))
    return text, imported


@functools.cache
def _cache_folder(module: Path) -> Path | None:
    """A writable folder for the kernels of one module, or None if there is none."""
    digest = hashlib.sha256(f"{os.environ.get('NUMBA_BOUNDSCHECK')}".encode())
    modules = [module]
    for each in modules:  # the list grows as it is read
        text, imported = _source(each)
        digest.update(text.encode())
        modules += [other for other in dict.fromkeys(imported) if other not in modules]
    for root in _cache_roots():
        folder = root / f"{module.stem}-{digest.hexdigest()[:16]}"
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if hasattr(os, "geteuid") and root.stat().st_uid != os.geteuid():
                continue  # cached kernels are code: never load another user's
            if not folder.exists():
                _prune(root)
                folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "nettimer"
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    with contextlib.suppress(RuntimeError):  # an account with no home
        yield Path(usual or Path.home() / ".cache") / "nettimer"
    with contextlib.suppress(OSError):
        user = os.geteuid() if hasattr(os, "geteuid") else "cache"
        yield Path(tempfile.gettempdir()) / f"nettimer-{user}"


def _prune(root: Path) -> None:
    for folder in root.glob("*-" + "[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > _STALE_AFTER_S:
                shutil.rmtree(folder)
