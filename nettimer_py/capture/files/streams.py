"""The bytes of a file, a pipe or standard input, decompressed. Nothing here seeks."""

import contextlib
import io
import itertools
import os
import shutil
import stat
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

from nettimer_py.capture.files import compression
from nettimer_py.errors import CaptureError
from nettimer_py.options.sources import Opened, Source
from nettimer_py.runtime.shared_files import SharedFile
from nettimer_py.runtime.waiting import is_readable

Progress: TypeAlias = Callable[[int], None]

STANDARD_INPUT = "-"
_COMPRESSED_CHUNK_BYTES = 1 << 16  # also how closely damage in a compressed file is located


class Stream:
    """Reads return what has arrived, and wait only while nothing has."""

    def __init__(self, file: Any, name: str, progress: Progress | None, head: bytes = b"") -> None:
        """`head` has already been read from the file."""
        self.name = name
        self.cut_short = False  # a compressed stream ended before its end mark
        self._file = file
        self._progress = progress
        self._read = _reader_of(file)
        self._consumed_bytes = 0
        self._is_regular = False  # known to be
        head = head or self._read_head()
        self.codec = compression.find_codec(head)
        self._pieces = self._expand(self.codec, head) if self.codec else None
        self._held = memoryview(b"" if self.codec else head)

    def read_into(self, space: memoryview) -> int:
        """Put the next bytes at the start of `space`, and return how many: 0 at the end."""
        if not self._held:
            if self._pieces is None:
                return self._read_file(space)
            self._held = memoryview(next(self._pieces, b""))
        count = min(len(space), len(self._held))
        space[:count] = self._held[:count]
        self._held = self._held[count:]
        return count

    def peek(self, count: int) -> bytes:
        """The next so many bytes, or fewer at the end. They are still to be read."""
        while len(self._held) < count:
            more = self._read_chunk() if self._pieces is None else next(self._pieces, b"")
            if not more:
                break
            self._held = memoryview(bytes(self._held) + more)
        return bytes(self._held[:count])

    def may_wait(self) -> bool:
        """Whether the next read might have to wait for a writer. In doubt, True."""
        if self._is_regular:
            return False
        try:
            descriptor = self._file.fileno()
            if stat.S_ISREG(os.fstat(descriptor).st_mode):
                self._is_regular = True
                return False
            # Compressed bytes that are ready may still be too few to expand to anything.
            return self.codec is not None or not is_readable(descriptor, 0)
        except (AttributeError, OSError, ValueError):  # no descriptor, or none to wait on
            return True

    def _read_file(self, space: memoryview) -> int:
        try:
            while (count := self._read(space)) is None:
                is_readable(self._file.fileno(), None)  # the pipe was left in non-blocking mode
        except EOFError:  # from a decompressor of the caller's
            self.cut_short, count = True, 0
        except (OSError, ValueError, zlib.error, zipfile.BadZipFile, tarfile.TarError) as error:
            raise unreadable(self.name, error) from error
        self._consumed_bytes += count
        if self._progress and count:
            self._progress(count)
        return count

    def _read_chunk(self) -> bytes:
        space = memoryview(bytearray(_COMPRESSED_CHUNK_BYTES))
        return bytes(space[: self._read_file(space)])

    def _read_head(self) -> bytes:
        head = b""
        while len(head) < compression.MAGIC_BYTES and (chunk := self._read_chunk()):
            head += chunk
        return head

    def _expand(self, codec: compression.Codec, head: bytes) -> Iterator[bytes]:
        def chunks() -> Iterator[bytes]:
            yield head
            yield from iter(self._read_chunk, b"")

        try:
            pieces, start = compression.expand(codec, chunks()), b""
            while len(start) < compression.MAGIC_BYTES and (piece := next(pieces, b"")):
                start += piece
            pieces = itertools.chain([start] * bool(start), pieces)
            if inner := compression.find_codec(start):  # as when a web server compresses it again
                pieces, codec = compression.expand(inner, pieces), inner
            yield from pieces
        except EOFError:
            self.cut_short = True
        except ImportError as error:
            package = codec.module.partition(".")[0]
            advice = (
                f"this Python was built without {package}"
                if package in sys.stdlib_module_names
                else f"to read it, run: pip install {package}"
            )
            raise CaptureError(f"{self.name}: compressed with {codec.name}; {advice}") from error
        except compression.BadStream as error:
            if "memory" in str(error).lower():  # so both xz and zstd say of their limits
                raise CaptureError(
                    f"{self.name}: its {codec.name} window is beyond the limit on memory; "
                    "decompress it into a pipe"
                ) from error
            raise CaptureError(
                f"{self.name}: the {codec.name} data is damaged before byte "
                f"{self._consumed_bytes} ({error})"
            ) from error


