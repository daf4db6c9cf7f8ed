"""The record walker for pcapng files.

A file is a run of blocks, each with its type and length in front and the length again behind. A
kernel indexes the packet blocks and steps over those that do not matter here. It stops at section
headers and interface descriptions, which are rare and are read in Python.
"""

import math
import struct
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import Bytes, signed, u16, u32
from nettimer_py.capture.frames import MAX_RECORD_BYTES, NO_PACKET, Damage, Excess, Frames
from nettimer_py.capture.packets import UNTIMED, Record
from nettimer_py.runtime.kernels import helper, kernel

PCAPNG_MAGIC = b"\n\r\r\n"
MAX_INTERFACES = 65536  # in one section; a host full of containers has a few thousand
MAX_EMPTY_SECTIONS = 65536  # running, without a packet

_SECTION, _INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 0x0A0D0D0A, 1, 2, 3, 6
# Blocks that Wireshark numbers as frames: a journal entry, Sysdig's events, and custom blocks.
_NUMBERED = np.array([9, 0x204, 0x216, 0x221, 0xBAD, 0x40000BAD])
_EMPTY_BLOCK_BYTES = 12
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_END_OF_OPTIONS, _IF_TSRESOL, _IF_TSOFFSET = 0, 9, 14
_MAX_INT64, _MAX_TICKS = 2**63 - 1, 2**64 - 1
# Times are believed from 1970 to 2106, as in pcap. Then no gap between two can overflow int64.
_END_OF_TIME_NS = 2**32 * 10**9
_LATELY_NS = (946_684_800 * 10**9, 2_524_608_000 * 10**9)  # from 2000 to 2050

# Why the kernel stopped.
_PAUSED, _AT_DESCRIPTION, _BAD_LENGTH, _LENGTHS_DIFFER, _OVERFULL, _NO_INTERFACE = range(6)
_IN_NANOSECONDS = 6
_DAMAGE = {
    _BAD_LENGTH: "a block has an impossible length",
    _LENGTHS_DIFFER: "the lengths at the two ends of a block differ",
    _OVERFULL: "a packet is longer than its block",
    _NO_INTERFACE: "a packet names an interface that the file has not described",
}

_INTERFACE_RECORD = np.dtype(
    [
        ("link_type", "i8"),
        ("is_unproven", "i8"),  # it counts in microseconds, and no packet has borne that out
        ("snap_bytes", "i8"),
        ("offset_ns", "i8"),
        ("ticks_per_second", "u8"),
        ("min_ticks", "u8"),  # of a time that is believed
        ("max_ticks", "u8"),
        # A tick lasts tick_numerator / tick_denominator nanoseconds, in lowest terms.
        ("tick_numerator", "i8"),
        ("tick_denominator", "i8"),
    ]
)


