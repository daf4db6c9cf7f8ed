"""From a stream to indexed frames: picks the walker by content, and keeps its buffer filled."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files import erf, pcap, pcapng
from nettimer_py.capture.files.compression import MAGIC_BYTES
from nettimer_py.capture.files.streams import Stream
from nettimer_py.capture.frames import FRAME, Damage, Excess, Frames, Walker
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError

# Small enough that the bytes are still in the processor's cache when they are decoded, and large
# enough to spread the cost of the Python around each read. A longer record grows the buffer.
_READ_BUFFER_BYTES = 1 << 21
_INDEX_FRAMES = 1 << 15
_MOST_FILES = 65536  # joined in one
_NEXT_FILE, _RECORDS, _ZEROS, _END = range(4)  # what follows where a walker stopped


_HEADER = re.compile(
    b"|".join(
        [
            re.escape(magic) + (b"\0\2\0[\2-\4]" if magic[0] == 0xA1 else b"\2\0[\2-\4]\0")
            for magic in pcap.MAGICS
        ]
        + [pcapng.PCAPNG_MAGIC + b".{4}(?:\x1a\\+<M\0\1|M<\\+\x1a\1\0)"]
    ),
    re.DOTALL,
)
_OTHER_ARCHIVES = {b"7z\xbc\xaf": "7z", b"Rar!": "RAR"}
_OVERLAP_BYTES = 1 << 17  # between two stretches that are searched: a whole large frame


class NoPackets(CaptureError):
    """A file that its writer had only just made."""


class NotACapture(CaptureError):
    pass


class _Window:
    """The bytes that have been read from a stream; those from `at` on are not yet walked.

    Those from `kept` on stay: a record that was cut short may have swallowed a file's header.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._buffer = np.empty(_READ_BUFFER_BYTES, np.uint8)
        self.dropped_bytes = 0
        self.data = self._buffer[:0]
        self.at = self.kept = 0

    def extend(self) -> bool:
        """Drop what is not kept and read more. False at the end of the stream."""
        self.kept = max(self.kept, self.at - _OVERLAP_BYTES)
        rest = self.data[self.kept :]
        if len(rest) == len(self._buffer):
            self._buffer = np.concatenate([rest, np.empty_like(rest)])
        elif self.kept:
            self._buffer[: len(rest)] = rest
        count = self._stream.read_into(self._buffer[len(rest) :].data)
        self.dropped_bytes += self.kept
        self.data, self.at, self.kept = self._buffer[: len(rest) + count], self.at - self.kept, 0
        return count > 0

    def place(self) -> str:
        unpacked = " of the decompressed data" if self._stream.codec else ""
        return f"byte {self.dropped_bytes + self.at}{unpacked}"


def read_frames(
    stream: Stream, tally: Tally, on_file: Callable[[int, int], None] = lambda *_: None
) -> Iterator[tuple[Bytes, Frames]]:
    """Yield a buffer and the index of its frames, both valid only until the next is asked for.

    An empty index says that the next step may wait for the writer of a pipe. Files that were
    joined end to end are read as one. Damage with no record after it is only a tail. `on_file` is
    given where each file's whole records began and stopped, once their frames are out.
    """
    window = _Window(stream)
    while len(window.data) < MAGIC_BYTES and window.extend():
        pass
    files, has_frames, said = 0, False, set()

    def warn(kind: str, message: str) -> None:
        if kind not in said:
            said.add(kind)
            tally.warnings.append(f"{stream.name}: {message}")

    while True:
        walker = _choose_walker(window.data[window.at :][:MAGIC_BYTES].tobytes(), stream)
        began, files, damage = window.dropped_bytes + window.at, files + 1, None
        try:
            for data, frames in _walk(window, walker, stream):
                tally.resolution_ns = max(tally.resolution_ns, walker.resolution_ns)
                has_frames |= len(frames) > 0
                if walker.repair:
                    warn("repair", walker.repair)
                yield data, frames
        except Damage as error:
            damage = error
        place, stopped = window.place(), window.dropped_bytes + window.at
        on_file(began, stopped)
        is_whole = window.at == len(window.data)
        if not walker.started and not damage and files == 1:
            raise _no_header(stream)
        if isinstance(damage, Excess) or (damage and not walker.started and files == 1):
            raise CaptureError(f"{stream.name}: damaged at {place}: {damage}")
        outcome = _END if is_whole else _find_next_file(window, walker, began, bool(damage))
        if outcome == _RECORDS or (outcome == _END and damage and not has_frames):
            raise CaptureError(f"{stream.name}: damaged at {place}: {damage}")
        if outcome != _NEXT_FILE:
            break
        if files == _MOST_FILES:
            raise CaptureError(f"{stream.name}: more than {_MOST_FILES} files are joined in it")
        if window.dropped_bytes + window.at != stopped:
            warn("cut", f"a file within it is cut short at {place}; the next one was read on")
    if damage:
        rest = f"unreadable from {place} on ({damage})"
        warn("tail", f"{rest}; up to there, every whole packet was read")
    elif not is_whole or stream.cut_short:
        warn("tail", f"cut short; every whole packet was read, up to {place}")


