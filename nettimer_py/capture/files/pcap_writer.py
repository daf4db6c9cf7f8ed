"""Write pcap files, with nanosecond times."""

import struct
from collections.abc import Iterable
from typing import BinaryIO

NANOSECOND_MAGIC = 0xA1B23C4D
LINK_ETHERNET, LINK_RAW_IP = 1, 101


def file_header(link_type: int, snap_bytes: int) -> bytes:
    return struct.pack("<IHHiIII", NANOSECOND_MAGIC, 2, 4, 0, 0, snap_bytes, link_type)


def write_frames(
    file: BinaryIO, link_type: int, snap_bytes: int, frames: Iterable[tuple[int, bytes, int]]
) -> None:
    """A whole file. Each frame is its time in ns, its bytes, and its length on the wire."""
    file.write(file_header(link_type, snap_bytes))
    for time_ns, frame, wire_bytes in frames:
        kept = frame[:snap_bytes]
        file.write(struct.pack("<IIII", *divmod(time_ns, 10**9), len(kept), wire_bytes) + kept)
