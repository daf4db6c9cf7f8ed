"""Link-layer headers.

Each decoder takes the header at `at`, reads nothing from `end` on, and returns the next layer with
its position. That position may lie past `end`: the next decoder checks for itself.
"""

import numpy as np

from nettimer_py.capture.decode.layers import (
    AVS,
    BSD_IPSEC,
    CUT_SHORT,
    ETHERNET,
    FDDI,
    IPV4,
    IPV6,
    LINK_TYPES,
    LLC,
    MALFORMED,
    MPLS,
    NOT_IP,
    PFLOG,
    PPI,
    PRISM,
    RAW_IP,
    SNAP,
    UNKNOWN_LINK,
    Step,
)
from nettimer_py.capture.fields import Bytes, be16, be32, le16, le32, u8, u16
from nettimer_py.runtime.kernels import helper

_FIRST_LAYERS = np.array([LINK_TYPES.get(n, UNKNOWN_LINK) for n in range(max(LINK_TYPES) + 1)])

_CISCO_UNICAST, _CISCO_BROADCAST = 0x0F00, 0x8F00
_PPP_ADDRESS_AND_CONTROL = 0xFF03
_PPP_IPV4, _PPP_IPV6, _PPP_MPLS = 0x21, 0x57, 0x281
_BRIDGE_TUNNEL = 0xF8  # 802.1H's vendor code; like 0, it says that an EtherType follows
_BOTTOM_OF_STACK = 0x100
_AF_INET = 2
_AF_INET6_BITS = 1 << 10 | 1 << 23 | 1 << 24 | 1 << 28 | 1 << 30  # systems disagree on the number
_NFLOG_PAYLOAD = 9
_LINKTYPE_RAW, _LINKTYPE_WIFI = 101, 105
_PKTAP_VERSION_2 = 0x80000  # in the flags, which both versions keep at one offset
_PREFIX_NEEDED_BYTES = 40  # through those flags; no prefix with IP and TCP behind it is shorter


@helper
def first_layer(link_type: int) -> int:
    return _FIRST_LAYERS[link_type] if link_type < _FIRST_LAYERS.size else UNKNOWN_LINK


@helper
def ethertype_header(data: Bytes, at: int, end: int, type_at: int, header_bytes: int) -> Step:
    """Any header of fixed length that holds an EtherType, `type_at` bytes in."""
    if at + header_bytes > end:
        return CUT_SHORT, at
    return be16(data, at + type_at), at + header_bytes


@helper
def llc(data: Bytes, at: int, end: int) -> Step:
    if at + 8 > end:
        return (NOT_IP if at < end and u8(data, at) != 0xAA else CUT_SHORT), at
    if be32(data, at) != SNAP:
        return NOT_IP, at
    vendor = be16(data, at + 4)
    return (be16(data, at + 6) if vendor == 0 or vendor == _BRIDGE_TUNNEL else NOT_IP), at + 8


@helper
def ppp(data: Bytes, at: int, end: int) -> Step:
    """PPP with or without its framing bytes, or Cisco HDLC, which is often labelled as PPP."""
    if at + 4 > end:
        return CUT_SHORT, at
    opening = be16(data, at)
    if opening == _CISCO_UNICAST or opening == _CISCO_BROADCAST:
        return be16(data, at + 2), at + 4
    if opening == _PPP_ADDRESS_AND_CONTROL:
        at += 2
    protocol, after = be16(data, at), at + 2
    if protocol & 0x100:  # an odd first byte is the whole protocol number
        protocol, after = protocol >> 8, at + 1
    if protocol == _PPP_IPV4:
        return IPV4, after
    if protocol == _PPP_IPV6:
        return IPV6, after
    return (MPLS if protocol == _PPP_MPLS else NOT_IP), after


@helper
def mpls(data: Bytes, at: int, end: int) -> Step:
    """One label. Nothing names what the last one carries, so its first four bits have to tell."""
    if at + 6 > end:
        return CUT_SHORT, at
    if not be32(data, at) & _BOTTOM_OF_STACK:
        return MPLS, at + 4
    version = u8(data, at + 4) >> 4
    if version == 4 or version == 6:
        return RAW_IP, at + 4
    # A pseudowire. Its optional control word opens with 16 zeros, which few addresses do.
    return ETHERNET, at + (8 if be16(data, at + 4) == 0 else 4)


@helper
def loopback(data: Bytes, at: int, end: int) -> Step:
    """BSD loopback: an address family, in either byte order."""
    if at + 4 > end:
        return CUT_SHORT, at
    family = min(le32(data, at), be32(data, at))
    if family == _AF_INET:
        return IPV4, at + 4
    return (IPV6 if family < 32 and _AF_INET6_BITS >> family & 1 else NOT_IP), at + 4


@helper
def nflog(data: Bytes, at: int, end: int) -> Step:
    """Netfilter's log: a list of attributes in the writer's byte order, one of them the packet."""
    at += 4
    # The first attribute is short, so the upper byte of its length is 0.
    big_endian = at < end and u8(data, at) == 0
    while at + 4 <= end:
        if u16(data, at + 2, big_endian) == _NFLOG_PAYLOAD:
            return RAW_IP, at + 4
        length = u16(data, at, big_endian)
        if length < 4:
            return MALFORMED, at
        at += (length + 3) & ~3
    return CUT_SHORT, at


@helper
def prefix(data: Bytes, at: int, end: int, layer: int) -> Step:
    """A header from FIRST_PREFIX on."""
    if layer == FDDI:
        return LLC, at + 13
    if layer == BSD_IPSEC:
        return RAW_IP, at + 12
    if at + _PREFIX_NEEDED_BYTES > end:
        return CUT_SHORT, at
    if layer == PFLOG:
        length, link_type = (u8(data, at) + 3) & ~3, _LINKTYPE_RAW
    elif layer == PRISM or layer == AVS:  # drivers mix them up; Prism has the host's byte order
        length, link_type = min(le32(data, at + 4), be32(data, at + 4)), _LINKTYPE_WIFI
    elif layer == PPI:
        length, link_type = le16(data, at + 2), le32(data, at + 4)
    elif le32(data, at + 36) & _PKTAP_VERSION_2:
        length, link_type = u8(data, at), le16(data, at + 6)
    else:
        length, link_type = le32(data, at), le32(data, at + 8)
    if length < 8:
        return MALFORMED, at
    inner = first_layer(link_type)
    return (NOT_IP if inner == UNKNOWN_LINK else inner), at + length
