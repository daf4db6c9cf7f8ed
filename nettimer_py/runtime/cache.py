"""Choose and guard the folders in which numba caches compiled kernels.

Left alone, numba would write beside the source, miss an edit to a helper in another file, and run
damaged machine code. So each compiled kernel has a folder of its own, named by a digest of all that
its code depends on. numba fills a draft folder, which gets a checksum and is then renamed, so other
processes see it whole or not at all. Any fault here costs a compilation, and no more.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import sys
import sysconfig
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import llvmlite.binding as llvm
import numba

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from nettimer_py\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_CODE_VARIABLES = ("NUMBA_BOUNDSCHECK", "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_OPT")
_STALE_AFTER_S = 30 * 86400  # another installed version may still use a younger cache
_CHECKSUM_FILE = "sha256"


def folder_for(module: Path, kernel: str, signature: str) -> Path | None:
    """Where this kernel is cached for these argument types. None if no folder is safe to use."""
    root = _first_private(os.geteuid() if hasattr(os, "geteuid") else None, tuple(_roots()))
    settings = [os.environ.get(name) for name in _CODE_VARIABLES]
    key = f"{module} {_source_digest(module)} {signature} {_platform()} {settings}"
    digest = hashlib.sha256(os.fsencode(key)).hexdigest()[:16]
    return root and root / f"{module.stem}.{kernel}-{digest}"


def is_intact(folder: Path) -> bool:
    """Whether the folder holds what was written to it. If so, it is marked as still in use."""
    try:
        if (folder / _CHECKSUM_FILE).read_bytes() != _checksum(folder):
            return False
        os.utime(folder)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A draft folder to fill, which then takes the place of `folder`."""
    _prune(folder.parent)
    draft = folder.with_name(f"draft-{uuid.uuid4().hex[:16]}")
    draft.mkdir(mode=0o700)
    try:
        yield draft
        with contextlib.suppress(OSError):
            (draft / _CHECKSUM_FILE).write_bytes(_checksum(draft))
            if not is_intact(folder):  # else another process was first
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _checksum(folder: Path) -> bytes:
    """Of numba's index and code files."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob("*/*")):
        digest.update(os.fsencode(file.name) + file.read_bytes())
    return digest.hexdigest().encode()


@functools.cache
def _platform() -> str:
    """The interpreter's ABI, the compiler and the processor: a home folder may serve several."""
    abi = sys.version_info[:2], sysconfig.get_config_var("EXT_SUFFIX")
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot ask every system
        features = llvm.get_host_cpu_features().flatten()
    return f"{abi} {numba.__version__} {llvm.get_host_cpu_name()} {features}"


@functools.cache
def _source_digest(module: Path) -> str:
    """Of a module and of all the package's modules that it imports, directly or not."""
    digest, modules = hashlib.sha256(), [module]
    for each in modules:  # the list grows as it is read
        text, imported = _read_module(each)
        digest.update(text)
        modules += [other for other in imported if other not in modules]
    return digest.hexdigest()


@functools.cache
def _read_module(module: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the package's modules that it imports."""
    try:
        text = module.read_bytes()
    except OSError:  # a name imported from a package need not be a module
        return b"", []
    imported = []
    for dotted, names in _IMPORT.findall(text.decode()):
        path = _PACKAGE.joinpath(*dotted.split("."))
        if path.is_dir():
            imported += [path / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)]]
        else:
            imported.append(path.with_suffix(".py"))
    return text, imported


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "nettimer"
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    with contextlib.suppress(RuntimeError):  # an account with no home
        yield Path(usual or Path.home() / ".cache") / "nettimer"
    with contextlib.suppress(OSError):
        user = os.geteuid() if hasattr(os, "geteuid") else "cache"
        yield Path(tempfile.gettempdir()) / f"nettimer-{user}"


@functools.cache
def _first_private(user: int | None, roots: tuple[Path, ...]) -> Path | None:
    """The first of these folders that the user can write and nobody else can: it holds code."""
    for root in map(Path.absolute, roots):
        with contextlib.suppress(OSError, StopIteration):
            above = next(folder for folder in root.parents if folder.exists()).stat()
            if user is not None and above.st_uid not in (0, user):
                continue  # as under sudo: root leaves nothing in another's home
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            own = root.lstat()
            is_shared = own.st_mode & (stat.S_IWGRP | stat.S_IWOTH) or own.st_uid != user
            if stat.S_ISDIR(own.st_mode) and (user is None or not is_shared):
                # Not by `tempfile`, which on Windows retries for hours where it may not write.
                probe = root / uuid.uuid4().hex
                probe.touch()
                probe.unlink()
                return root
    return None


def _prune(root: Path) -> None:
    for folder in root.glob("*-" + "[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > _STALE_AFTER_S:
                shutil.rmtree(folder)