class PcapngWalker:
    """A `frames.Walker` for a file that opens with PCAPNG_MAGIC."""

    def __init__(self) -> None:
        self.resolution_ns = 1
        self.started, self.expects_more = False, True
        self.link_types: set[int] = set()
        self.repair: str | None = None
        self._empty_sections = 0
        self._order = "<"
        self._interfaces = np.zeros(1, _INTERFACE_RECORD)
        self._described = 0
        self._time_ns = 0  # of the latest timed packet; untimed ones repeat it

    def find_record(self, data: Bytes) -> int:
        return _find_block(data, self._order == ">")

    def walk(self, data: Bytes, at: int, frames: Frames) -> tuple[int, int]:
        interfaces = self._interfaces[: self._described]
        count, stop, why = _index_blocks(
            data, at, frames, self._order == ">", interfaces, self._time_ns
        )
        if count:
            self._time_ns, self._empty_sections = int(frames["time_ns"][count - 1]), 0
        if stop > at or why == _PAUSED:
            return count, stop
        if why == _IN_NANOSECONDS:
            (number,) = struct.unpack_from(self._order + "I", data.data, at + 8)
            link_type, snap_bytes = interfaces[["link_type", "snap_bytes"]][number].item()
            self._describe(number, link_type, snap_bytes, 10**9, 0)
            self.repair = "its clock counts nanoseconds and does not say so; it was read that way"
            return self.walk(data, at, frames)
        if why != _AT_DESCRIPTION:
            raise Damage(_DAMAGE[why])
        return 0, at + self._read_description(data[at:].data)

    def _read_description(self, rest: memoryview) -> int:
        """Take in a section header or an interface; return its length, or 0 if more must come."""
        is_section = rest[:4] == PCAPNG_MAGIC
        order = _BYTE_ORDERS.get(bytes(rest[8:12])) if is_section else self._order
        if order is None:
            raise Damage("a section header has no byte-order mark")
        (length,) = struct.unpack_from(order + "I", rest, 4)
        if length % 4 or not (28 if is_section else 20) <= length <= MAX_RECORD_BYTES:
            raise Damage(_DAMAGE[_BAD_LENGTH])
        if length > len(rest):
            return 0
        if rest[length - 4 : length] != rest[4:8]:
            raise Damage(_DAMAGE[_LENGTHS_DIFFER])
        body = bytes(rest[8 : length - 4])
        if is_section:
            self._start_section(body, order)
        else:
            self._add_interface(body)
        return length

    def _start_section(self, body: bytes, order: str) -> None:
        major, minor = struct.unpack_from(order + "HH", body, 4)
        if major != 1:
            raise Excess(f"pcapng version {major}.{minor} is unknown")
        if self._empty_sections == MAX_EMPTY_SECTIONS:
            raise Excess(f"more than {MAX_EMPTY_SECTIONS} sections running hold no packet")
        self._order, self._described, self.started = order, 0, True
        self._empty_sections += 1

    def _add_interface(self, body: bytes) -> None:
        if self._described == MAX_INTERFACES:
            raise Excess(f"a section describes more than {MAX_INTERFACES} interfaces")
        link_type, snap_bytes = struct.unpack_from(self._order + "H2xI", body)
        clock = _read_clock(body[8:], self._order)
        if self._described == len(self._interfaces):
            self._interfaces = np.resize(self._interfaces, 2 * self._described)
        self._describe(self._described, link_type, snap_bytes, *clock)
        self._described += 1
        self.resolution_ns = max(self.resolution_ns, -(-(10**9) // clock[0]))

    def _describe(
        self, number: int, link_type: int, snap_bytes: int, ticks_per_second: int, offset_ns: int
    ) -> None:
        self.link_types.add(link_type)
        tick_ns = Fraction(10**9, ticks_per_second)
        self._interfaces[number] = (
            link_type,
            (ticks_per_second, offset_ns) == (10**6, 0),
            snap_bytes or MAX_RECORD_BYTES,
            offset_ns,
            ticks_per_second,
            *_believed_ticks(offset_ns, tick_ns),
            tick_ns.numerator,
            tick_ns.denominator,
        )


def _read_clock(options: bytes, order: str) -> tuple[int, int]:
    """An interface's ticks in a second, and the nanoseconds to add to its times."""
    ticks_per_second, offset_ns = 10**6, 0
    for code, value in _split_options(options, order):
        if code == _IF_TSRESOL and len(value) == 1:
            ticks_per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
        elif code == _IF_TSOFFSET and len(value) == 8:
            offset_ns = struct.unpack(order + "q", value)[0] * 10**9
    if max(ticks_per_second, abs(offset_ns)) > _MAX_INT64:
        raise Damage("an interface has an impossible clock")
    return ticks_per_second, offset_ns


def _believed_ticks(offset_ns: int, tick_ns: Fraction) -> tuple[int, int]:
    """The first and the last count of ticks that is a possible time; (1, 0) if none is."""
    first = max(math.ceil(-offset_ns / tick_ns), 0)
    last = min(min(_END_OF_TIME_NS - 1 - offset_ns, _MAX_INT64) // tick_ns, _MAX_TICKS)
    return (first, last) if first <= last else (1, 0)


def _split_options(options: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + 4 <= len(options):
        code, length = struct.unpack_from(order + "HH", options, at)
        if code == _END_OF_OPTIONS:
            return
        if at + 4 + length > len(options):
            raise Damage("an option is longer than its block")
        yield code, options[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4


@helper
def _to_ns(ticks: np.uint64, interface: Record) -> int:
    if interface["tick_denominator"] == 1:
        return interface["offset_ns"] + signed(ticks) * interface["tick_numerator"]
    # Only the part under a second passes through a float, which holds it to well under 1 ns.
    seconds = signed(ticks // interface["ticks_per_second"])
    rest = np.float64(ticks % interface["ticks_per_second"])
    rest_ns = signed(rest * interface["tick_numerator"] / interface["tick_denominator"])
    return interface["offset_ns"] + seconds * 10**9 + rest_ns


@kernel
def _index_blocks(
    data: Bytes,
    at: int,
    frames: Frames,
    big_endian: bool,
    interfaces: NDArray[np.void],
    time_ns: int,
) -> tuple[int, int, int]:
    """Return the number of frames, the position after them, and why the walk stopped there."""
    count = 0
    while count < frames.size and at + _EMPTY_BLOCK_BYTES <= data.size:
        kind = u32(data, at, big_endian)
        declared = u32(data, at + 4, big_endian)
        length = (declared + 3) & ~3  # early writers left the padding out of the length
        if kind == _SECTION or kind == _INTERFACE:
            return count, at, _AT_DESCRIPTION
        if declared < _EMPTY_BLOCK_BYTES or declared > MAX_RECORD_BYTES:
            return count, at, _BAD_LENGTH
        if at + length > data.size:
            break
        if u32(data, at + length - 4, big_endian) != declared:
            return count, at, _LENGTHS_DIFFER
        if kind != _ENHANCED_PACKET and kind != _OBSOLETE_PACKET and kind != _SIMPLE_PACKET:
            for numbered in _NUMBERED:
                if kind == numbered:
                    frame = frames[count]
                    frame["time_ns"], frame["offset"], frame["marks"] = time_ns, at, UNTIMED
                    frame["captured_bytes"] = frame["wire_bytes"] = 0
                    frame["link_type"] = NO_PACKET
                    count += 1
            at += length
            continue

        header_bytes = 12 if kind == _SIMPLE_PACKET else 28
        room = length - header_bytes - 4
        if room < 0:
            return count, at, _BAD_LENGTH
        number = 0
        if kind == _ENHANCED_PACKET:
            number = u32(data, at + 8, big_endian)
        elif kind == _OBSOLETE_PACKET:
            number = u16(data, at + 8, big_endian)
        if number >= interfaces.size:
            return count, at, _NO_INTERFACE
        interface = interfaces[number]

        wire = u32(data, at + header_bytes - 4, big_endian)
        marks = UNTIMED
        if kind == _SIMPLE_PACKET:
            captured = min(wire, interface["snap_bytes"])
        else:
            captured = u32(data, at + 20, big_endian)
            ticks = np.uint64(u32(data, at + 12, big_endian) << 32 | u32(data, at + 16, big_endian))
            if interface["min_ticks"] <= ticks <= interface["max_ticks"]:
                time_ns, marks = _to_ns(ticks, interface), 0
                interface["is_unproven"] = False
            elif interface["is_unproven"] and kind == _ENHANCED_PACKET:
                if _LATELY_NS[0] <= signed(ticks) < _LATELY_NS[1]:
                    return count, at, _IN_NANOSECONDS
        if captured > room:
            return count, at, _OVERFULL

        frame = frames[count]
        frame["time_ns"] = time_ns
        frame["offset"] = at + header_bytes
        frame["captured_bytes"] = captured
        frame["wire_bytes"] = wire
        frame["link_type"] = interface["link_type"]
        frame["marks"] = marks
        count += 1
        at += length
    return count, at, _PAUSED


@kernel
def _find_block(data: Bytes, big_endian: bool) -> int:
    """A packet's block, with the same length at both its ends."""
    for at in range(data.size - _EMPTY_BLOCK_BYTES):
        kind, length = u32(data, at, big_endian), u32(data, at + 4, big_endian)
        if _OBSOLETE_PACKET <= kind <= _ENHANCED_PACKET and 16 <= length <= data.size - at:
            if u32(data, at + length - 4, big_endian) == length:
                return at
    return -1
