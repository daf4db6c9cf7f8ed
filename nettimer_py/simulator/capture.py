"""Simulated packets, and the pcap file that a tap would write of them."""

import ipaddress
import os
import struct
from collections.abc import Iterable
from dataclasses import dataclass

from nettimer_py.capture.files.pcap_writer import LINK_ETHERNET, write_frames
from nettimer_py.capture.packets import ACK, TCP

EPOCH_NS = 1_750_000_000 * 10**9  # a date of today, where a float of seconds is too coarse
_SIMULATED_SNAP_BYTES = 128  # enough for every header and TCP option


@dataclass(frozen=True)
class Packet:
    time_s: float
    src: str
    sport: int
    dst: str
    dport: int
    payload_bytes: int = 0
    protocol: int = TCP
    seq: int = 0  # in UDP, the first four bytes of the payload
    ack: int = 0
    flags: int = ACK
    tsval: int | None = None
    mss: int | None = None
    sack: tuple[int, ...] | None = None  # the left and right edge of each block
    ip_id: int = 0
    ttl: int = 64
    tsecr: int = 0
    window: int = 0xFFFF
    window_shift: int | None = None

    @property
    def ip_bytes(self) -> int:
        return (40 if ":" in self.src else 20) + len(self._transport()) + self.payload_bytes

    def frame(self) -> bytes:
        """The whole Ethernet frame, with checksums left at zero as under offload."""
        serial = struct.pack("!I", self.seq % 2**32) if self.protocol != TCP else b""
        body = self._transport() + serial.ljust(self.payload_bytes, b"\0")[: self.payload_bytes]
        ends = ipaddress.ip_address(self.src).packed + ipaddress.ip_address(self.dst).packed
        if ":" in self.src:
            kind, header = 0x86DD, struct.pack("!IHBB", 6 << 28, len(body), self.protocol, self.ttl)
        else:
            fields = (0x4500, 20 + len(body), self.ip_id % 2**16, 0x4000, self.ttl, self.protocol)
            kind, header = 0x0800, struct.pack("!HHHHBBxx", *fields)
        return b"\2\0\0\0\0\2\2\0\0\0\0\1" + struct.pack("!H", kind) + header + ends + body

    def _transport(self) -> bytes:
        if self.protocol != TCP:
            return struct.pack("!HHHxx", self.sport, self.dport, 8 + self.payload_bytes)
        options = b""
        if self.mss is not None:
            options += struct.pack("!BBH", 2, 4, self.mss)
        if self.tsval is not None:
            options += struct.pack("!BBBBII", 1, 1, 8, 10, self.tsval % 2**32, self.tsecr % 2**32)
        if self.window_shift is not None:
            options += struct.pack("!BBBB", 1, 3, 3, self.window_shift)
        if self.sack is not None:
            options += bytes([1, 1, 5, 2 + 4 * len(self.sack)])
            options += b"".join(struct.pack("!I", edge % 2**32) for edge in self.sack)
        numbers = struct.pack("!HHII", self.sport, self.dport, self.seq % 2**32, self.ack % 2**32)
        size_and_flags = (20 + len(options)) << 10 | self.flags
        return numbers + struct.pack("!HHxxxx", size_and_flags, self.window) + options


@dataclass(frozen=True)
class Clock:
    offset_s: float = 0.0
    skew_ppm: float = 0.0
    tick_ns: float = 1

    def read_ns(self, time_s: float) -> int:
        elapsed_ns = round(time_s * (1e9 + 1e3 * self.skew_ppm))
        ticked_ns = int(elapsed_ns // self.tick_ns * self.tick_ns)
        return EPOCH_NS + round(self.offset_s * 1e9) + ticked_ns


def write_pcap(
    path: str | os.PathLike[str], packets: Iterable[Packet], clock: Clock | None = None
) -> None:
    """Write the packets' headers, in the order given, as a nanosecond pcap."""
    clock = clock or Clock()
    frames = ((clock.read_ns(packet.time_s), packet.frame()) for packet in packets)
    with open(path, "wb") as file:
        write_frames(
            file, LINK_ETHERNET, _SIMULATED_SNAP_BYTES, ((*one, len(one[1])) for one in frames)
        )
