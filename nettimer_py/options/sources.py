"""What may stand for a capture: a path, a wildcard, a binary file, or another package's reader."""

import contextlib
import glob
import io
import os
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any, TypeAlias

from nettimer_py.errors import OptionError

Source: TypeAlias = str | os.PathLike[str]
Sources: TypeAlias = Source | IO[bytes] | Iterable[Any]

_SECTION_HEADER_FIELDS = (0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)  # the header of a pcapng file


@dataclass(frozen=True, eq=False)
class Opened(os.PathLike[str]):
    """A capture that is read from a file object. It passes as a path only so that messages can name
    it."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]  # gives it at its start
    only_once: bool = False
    head: bytes = b""  # that has already been read from it

    def __fspath__(self) -> str:
        return self.name

    __str__ = __fspath__


@dataclass(frozen=True)
class Filtered(os.PathLike[str]):
    """A file with a display filter of its own."""

    path: str
    display_filter: str

    def __fspath__(self) -> str:
        return self.path

    __str__ = __fspath__


def both_filters(one: str | None, other: str | None) -> str | None:
    return f"({one}) && ({other})" if one and other else one or other


def sources_of(given: Sources) -> tuple[Source, ...]:
    is_one = isinstance(given, str | bytes | os.PathLike) or not isinstance(given, Iterable)
    is_one |= hasattr(given, "read") or bool(_package_of(given))
    several: tuple[Any, ...] = (given,) if is_one else tuple(given)  # type: ignore[arg-type]
    if not several:
        raise OptionError("no capture was given: the list of files is empty")
    return tuple(source for one in several for source in _expand(one))


def _package_of(given: object) -> str | None:
    packages = (kind.__module__.partition(".")[0] for kind in type(given).__mro__)
    return next((package for package in packages if package in ("dpkt", "pyshark")), None)


def _expand(given: Any) -> Iterable[Source]:
    if isinstance(given, str | os.PathLike):
        if isinstance(given, Opened | Filtered) or os.path.lexists(given):
            return [given]
        with contextlib.suppress(ValueError):  # a shell on Windows leaves wildcards to the program
            return sorted(glob.glob(os.fspath(given))) or [given]
        return [given]
    if package := _package_of(given):
        return [_of_dpkt(given) if package == "dpkt" else _of_pyshark(given)]
    if hasattr(given, "read") and not hasattr(given, "namelist"):  # a ZipFile reads by name
        return [_of_file(given)]
    raise OptionError(
        "a capture is given by its path, a binary file, or a reader of dpkt or pyshark, "
        f"not as {type(given).__name__}"
    )


def _of_file(file: Any, head: Callable[[], bytes] | None = None) -> Opened:
    """Wrap a binary file. It is read from its current position, or from its start if that is its
    end. A seekable file's position is restored afterwards.

    `head` gives the bytes that another reader has already taken from a pipe. With it, the file is
    always read from its start.
    """
    name = getattr(file, "name", None)
    name = os.fsdecode(name) if name and isinstance(name, str | bytes | os.PathLike) else None
    name = name or f"the {type(file).__name__} object"
    if isinstance(file, io.TextIOBase):
        raise OptionError(f"{name}: is open as text; open it with mode 'rb'")
    if getattr(file, "closed", False):
        raise OptionError(f"{name}: has been closed")
    if isinstance(file, io.BufferedWriter):
        raise OptionError(f"{name}: is open for writing; open it with mode 'rb'")
    try:
        if not getattr(file, "seekable", lambda: True)():
            raise io.UnsupportedOperation
        found_at = file.tell()
        file.seek(found_at)
    except (AttributeError, OSError):
        return Opened(name, lambda: contextlib.nullcontext(file), True, head() if head else b"")
    start = 0 if head or not file.read(1) else found_at
    file.seek(found_at)

    @contextlib.contextmanager
    def rewound() -> Iterator[IO[bytes]]:
        file.seek(start)
        try:
            yield file
        finally:
            with contextlib.suppress(OSError, ValueError):  # its owner may have closed it by now
                file.seek(found_at)

    return Opened(name, rewound)


def _of_dpkt(reader: Any) -> Opened:
    """Read the Reader's underlying file: dpkt's packets lack nanoseconds and wire lengths."""
    if not hasattr(reader, "_Reader__f"):
        raise OptionError(f"dpkt's {type(reader).__name__} is no pcap or pcapng Reader")

    def head() -> bytes:
        if not hasattr(reader, "idb"):
            return bytes(reader._Reader__fh)
        order = "<" if reader._Reader__le else ">"
        return struct.pack(f"{order}IIIHHqI", *_SECTION_HEADER_FIELDS) + bytes(reader.idb)

    return _of_file(reader._Reader__f, head)


def _of_pyshark(capture: Any) -> Source:
    if not hasattr(capture, "input_filepath"):
        raise OptionError(
            f"pyshark's {type(capture).__name__} has no file to read: give a FileCapture, "
            "or watch an interface with nettimer_py.live"
        )
    path = os.fspath(capture.input_filepath)
    return Filtered(path, capture._display_filter) if capture._display_filter else path
