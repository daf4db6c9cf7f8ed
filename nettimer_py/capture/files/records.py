"""From a stream to indexed frames: picks the walker by content, and keeps its buffer filled."""

from collections.abc import Iterator

import numpy as np

from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files import erf, pcap, pcapng
from nettimer_py.capture.files.compression import MAGIC_BYTES
from nettimer_py.capture.files.streams import Stream
from nettimer_py.capture.frames import FRAME, Damage, Frames, Walker
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError

# Small enough that the bytes are still in the processor's cache when they are decoded, and large
# enough to spread the cost of the Python around each read. A longer record grows the buffer.
_BUFFER_BYTES = 1 << 20
_INDEX_FRAMES = 1 << 14


class _Window:
    """The bytes that have been read from a stream; those from `at` on are not yet walked."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._buffer = np.empty(_BUFFER_BYTES, np.uint8)
        self._dropped_bytes = 0
        self.data = self._buffer[:0]
        self.at = 0

    def extend(self) -> bool:
        """Drop what has been walked and read more. False at the end of the stream."""
        rest = self.data[self.at :]
        if len(rest) == len(self._buffer):
            self._buffer = np.concatenate([rest, np.empty_like(rest)])
        elif self.at:
            self._buffer[: len(rest)] = rest
        count = self._stream.read_into(self._buffer[len(rest) :].data)
        self._dropped_bytes += self.at
        self.data, self.at = self._buffer[: len(rest) + count], 0
        return count > 0

    def place(self) -> str:
        unpacked = " of the decompressed data" if self._stream.codec else ""
        return f"byte {self._dropped_bytes + self.at}{unpacked}"


def read_frames(stream: Stream, tally: Tally) -> Iterator[tuple[Bytes, Frames]]:
    """Yield a buffer and the index of its frames, both valid only until the next is asked for.

    An empty index says that the next step may wait for the writer of a pipe.
    """
    window = _Window(stream)
    while len(window.data) < MAGIC_BYTES and window.extend():
        pass
    walker = _choose_walker(window.data[:MAGIC_BYTES].tobytes(), stream)
    frames = np.empty(_INDEX_FRAMES, FRAME)
    while True:
        start = window.at
        try:
            count, window.at = walker.walk(window.data, start, frames)
        except Damage as damage:
            raise CaptureError(f"{stream.name}: damaged at {window.place()}: {damage}") from None
        tally.resolution_ns = max(tally.resolution_ns, walker.resolution_ns)
        if count:
            erf.unwrap(window.data, frames[:count])
            yield window.data, frames[:count]
        if window.at == start:
            if stream.may_wait():
                yield window.data, frames[:0]
            if not window.extend():
                break
    if not walker.started:
        raise _no_header(stream)
    if len(window.data) or stream.cut_short:
        tally.warnings.append(
            f"{stream.name}: cut short; every whole packet was read, up to {window.place()}"
        )


def _choose_walker(magic: bytes, stream: Stream) -> Walker:
    if magic in pcap.MAGICS:
        return pcap.PcapWalker()
    if magic == pcapng.MAGIC:
        return pcapng.PcapngWalker()
    if stream.cut_short and len(magic) < MAGIC_BYTES:
        raise _no_header(stream)
    if not magic:
        raise CaptureError(f"{stream.name}: is empty")
    holds = f" inside the {stream.codec.name} compression" if stream.codec else ""
    raise CaptureError(f"{stream.name}: not a capture (no pcap or pcapng header{holds})")


def _no_header(stream: Stream) -> CaptureError:
    return CaptureError(f"{stream.name}: cut short before the end of its file header")
