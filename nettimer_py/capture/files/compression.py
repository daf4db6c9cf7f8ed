"""Compressed streams, recognised by their first bytes and expanded a bounded piece at a time."""

import importlib
import zlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

MAGIC_BYTES = 4
_PIECE_BYTES = 1 << 18  # of output in one step: fits the processor's cache, and bounds memory
_MAX_XZ_MEMORY_BYTES = 256 << 20  # `xz -9` needs 65 MiB
_MAX_ZSTD_WINDOW_BYTES = 128 << 20  # what `zstd --long` and `--ultra -22` need
# zstandard takes no limit on its output, and a byte can stand for 32 kB. Feeding it this much at a
# time keeps one step under 9 MB.
_ZSTD_STEP_BYTES = 256


class Codec(NamedTuple):
    name: str
    magics: tuple[bytes, ...]
    module: str  # imported on first use
    start: Callable[[ModuleType], Any]  # makes an object that works like bz2.BZ2Decompressor


class BadStream(Exception):
    """The decompressor refused its input."""


class _Gzip:
    """zlib's decompressor, keeping the input that it has not yet used as the others do."""

    def __init__(self, module: ModuleType) -> None:
        self._inner = module.decompressobj(zlib.MAX_WBITS | 16)
        self.eof, self.unused_data = False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        piece = self._inner.decompress(self._inner.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._inner.eof, self._inner.unused_data
        return piece


class _Zstd:
    """zstandard's decompressor, stopping soon after `max_length` bytes of output."""

    def __init__(self, module: ModuleType) -> None:
        self._inner = module.ZstdDecompressor(
            max_window_size=_MAX_ZSTD_WINDOW_BYTES
        ).decompressobj()
        self._waiting = memoryview(b"")
        self.eof, self.unused_data = False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        rest = memoryview(bytes(self._waiting) + data) if data else self._waiting
        pieces = []
        while rest and max_length > 0 and not self._inner.eof:
            pieces.append(self._inner.decompress(rest[:_ZSTD_STEP_BYTES]))
            max_length -= len(pieces[-1])
            rest = rest[_ZSTD_STEP_BYTES:]
        self._waiting = rest
        if self._inner.eof:
            self.eof, self.unused_data = True, self._inner.unused_data + rest
        return b"".join(pieces)


_CODECS = (
    Codec("gzip", (b"\x1f\x8b",), "zlib", _Gzip),
    Codec("xz", (b"\xfd7zX",), "lzma", lambda m: m.LZMADecompressor(memlimit=_MAX_XZ_MEMORY_BYTES)),
    Codec("bzip2", (b"BZh",), "bz2", lambda m: m.BZ2Decompressor()),
    # The second is a skippable frame, with which pzstd opens its files.
    Codec("zstd", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), "zstandard", _Zstd),
    Codec("lz4", (b"\x04\x22\x4d\x18",), "lz4.frame", lambda m: m.LZ4FrameDecompressor()),
)


def find_codec(head: bytes) -> Codec | None:
    """The compression of a stream that opens with these MAGIC_BYTES bytes, if any."""
    return next((codec for codec in _CODECS if head.startswith(codec.magics)), None)


def expand(codec: Codec, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the non-empty pieces of one or more streams joined end to end.

    All that a chunk holds is yielded before the next is asked for. Raises ImportError if the
    codec's package is missing, BadStream on damage, and EOFError if the last stream is cut short
    or has other bytes after it.
    """
    module = importlib.import_module(codec.module)
    stream, has_ended = None, False
    for chunk in chunks:
        while True:
            if stream is None:
                chunk = chunk.lstrip(b"\0")  # xz and tape archives pad between streams
                if not chunk:
                    break
                if has_ended and not any(_may_begin(chunk, magic) for magic in codec.magics):
                    raise EOFError  # a tail
                stream = codec.start(module)
            try:
                piece = stream.decompress(chunk, _PIECE_BYTES)
            except Exception as error:  # the five libraries share no narrower class
                raise BadStream(str(error)) from error
            chunk = b""
            if piece:
                yield piece
            if stream.eof:
                chunk, stream, has_ended = stream.unused_data or b"", None, True
            elif not piece:
                break
    if stream is not None:
        raise EOFError


def _may_begin(chunk: bytes, magic: bytes) -> bool:
    """zstd's and lz4's skippable frames differ in their first byte."""
    return magic.startswith(chunk[: len(magic)]) or chunk[1:4] == b"\x2a\x4d\x18"
