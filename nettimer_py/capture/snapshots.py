"""An input's bytes as they were at one moment, to be read several times and to be digested."""

import contextlib
import hashlib
import io
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import IO, cast

import numpy as np

from nettimer_py.capture.files.streams import (
    STANDARD_INPUT,
    copy_stream,
    is_file,
    name_of,
    open_file,
    unreadable,
)
from nettimer_py.errors import CaptureError
from nettimer_py.options.sources import Filtered, Opened, Source

_BLOCK_BYTES = 1 << 20  # read and checked as one: spreads the cost of the Python around each
_Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


@contextlib.contextmanager
def snapshot(source: Source, keep_open: bool = True) -> Iterator["Snapshot"]:
    """A stand-in for the source, whose `sha256()` and `size_bytes` are of the bytes it gives.

        with snapshot(path) as held:
            ...  # read `held` in place of `path`, as often as needed
            sha256, size_bytes = held.sha256(), held.size_bytes

    `head -c SIZE_BYTES PATH | sha256sum` gives the same digest: it is of the bytes as stored,
    before they are decompressed, unpacked or converted by tshark.

    A file is not copied. What is appended to it later is not read, and it may be renamed, replaced
    or deleted. If it is overwritten in place, reading or digesting raises CaptureError. Without
    `keep_open` it takes no descriptor between reads, and replacing it raises that error too.

    A pipe or an `Opened`, such as a remote file, is copied to a temporary file that has no name,
    and so is gone however the process ends.
    """
    if not is_file(source):
        name = "standard input" if source == STANDARD_INPUT else os.fspath(source)
        with contextlib.ExitStack() as stack:
            try:
                copy = stack.enter_context(tempfile.TemporaryFile())
                copy_stream(source, copy)
                copy.flush()
            except OSError as error:
                raise CaptureError(
                    f"{name}: cannot be copied to a temporary file ({error.strerror or error})"
                ) from error
            yield Snapshot(name, lambda: contextlib.nullcontext(copy), is_copy=True)
        return
    path, own = os.fspath(source), source.display_filter if isinstance(source, Filtered) else None
    if not keep_open:
        yield Snapshot(path, lambda: io.BufferedReader(open_file(path)), display_filter=own)
        return
    with io.BufferedReader(open_file(path), buffer_size=1) as file:  # a buffer could be stale
        yield Snapshot(path, lambda: contextlib.nullcontext(file), display_filter=own)


class Snapshot(Opened):
    """Each `open()` has a position of its own and can seek, so threads may read side by side."""

    def __init__(
        self, name: str, opener: _Opener, is_copy: bool = False, display_filter: str | None = None
    ) -> None:
        """`opener` gives a buffered file that can seek."""
        super().__init__(name, self._reading)
        self.is_copy, self.display_filter = is_copy, display_filter
        self._opener, self._lock = opener, threading.Lock()
        self._checksums: dict[int, int] = {}  # of each block as it was first read, by its offset
        with opener() as file:
            self.size_bytes = os.fstat(file.fileno()).st_size

    def sha256(self, gives_up: Callable[[], bool] = lambda: False) -> str:
        """In hexadecimal. It reads the bytes once more, unless `gives_up` says to stop."""
        digest = hashlib.sha256()
        try:
            with self.open() as file:
                while not gives_up() and (chunk := file.read(_BLOCK_BYTES)):
                    digest.update(chunk)
        except OSError as error:
            raise unreadable(name_of(self), error) from error
        return digest.hexdigest()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        with self._opener() as file, _Reader(self, file) as reader:
            yield cast(IO[bytes], reader)

    def read_block(self, file: IO[bytes], offset_bytes: int, block: bytearray) -> None:
        """Fill the start of `block`, with the same bytes as every other time."""
        wanted_bytes = min(_BLOCK_BYTES, self.size_bytes - offset_bytes)
        with self._lock:
            file.seek(offset_bytes)
            count = cast(io.BufferedIOBase, file).readinto(memoryview(block)[:wanted_bytes])
        # A sum of 64-bit words, unlike a CRC, keeps up with the reader.
        words = np.frombuffer(block, np.uint64, count // 8)
        checksum = int(words.sum()) + int.from_bytes(block[words.nbytes : count], "little")
        if count < wanted_bytes or self._checksums.setdefault(offset_bytes, checksum) != checksum:
            raise CaptureError(
                f"{name_of(self)}: was overwritten while it was being read; read a copy of it"
            )


class _Reader(io.RawIOBase):
    def __init__(self, held: Snapshot, file: IO[bytes]) -> None:
        self._held, self._file = held, file
        self._block = bytearray(min(_BLOCK_BYTES, held.size_bytes))
        self._block_offset: int | None = None
        self._at = 0

    def fileno(self) -> int:
        return self._file.fileno()

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._at, os.SEEK_END: self._held.size_bytes}[whence]
        if origin + offset < 0:
            raise OSError("a position is negative")
        self._at = origin + offset
        return self._at

    def readinto(self, space: memoryview) -> int:  # type: ignore[override]
        """Short only at the end, as zipfile and tarfile expect."""
        total = max(min(len(space), self._held.size_bytes - self._at), 0)
        rest = memoryview(space)[:total]
        while rest:
            within = self._at % _BLOCK_BYTES
            if self._block_offset != (offset := self._at - within):
                self._block_offset = None  # should the read fail
                self._held.read_block(self._file, offset, self._block)
                self._block_offset = offset
            piece = memoryview(self._block)[within : within + len(rest)]
            rest[: len(piece)] = piece
            rest, self._at = rest[len(piece) :], self._at + len(piece)
        return total
