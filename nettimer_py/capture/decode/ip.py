"""IPv4, IPv6 and the headers between them and the transport.

`end` is where the captured bytes end, and `wire_end` is where they would end had all been kept.
An IP header returns its own `wire_end`, which leaves out link padding and check sequences.
"""

from nettimer_py.capture.decode.layers import (
    AUTHENTICATION,
    CUT_SHORT,
    IP_PROTOCOL,
    IPV4,
    IPV4_FRAGMENT,
    IPV6,
    MALFORMED,
    NOT_IP,
    Step,
)
from nettimer_py.capture.fields import Bytes, be16, be32, be64, u8
from nettimer_py.capture.packets import DISPUTED, IPV4_PREFIX, REASSEMBLED, Record
from nettimer_py.runtime.kernels import helper

_MORE_FRAGMENTS_OR_OFFSET = 0x3FFF
_GLOBAL_UNICAST, _FIRST_LOCAL = 1, 0xFC  # IPv6's 2000::/3; and from fc00:: on, with multicast


@helper
def raw_ip(data: Bytes, at: int, end: int) -> Step:
    if at >= end:
        return CUT_SHORT, at
    version = u8(data, at) >> 4
    return (IPV4 if version == 4 else IPV6 if version == 6 else NOT_IP), at


@helper
def ipv4(data: Bytes, at: int, end: int, wire_end: int, packet: Record) -> tuple[int, int, int]:
    if at + 20 > end:
        return CUT_SHORT, at, wire_end
    header_bytes = (u8(data, at) & 0x0F) * 4
    length = be16(data, at + 2)
    if length == 0:  # left for the network card to fill in (TSO), or over 65535 (BIG TCP)
        length = wire_end - at
        packet["marks"] |= DISPUTED
    if u8(data, at) >> 4 != 4 or header_bytes < 20 or length < header_bytes:
        return MALFORMED, at, wire_end
    packet["ip_bytes"] = length
    packet["marks"] &= ~REASSEMBLED  # fragments around this packet say nothing of it
    packet["ip_id"] = be16(data, at + 4)
    packet["ttl"] = u8(data, at + 8)
    packet["src_high"] = 0
    packet["src_low"] = IPV4_PREFIX | be32(data, at + 12)
    packet["dst_high"] = 0
    packet["dst_low"] = IPV4_PREFIX | be32(data, at + 16)
    if be16(data, at + 6) & _MORE_FRAGMENTS_OR_OFFSET:
        return IPV4_FRAGMENT, at, at + length
    return IP_PROTOCOL + u8(data, at + 9), at + header_bytes, at + length


@helper
def ipv6(data: Bytes, at: int, end: int, wire_end: int, packet: Record) -> tuple[int, int, int]:
    if at + 40 > end:
        return CUT_SHORT, at, wire_end
    if u8(data, at) >> 4 != 6:
        return MALFORMED, at, wire_end
    length = 40 + be16(data, at + 4)
    if length == 40:  # as in IPv4; a jumbogram too
        length = wire_end - at
        packet["marks"] |= DISPUTED
    packet["ip_bytes"] = length
    packet["marks"] &= ~REASSEMBLED
    packet["ip_id"] = 0
    packet["ttl"] = u8(data, at + 7)
    packet["src_high"] = be64(data, at + 8)
    packet["src_low"] = be64(data, at + 16)
    packet["dst_high"] = be64(data, at + 24)
    packet["dst_low"] = be64(data, at + 32)
    return IP_PROTOCOL + u8(data, at + 6), at + 40, at + length


@helper
def signs_of_header(data: Bytes, at: int, end: int, layer: int, room_bytes: int) -> int:
    """How many things about an IP header at `at` random bytes would seldom show. A true header may
    lack any one of them. `room_bytes` is what its carrier has left for the packet."""
    if layer == IPV6:
        if at + 40 > end:
            return 0
        is_addressed = _is_assigned(u8(data, at + 8)) and _is_assigned(u8(data, at + 24))
        return int(40 + be16(data, at + 4) == room_bytes) + int(is_addressed)
    if at + 20 > end:
        return 0
    total = 0
    for place in range(at, min(at + (u8(data, at) & 0x0F) * 4, end - 1), 2):
        total += be16(data, place)
    is_summed = total % 0xFFFF == 0 or be16(data, at + 10) == 0  # offload leaves the checksum 0
    is_whole = be16(data, at + 6) & _MORE_FRAGMENTS_OR_OFFSET == 0
    return int(be16(data, at + 2) == room_bytes) + int(is_summed) + int(is_whole)


@helper
def _is_assigned(first_byte: int) -> bool:
    return first_byte >> 5 == _GLOBAL_UNICAST or first_byte >= _FIRST_LOCAL or first_byte == 0


@helper
def extension(data: Bytes, at: int, end: int, layer: int) -> Step:
    """An IPv6 extension header, or IPsec's authentication header, which counts in other units."""
    if at + 2 > end:
        return CUT_SHORT, at
    unit_bytes = 4 if layer == AUTHENTICATION else 8
    return IP_PROTOCOL + u8(data, at), at + 8 + unit_bytes * u8(data, at + 1)