def _reader_of(file: Any) -> Callable[[memoryview], int | None]:
    """A function that fills a space, and where the file allows, waits only for its first byte."""

    # A decompressor's `read` loses what it has gathered if the stream turns out to be cut.
    in_steps = getattr(type(file), "read1", None) not in (None, io.BufferedIOBase.read1)
    read = file.read1 if in_steps else file.read

    def by_copy(space: memoryview) -> int | None:
        if not isinstance(piece := read(len(space)), bytes | bytearray | None):
            raise ValueError("it gives text; open it with mode 'rb'")
        space[: len(piece or b"")] = piece or b""
        return None if piece is None else len(piece)

    if isinstance(file, io.BufferedReader):
        return file.readinto1
    fills = getattr(type(file), "readinto", None) not in (None, io.RawIOBase.readinto)
    return file.readinto if fills and isinstance(file, io.RawIOBase) else by_copy


@contextlib.contextmanager
def open_stream(source: Source, progress: Progress | None = None) -> Iterator[Stream]:
    """Open a path, or standard input for the string "-". Standard input is left open."""
    if source == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise CaptureError("standard input: nothing is piped in")
        # A buffered reader may wait for more while it holds bytes that have already come.
        unbuffered = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        yield Stream(unbuffered, "standard input", progress)
        return
    name = name_of(source)
    if isinstance(source, Opened):
        with source.open() as given:
            yield Stream(given, name, progress, source.head)
        return
    with SharedFile(open_file(source)) as file:
        yield Stream(file, name, progress)


def open_file(path: Source) -> io.FileIO:
    name = name_of(path)
    if os.path.isdir(path):
        raise CaptureError(
            f"{name}: is a directory, not a capture file; `nettimer batch` takes one"
        )
    try:
        return open(path, "rb", buffering=0)
    except (OSError, ValueError) as error:
        raise unreadable(name, error) from error


def copy_expanded(stream: Stream, copy: IO[bytes]) -> None:
    """Write the rest of a stream to an empty file, and rewind that."""
    space = memoryview(bytearray(_COMPRESSED_CHUNK_BYTES))
    while count := stream.read_into(space):
        copy.write(space[:count])
    copy.seek(0)


def name_of(source: Source) -> str:
    """As messages name it, each on one line."""
    name = os.fsdecode(source)
    return name if name and name.isprintable() else repr(name)


def is_pipe(source: Source) -> bool:
    """Whether a source can be read only once."""
    if isinstance(source, Opened):
        return source.only_once
    if source == STANDARD_INPUT:
        return True
    return os.path.exists(source) and not (os.path.isfile(source) or os.path.isdir(source))


def is_file(source: Source) -> bool:
    """Whether a source is a path that any program can read at any place."""
    return not isinstance(source, Opened) and not is_pipe(source)


def copy_stream(source: Source, copy: IO[bytes]) -> None:
    """The source's bytes as they are, compressed or not."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, Opened):
            file = stack.enter_context(source.open())
            copy.write(source.head)
        else:
            file = (
                sys.stdin.buffer
                if source == STANDARD_INPUT
                else stack.enter_context(open(source, "rb"))
            )
        shutil.copyfileobj(file, copy, _COMPRESSED_CHUNK_BYTES)


def unreadable(name: str, error: Exception) -> CaptureError:
    if isinstance(error, FileNotFoundError):
        return CaptureError(f"{name}: no such file")
    if isinstance(error, PermissionError):
        return CaptureError(f"{name}: no permission to read it")
    return CaptureError(f"{name}: cannot be read ({getattr(error, 'strerror', None) or error})")
