"""ICMP's and ICMPv6's "too big" and "unreachable", with the flow that each quotes."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.decode import ip, layers
from nettimer_py.capture.fields import Bytes, be16, signed, u8
from nettimer_py.capture.frames import Frames
from nettimer_py.capture.packets import PACKET, Packets, Record
from nettimer_py.runtime.kernels import helper, kernel

# `quoted` has the addresses, ports and protocol of the packet that was not delivered, and the time
# and frame of the message.
ICMP_ERROR = np.dtype(
    [("quoted", PACKET), ("mtu_bytes", "i4"), ("code", "u1"), ("too_big", "?"), ("is_v6", "?")],
    align=True,
)
_ICMP, _ICMP_V6 = layers.IP_PROTOCOL + 1, layers.IP_PROTOCOL + 58
_UNREACHABLE, _FRAGMENTATION_NEEDED = 3, 4  # a type and its code (RFC 792, RFC 1191)
_UNREACHABLE_V6, _TOO_BIG_V6 = 1, 2  # types (RFC 4443)
_ICMP_HEADER_BYTES, _IPV6_HEADER_BYTES, _PORTS_BYTES = 8, 40, 4


def read_errors(
    data: Bytes, frames: Frames, first_number: int, fates: NDArray[np.int32]
) -> NDArray[np.void]:
    """`fates` are the decoder's: for each frame, the layer that it left unread, and where."""
    places = np.flatnonzero(((fates[1] == _ICMP) | (fates[1] == _ICMP_V6)) & (fates[2] > 0))
    errors = np.zeros(len(places), ICMP_ERROR)
    errors["is_v6"] = fates[1, places] == _ICMP_V6
    own, quoted = frames[places], np.zeros(len(places), PACKET)
    quoted["time_ns"], quoted["frame"] = own["time_ns"], first_number + places
    offsets = own["offset"].astype(np.int64)
    _read_quotes(data, offsets + fates[2, places], offsets + own["captured_bytes"], errors, quoted)
    errors["quoted"] = quoted
    return errors.compress(quoted["protocol"] != 0)


@kernel
def _read_quotes(
    data: Bytes,
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    errors: NDArray[np.void],
    quoted: Packets,
) -> None:
    for place in range(len(errors)):
        at, end, error = starts[place], ends[place], errors[place]
        if at + _ICMP_HEADER_BYTES > end:
            continue
        error["code"] = u8(data, at + 1)
        if error["is_v6"]:
            error["too_big"] = u8(data, at) == _TOO_BIG_V6
        else:
            error["too_big"] = u8(data, at + 1) == _FRAGMENTATION_NEEDED
        if is_an_error(data, at, end, _ICMP_V6 if error["is_v6"] else _ICMP):
            error["mtu_bytes"] = be16(data, at + 6)
            _read_quote(data, at + _ICMP_HEADER_BYTES, end, error["is_v6"], quoted[place])


@helper
def is_an_error(data: Bytes, at: int, end: int, layer: int) -> bool:
    """Whether the header at `at` is that of a "too big" or an "unreachable"."""
    if at + _ICMP_HEADER_BYTES > end:
        return False
    if layer == _ICMP_V6:
        return u8(data, at) == _TOO_BIG_V6 or u8(data, at) == _UNREACHABLE_V6
    return layer == _ICMP and u8(data, at) == _UNREACHABLE


@helper
def quoted_ports_end(data: Bytes, at: int, end: int, layer: int) -> int:
    """Where an error's quote has named its flow. IPv6's extension headers are not allowed for."""
    at += _ICMP_HEADER_BYTES
    if layer == _ICMP_V6 or at >= end:
        return at + _IPV6_HEADER_BYTES + _PORTS_BYTES
    return at + (u8(data, at) & 0x0F) * 4 + _PORTS_BYTES


@helper
def _read_quote(data: Bytes, at: int, end: int, is_v6: bool, packet: Record) -> None:
    if is_v6:
        layer, at, _ = ip.ipv6(data, at, end, end, packet)
    else:
        layer, at, _ = ip.ipv4(data, at, end, end, packet)
    if (layer == layers.TCP_HEADER or layer == layers.UDP_HEADER) and at + _PORTS_BYTES <= end:
        packet["protocol"] = signed(layer - layers.IP_PROTOCOL)
        packet["sport"], packet["dport"] = be16(data, at), be16(data, at + 2)
