"""Where the kernels' machine code is kept between runs.

A kernel's folder is named after a digest of all the source that its module imports, so that no
stale code is run. It lies outside the install folder, which may be read-only. What is in it is
code, so only a folder that nobody else can write is used. Any fault here costs a compilation, and
no more.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_PACKAGE = Path(__file__).parents[1]
_COMPILER = str(_PACKAGE / "runtime" / "codegen" / "compiler.py")
_IMPORT = re.compile(r"\nfrom nettimer_py\.([\w.]+) import (\([^)]*|.*)")
_STALE_AFTER_S = 30 * 86400  # another installed version may still use a younger cache
_DIGEST_BYTES = 32
_LONGEST_WAIT_S = 60.0
_listeners: list[Callable[[], None]] = []


class Code(NamedTuple):
    returns: str  # as a format of the struct module
    body: bytes  # an object file


class Place:
    """Of one kernel, compiled for one `variant` of processor and arguments."""

    def __init__(self, module: Path, name: str, variant: str) -> None:
        source = _source_digest(str(module))
        self.symbol = f"{name}_{hashlib.sha256(f'{source}{variant}'.encode()).hexdigest()[:16]}"
        root = _root(os.geteuid() if hasattr(os, "geteuid") else None, tuple(_roots()))
        self._file = root and root / f"{module.stem}-{source}" / self.symbol

    def read(self) -> Code | None:
        with contextlib.suppress(OSError):
            stored = self._file.read_bytes() if self._file else b""
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if self._file and digest == self._digest(content):
                with contextlib.suppress(OSError):
                    os.utime(self._file.parent)
                returns, _, body = content.partition(b"\n")
                return Code(returns.decode(), body)
        return None

    def write(self, code: Code) -> None:
        if self._file is None:
            return
        folder, content = self._file.parent, code.returns.encode() + b"\n" + code.body
        with contextlib.suppress(OSError):
            if not folder.exists():
                _prune(folder.parent)
                folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                draft = Path(scratch) / "draft"
                draft.write_bytes(self._digest(content) + content)
                draft.replace(self._file)

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        """Wait for any process that is compiling this kernel, and have others wait meanwhile."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                if self._file:
                    locks = stack.enter_context(open(self._file.parents[1] / "locks", "ab"))
                    _lock(locks, int(self.symbol[-7:], 16))
            yield

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.symbol.encode() + content).digest()


def _lock(file: BinaryIO, byte: int) -> None:
    """Until the file is closed. The wait has a limit, since the holder may have been suspended."""
    if sys.platform != "win32":
        import fcntl

        until_s = time.monotonic() + _LONGEST_WAIT_S
        while time.monotonic() < until_s:
            with contextlib.suppress(BlockingIOError, PermissionError):
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
                return
            time.sleep(0.02)


@contextlib.contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything in the block has to be compiled."""
    _listeners.append(once := functools.cache(announce))
    try:
        yield
    finally:
        _listeners.remove(once)


def tell_of_miss() -> None:
    for listener in _listeners:
        listener()


@functools.cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A digest of a module's text, and the modules of this package that it imports."""
    try:
        with open(module, "rb") as file:
            text = file.read()
    except OSError:
        return b"", []
    imported = []
    for dotted, names in _IMPORT.findall("\n" + text.decode()):
        place = os.path.join(_PACKAGE, *dotted.split("."))
        if os.path.isdir(place):
            imported += [os.path.join(place, f"{name}.py") for name in re.findall(r"\w+", names)]
        else:
            imported.append(f"{place}.py")
    return hashlib.sha256(text).digest(), imported


@functools.cache
def _source_digest(module: str) -> str:
    digest = hashlib.sha256(f"{os.environ.get('NUMBA_BOUNDSCHECK')}".encode())
    modules = [module, _COMPILER]
    for each in modules:  # the list grows as it is read
        own, imported = _source(each)
        digest.update(own)
        modules += [other for other in dict.fromkeys(imported) if other not in modules]
    return digest.hexdigest()[:16]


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
def _root(user: int | None, roots: tuple[Path, ...]) -> Path | None:
    """The first of these folders that is the user's alone, and can be written."""
    for root in roots:
        with contextlib.suppress(OSError, StopIteration):
            above = next(folder for folder in root.absolute().parents if folder.exists()).stat()
            if user is not None and above.st_uid not in (0, user):
                continue  # as under sudo: root leaves nothing in another's home
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            own = root.lstat()
            is_shared = own.st_mode & (stat.S_IWGRP | stat.S_IWOTH) or own.st_uid != user
            if stat.S_ISDIR(own.st_mode) and (user is None or not is_shared):
                tempfile.TemporaryFile(dir=root).close()
                return root
    return None


def _prune(root: Path) -> None:
    for folder in root.glob("*-" + "[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > _STALE_AFTER_S:
                shutil.rmtree(folder)
