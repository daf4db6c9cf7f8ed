"""Builds packets and capture files as bytes, and reads them back.

Headers wrap their payload, so a frame reads from the outside in: `ethernet(ipv4(tcp(b"hi")))`.
"""

import bz2
import gzip
import importlib
import io
import ipaddress
import lzma
import struct
import sys
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np

from nettimer_py.capture.packets import PACKET, Packets
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally

START_NS = 1_750_000_000 * 10**9
MACS = bytes.fromhex("020000000002 020000000001")
ETHERNET_BYTES = 14
COMPRESSORS = {
    "gzip": lambda data: gzip.compress(data, 1, mtime=0),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "zstd": lambda data: (
        importlib.import_module("zstandard").ZstdCompressor(write_checksum=True).compress(data)
    ),
    "lz4": lambda data: importlib.import_module("lz4.frame").compress(data, content_checksum=True),
}


def zipped(*contents: bytes) -> bytes:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"member{number}", content)
    return file.getvalue()


def tarred(content: bytes) -> bytes:
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("member")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


class Frame(NamedTuple):
    time_ns: int
    data: bytes  # as captured
    wire_bytes: int


def tcp(payload=b"", *, sport=40000, dport=80, seq=1000, ack=2000, flags=0x10, options=b""):
    words = 5 + len(options) // 4
    header = struct.pack(">HHIIBBHHH", sport, dport, seq, ack, words << 4, flags, 512, 0xC5C5, 0)
    return header + options + payload


def udp(payload=b"", *, sport=40000, dport=9000):
    return struct.pack(">HHHH", sport, dport, 8 + len(payload), 0xC5C5) + payload


def ipv4(payload, protocol=6, *, src="192.0.2.1", dst="192.0.2.2", ident=7, fragment=0, ttl=64):
    """`fragment` is the whole 16-bit field of flags and offset."""
    header = struct.pack(">BxHHHBBH", 0x45, 20 + len(payload), ident, fragment, ttl, protocol, 0)
    return header + _packed(src) + _packed(dst) + payload


def ipv6(payload, protocol=6, *, src="2001:db8::1", dst="2001:db8::2", ttl=64):
    header = struct.pack(">IHBB", 6 << 28, len(payload), protocol, ttl)
    return header + _packed(src) + _packed(dst) + payload


def ethernet(payload, ethertype=None):
    """Without an EtherType, the payload's IP version chooses it."""
    if ethertype is None:
        ethertype = 0x86DD if payload[0] >> 4 == 6 else 0x0800
    return MACS + struct.pack(">H", ethertype) + payload


def _packed(address):
    return ipaddress.ip_address(address).packed


def timed(frames: Iterable[bytes], gap_ns=1_000_000) -> list[Frame]:
    """Whole frames, evenly spaced from START_NS."""
    return [Frame(START_NS + i * gap_ns, data, len(data)) for i, data in enumerate(frames)]


def snapped(frames: Iterable[Frame], snap_bytes: int) -> list[Frame]:
    return [frame._replace(data=frame.data[:snap_bytes]) for frame in frames]


def ip_packet(frame: Frame) -> bytes:
    """What a plain Ethernet frame carried, with zeros for the part that was not captured."""
    return frame.data.ljust(frame.wire_bytes, b"\0")[ETHERNET_BYTES:]


def patched(frame: Frame, at: int, value: bytes) -> Frame:
    return frame._replace(data=frame.data[:at] + value + frame.data[at + len(value) :])


