"""The record walker for pcap files: a 24-byte header, then a short header before each frame."""

import struct

import numpy as np

from nettimer_py.capture.fields import Bytes, u32
from nettimer_py.capture.files.pcap_writer import NANOSECOND_MAGIC
from nettimer_py.capture.files.time_unit import TimeUnit
from nettimer_py.capture.frames import MAX_RECORD_BYTES, Damage, Frames
from nettimer_py.runtime.kernels import kernel

FILE_HEADER_BYTES = 24
# magic number: (nanoseconds in a tick, bytes in a record header)
_VARIANTS = {
    0xA1B2C3D4: (1000, 16),
    NANOSECOND_MAGIC: (1, 16),
    0xA1B2CD34: (1000, 24),  # "modified" pcap, which adds an interface and a protocol
}
MAGICS = tuple(struct.pack(order + "I", magic) for magic in _VARIANTS for order in "<>")
# Some writers exceed the snap length that they declare, but not libpcap's usual largest. Keeping
# the limit this low lets most damaged lengths be distinguished from a file that was cut short.
_USUAL_SNAP_BYTES = 262144
_VERSION_FIELDS = (0x00020004, 0x00040002, 0x02000400, 0x04000200)  # 2.4, in any byte order
_NEAR_S = 86400
_RESERVED_LINK_BITS = 0x0BFF0000  # between the link type and the length of the check sequence


class PcapWalker:
    """A `frames.Walker` for a file that opens with one of MAGICS."""

    def __init__(self) -> None:
        self.resolution_ns = 1
        self.started, self.expects_more = False, True
        self.link_types: set[int] = set()
        self.repair: str | None = None
        self._unit = TimeUnit(1)
        self._latest_s = -1

    def find_record(self, data: Bytes) -> int:
        big_endian, header_bytes, _, most_bytes, _ = self._layout
        return _find_record(data, big_endian, header_bytes, most_bytes, self._latest_s)

    def walk(self, data: Bytes, at: int, frames: Frames) -> tuple[int, int]:
        if not self.started:
            if len(data) - at < FILE_HEADER_BYTES:
                return 0, at
            self._read_header(data[at : at + FILE_HEADER_BYTES].tobytes())
            return 0, at + FILE_HEADER_BYTES
        if not self._unit.is_settled:  # with a tick of 0, the times are the two fields as stored
            count, _, _ = _index_records(data, at, frames, 0, *self._layout)
            stored = frames["time_ns"][:count].view(np.uint64)
            seconds, fractions = (stored >> 32).astype(int), stored.astype(np.uint32)
            if self.expects_more and self._unit.needs_more(fractions):
                return 0, at
            self.repair = self._unit.check(seconds, fractions)
            self.resolution_ns = self._unit.tick_ns
        count, stop, damaged = _index_records(data, at, frames, self._unit.tick_ns, *self._layout)
        if count:
            self._latest_s = int(frames["time_ns"][count - 1]) // 10**9
        if damaged and stop == at:
            raise Damage("a record has an impossible length")
        return count, stop

    def _read_header(self, header: bytes) -> None:
        order = ">" if header[0] == 0xA1 else "<"
        magic, major, minor, snap_bytes, link = struct.unpack(order + "IHH8xII", header)
        if major != 2:
            raise Damage(f"pcap version {major}.{minor} is unknown")
        if link & _RESERVED_LINK_BITS:
            raise Damage(f"the link type {link:#010x} has reserved bits set")
        self.resolution_ns, header_bytes = _VARIANTS[magic]
        self._unit = TimeUnit(self.resolution_ns)
        self.link_types.add(link_type := link & 0xFFFF)  # the rest describes the check sequence
        self._layout = (
            order == ">",
            header_bytes,
            link_type,
            min(max(snap_bytes, _USUAL_SNAP_BYTES), MAX_RECORD_BYTES),
            minor,
        )
        self.started = True


@kernel
def _index_records(
    data: Bytes,
    at: int,
    frames: Frames,
    tick_ns: int,
    big_endian: bool,
    header_bytes: int,
    link_type: int,
    max_captured_bytes: int,
    minor_version: int,
) -> tuple[int, int, bool]:
    """Return the number of frames, the position after them, and whether damage lies there."""
    count = 0
    while count < frames.size and at + header_bytes <= data.size:
        seconds, fraction = u32(data, at, big_endian), u32(data, at + 4, big_endian)
        time_ns = seconds * 10**9 + fraction * tick_ns if tick_ns else seconds << 32 | fraction
        captured = u32(data, at + 8, big_endian)
        wire = u32(data, at + 12, big_endian)
        # The two lengths changed places in version 2.3, whose files come in both orders.
        if minor_version < 3 or (minor_version == 3 and captured > wire):
            captured, wire = wire, captured
        # A run of zeros, as a crash leaves, would otherwise read as empty frames from 1970.
        if captured > max_captured_bytes or (time_ns | captured | wire) == 0:
            return count, at, True
        if wire == 0 and fraction in _VERSION_FIELDS:  # a file's header
            return count, at, True
        if at + header_bytes + captured > data.size:
            break
        frame = frames[count]
        frame["time_ns"] = time_ns
        frame["offset"] = at + header_bytes
        frame["captured_bytes"] = captured
        frame["wire_bytes"] = wire
        frame["link_type"] = link_type
        frame["marks"] = 0
        count += 1
        at += header_bytes + captured
    return count, at, False


@kernel
def _find_record(
    data: Bytes, big_endian: bool, header_bytes: int, most_bytes: int, latest_s: int
) -> int:
    """Two records running, or one that ends the data, with likely times and lengths."""
    for start in range(data.size - header_bytes):
        at, likely = start, 0
        while likely < 2 and at + header_bytes <= data.size:
            captured, wire = u32(data, at + 8, big_endian), u32(data, at + 12, big_endian)
            is_near = abs(u32(data, at, big_endian) - latest_s) < _NEAR_S
            if not (is_near and 0 < captured <= most_bytes and 0 < wire <= most_bytes):
                break
            at, likely = at + header_bytes + captured, likely + 1
        if likely == 2 or (likely and at == data.size):
            return start
    return -1