def _walk(window: _Window, walker: Walker, stream: Stream) -> Iterator[tuple[Bytes, Frames]]:
    frames = np.empty(_INDEX_FRAMES, FRAME)
    while True:
        start = window.at
        count, window.at = walker.walk(window.data, start, frames)
        if count:
            window.kept = int(frames["offset"][count - 1])
            if erf.LINK_TYPE in walker.link_types:
                erf.unwrap(window.data, frames[:count])
            yield window.data, frames[:count]
        elif window.at > start:
            window.kept = window.at
        if window.at == start:
            if stream.may_wait():
                yield window.data, frames[:0]
            if not window.extend():
                if not walker.expects_more:
                    return
                walker.expects_more = False


def _find_next_file(window: _Window, walker: Walker, began: int, is_damaged: bool) -> int:
    """Move the window to the next file's header, unless this file's records come first."""
    start = max(window.kept, began + 1 - window.dropped_bytes)
    has_content = not is_damaged
    while True:
        header = _HEADER.search(window.data.data, start)
        rest = window.data[window.at : header.start() if header else None]
        if is_damaged and walker.started and walker.find_record(rest) >= 0:
            return _RECORDS
        if header:
            window.at = window.kept = header.start()
            return _NEXT_FILE
        has_content |= bool(rest.any())
        window.at = window.kept = max(window.at, len(window.data) - _OVERLAP_BYTES)
        start, size = 0, len(window.data) - window.at
        while len(window.data) - window.at <= size + _OVERLAP_BYTES and window.extend():
            pass
        if len(window.data) - window.at == size:
            return _END if has_content else _ZEROS


def _choose_walker(magic: bytes, stream: Stream) -> Walker:
    if magic in pcap.MAGICS:
        return pcap.PcapWalker()
    if magic == pcapng.PCAPNG_MAGIC:
        return pcapng.PcapngWalker()
    begun = any(known.startswith(magic) for known in (*pcap.MAGICS, pcapng.PCAPNG_MAGIC))
    if len(magic) < MAGIC_BYTES and (stream.cut_short or (magic and begun)):
        raise _no_header(stream)
    if not magic:
        raise NoPackets(f"{stream.name}: is empty")
    if magic == bytes(MAGIC_BYTES):  # a crash came before anything was written to it
        raise NoPackets(f"{stream.name}: not a capture (it begins with zeros)")
    if archive := _OTHER_ARCHIVES.get(magic):
        raise NotACapture(f"{stream.name}: not a capture, but a {archive} archive; unpack it first")
    holds = f" inside the {stream.codec.name} compression" if stream.codec else ""
    is_text = magic.isascii() and magic.decode().strip().isprintable()
    advice = "" if is_text else "; if Wireshark opens it, save it from there as pcapng"
    raise NotACapture(f"{stream.name}: not a capture (no pcap or pcapng header{holds}){advice}")


def _no_header(stream: Stream) -> CaptureError:
    return NoPackets(f"{stream.name}: cut short before the end of its file header")