def fragmented(packet: bytes, piece_bytes: int, ident: int) -> list[bytes]:
    """The fragments of an IP packet that has no options. `piece_bytes` is a multiple of 8."""
    is_ipv6 = packet[0] >> 4 == 6
    header, body = (packet[:40], packet[40:]) if is_ipv6 else (packet[:20], packet[20:])
    if len(body) <= piece_bytes:
        return [packet]
    pieces = []
    for at in range(0, len(body), piece_bytes):
        piece, more = body[at : at + piece_bytes], at + piece_bytes < len(body)
        if is_ipv6:
            opening = header[:4] + struct.pack(">HB", 8 + len(piece), 44) + header[7:]
            pieces.append(opening + struct.pack(">BxHI", header[6], at | more, ident) + piece)
        else:
            fields = struct.pack(">HHH", 20 + len(piece), ident, more << 13 | at // 8)
            pieces.append(header[:2] + fields + header[8:] + piece)
    return pieces


def pcap(frames: Iterable[Frame], link_type=1, *, order="<", nano=True, modified=False, minor=4):
    """A pcap file. The modified form has microseconds, whatever `nano` says."""
    magic = 0xA1B2CD34 if modified else 0xA1B23C4D if nano else 0xA1B2C3D4
    tick_ns = 1 if magic == 0xA1B23C4D else 1000
    parts = [struct.pack(order + "IHH8xII", magic, 2, minor, 262144, link_type)]
    for time_ns, data, wire_bytes in frames:
        seconds, rest_ns = divmod(time_ns, 10**9)
        lengths = (wire_bytes, len(data)) if minor < 3 else (len(data), wire_bytes)
        parts.append(struct.pack(order + "4I", seconds, rest_ns // tick_ns, *lengths))
        parts.append(bytes(8 * modified) + data)
    return b"".join(parts)


def pcap_frames(capture: bytes) -> list[Frame]:
    """The frames of an ordinary little-endian pcap file, to be written again in another form."""
    tick_ns = {b"\x4d\x3c\xb2\xa1": 1, b"\xd4\xc3\xb2\xa1": 1000}[capture[:4]]
    frames, at = [], 24
    while at < len(capture):
        seconds, ticks, captured, wire_bytes = struct.unpack_from("<4I", capture, at)
        at += 16 + captured
        frames.append(
            Frame(seconds * 10**9 + ticks * tick_ns, capture[at - captured : at], wire_bytes)
        )
    return frames


def block(kind: int, body: bytes, order="<") -> bytes:
    """A pcapng block."""
    length = struct.pack(order + "I", 12 + len(_padded(body)))
    return struct.pack(order + "I", kind) + length + _padded(body) + length


def option(code: int, value: bytes, order="<") -> bytes:
    return struct.pack(order + "HH", code, len(value)) + _padded(value)


def section(order="<", major=1) -> bytes:
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, major, 0, -1), order)


def interface(link_type=1, order="<", *, resolution=9, offset_s=None, snap_bytes=0) -> bytes:
    """`resolution` is the byte of if_tsresol, or None to leave the option out."""
    options = option(2, b"eth10", order)
    if resolution is not None:
        options += option(9, bytes([resolution]), order)
    if offset_s is not None:
        options += option(14, struct.pack(order + "q", offset_s), order)
    return block(1, struct.pack(order + "H2xI", link_type, snap_bytes) + options + bytes(4), order)


def enhanced_packet(frame: Frame, number=0, order="<", *, ticks=None, options=b"") -> bytes:
    """Without `ticks`, the interface is taken to count nanoseconds."""
    high, low = divmod(frame.time_ns if ticks is None else ticks, 2**32)
    header = struct.pack(order + "5I", number, high, low, len(frame.data), frame.wire_bytes)
    return block(6, header + _padded(frame.data) + options, order)


def obsolete_packet(frame: Frame, number=0, order="<") -> bytes:
    high, low = divmod(frame.time_ns, 2**32)
    fields = (number, 0xFFFF, high, low, len(frame.data), frame.wire_bytes)
    return block(2, struct.pack(order + "HH4I", *fields) + frame.data, order)


def simple_packet(frame: Frame, order="<") -> bytes:
    return block(3, struct.pack(order + "I", frame.wire_bytes) + frame.data, order)


def pcapng(frames: Iterable[Frame], link_type=1, *, order="<") -> bytes:
    """A pcapng file of one section and one interface, in nanoseconds."""
    packets = b"".join(enhanced_packet(frame, 0, order) for frame in frames)
    return section(order) + interface(link_type, order) + packets


def _padded(value: bytes) -> bytes:
    return value + bytes(-len(value) % 4)


class _Pieces(io.RawIOBase):
    """Gives one piece to each read, as a pipe may."""

    def __init__(self, pieces: Iterable[bytes]):
        self._pieces = filter(None, pieces)
        self._held = b""

    def readable(self):
        return True

    def readinto(self, space):
        self._held = self._held or next(self._pieces, b"")
        count = min(len(space), len(self._held))
        space[:count], self._held = self._held[:count], self._held[count:]
        return count


def piped(pieces: Iterable[bytes]):
    """A context in which standard input delivers these pieces."""
    return mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BufferedReader(_Pieces(pieces))))


def split(data: bytes, size: int) -> Iterator[bytes]:
    return (data[at : at + size] for at in range(0, len(data), size))


def read_files(*sources, **options) -> tuple[Packets, Tally]:
    """All packets in one array, after checking that the tally accounts for every record."""
    tally = Tally()
    packets = np.concatenate([np.empty(0, PACKET), *read_packets(sources, tally, **options)])
    assert tally.used == len(packets)
    assert tally.packets == tally.used + sum(tally.skipped.values())
    return packets, tally


def read_bytes(*pieces: bytes, **options) -> tuple[Packets, Tally]:
    """As `read_files`, for a capture that arrives on standard input."""
    with piped(pieces):
        return read_files("-", **options)
