"""Tunnel headers. The decoders work like those of `links`."""

from nettimer_py.capture.decode.layers import (
    CUT_SHORT,
    DECODED,
    ERSPAN,
    ETHERNET,
    GRE,
    MPLS,
    NOT_IP,
    PPP,
    RAW_IP,
    WIFI,
    Step,
)
from nettimer_py.capture.decode.wifi import wifi_in_either_order
from nettimer_py.capture.fields import Bytes, be16, be32, u8
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper

_GRE_CHECKSUM, _GRE_ROUTING, _GRE_KEY, _GRE_SEQUENCE = 0x8000, 0x4000, 0x2000, 0x1000
_GRE_VERSION, _PPTP_VERSION = 0x0007, 1
_GRE_ACK = 0x0080  # in PPTP's version; otherwise a reserved bit, which receivers ignore
_ARUBA_MASK, _ARUBA_WIFI, _LAST_ARUBA_WIFI = 0xFE0F, 0x8200, 0x8370  # a type for each network
_ERSPAN_ETHERNET, _ERSPAN_IP = 0, 2  # frame types of type III

_VXLAN_PORT, _LINUX_VXLAN_PORT, _GENEVE_PORT, _GTP_PORT, _L2TP_PORT = 4789, 8472, 6081, 2152, 1701
_VXLAN_GPE_PORT, _MPLS_PORT, _TZSP_PORT = 4790, 6635, 37008
_CAPWAP_PORT, _LISP_PORT, _GRE_PORT = 5247, 4341, 4754
_CAPWAP_NOT_PLAIN, _CAPWAP_NATIVE = 0xFF000088, 0x100  # DTLS, a fragment or a keep-alive; 802.11
_VXLAN_HAS_NETWORK, _GPE_HAS_PROTOCOL = 0x08, 0x04
_GPE_IPV4, _GPE_IPV6, _GPE_ETHERNET = 1, 2, 3
_TZSP_KIND, _TZSP_ETHERNET = 0xFFFEFFFF, 0x01000001  # version 1, a packet received or sent
_TZSP_PADDING, _TZSP_END = 0, 1  # the two tags that have no length
_GTP_KIND, _GTP_USER_DATA = 0xF0FF, 0x30FF  # version 1, not GTP', message type G-PDU
_GTP_OPTIONAL_FIELDS, _GTP_EXTENSIONS = 0x0700, 0x0400
_L2TP_KIND, _L2TP_DATA = 0x800F, 0x0002  # not control, version 2
_L2TP_LENGTH, _L2TP_SEQUENCE, _L2TP_OFFSET = 0x4000, 0x0800, 0x0200


@helper
def gre(data: Bytes, at: int, end: int) -> Step:
    if at + 4 > end:
        return CUT_SHORT, at
    flags, layer = be16(data, at), be16(data, at + 2)
    if flags & _GRE_ROUTING:  # source routes, which left the standard in 2000
        return NOT_IP, at
    at += 4
    fields = flags & (_GRE_CHECKSUM | _GRE_KEY | _GRE_SEQUENCE)
    if flags & _GRE_VERSION == _PPTP_VERSION:
        fields |= flags & _GRE_ACK
    while fields:  # four bytes for each bit
        at += 4
        fields &= fields - 1
    if layer == ERSPAN:  # type II has a sequence number and a header of its own; type I neither
        return ETHERNET, at + (8 if flags & _GRE_SEQUENCE else 0)
    if layer & _ARUBA_MASK == _ARUBA_WIFI and layer <= _LAST_ARUBA_WIFI:
        return WIFI, at
    return layer, at


@helper
def erspan_3(data: Bytes, at: int, end: int) -> Step:
    if at + 12 > end:
        return CUT_SHORT, at
    flags = be16(data, at + 10)
    frame_type = flags >> 10 & 0x1F
    at += 20 if flags & 1 else 12  # with or without the platform's subheader
    if frame_type == _ERSPAN_ETHERNET:
        return ETHERNET, at
    return (RAW_IP if frame_type == _ERSPAN_IP else NOT_IP), at


@helper
def udp_tunnel(data: Bytes, at: int, end: int, packet: Record) -> Step:
    """What a UDP payload carries, if both port and header are a tunnel's. Otherwise DECODED."""
    if at + 8 > end:
        return DECODED, at
    sport, dport = packet["sport"], packet["dport"]
    if dport == _VXLAN_PORT or dport == _LINUX_VXLAN_PORT:
        if u8(data, at) & _VXLAN_HAS_NETWORK:
            return ETHERNET, at + 8
    elif dport == _VXLAN_GPE_PORT:
        protocol = u8(data, at + 3) if u8(data, at) & _GPE_HAS_PROTOCOL else _GPE_ETHERNET
        if protocol == _GPE_ETHERNET:
            return ETHERNET, at + 8
        if protocol == _GPE_IPV4 or protocol == _GPE_IPV6:
            return RAW_IP, at + 8
    elif dport == _CAPWAP_PORT or sport == _CAPWAP_PORT:  # from an access point to its controller
        header = be32(data, at)
        if header & _CAPWAP_NOT_PLAIN == 0:
            at += 4 * (header >> 19 & 0x1F)
            if header & _CAPWAP_NATIVE:
                return wifi_in_either_order(data, at, end)
            return ETHERNET, at
    elif dport == _LISP_PORT:
        return RAW_IP, at + 8
    elif dport == _GRE_PORT:
        return GRE, at
    elif dport == _MPLS_PORT:
        return MPLS, at
    elif dport == _TZSP_PORT:  # how MikroTik routers stream a capture
        if be32(data, at) & _TZSP_KIND == _TZSP_ETHERNET:
            at += 4
            while at + 2 <= end and u8(data, at) != _TZSP_END:
                at += 1 if u8(data, at) == _TZSP_PADDING else 2 + u8(data, at + 1)
            return ETHERNET, at + 1
    elif dport == _GENEVE_PORT:
        if be16(data, at) & 0xC080 == 0:  # version 0, and not a control message
            return be16(data, at + 2), at + 8 + 4 * u8(data, at)
    elif dport == _GTP_PORT or sport == _GTP_PORT:
        return _gtp(data, at, end)
    elif dport == _L2TP_PORT or sport == _L2TP_PORT:
        return _l2tp(data, at, end)
    return DECODED, at


@helper
def _gtp(data: Bytes, at: int, end: int) -> Step:
    flags = be16(data, at)
    if flags & _GTP_KIND != _GTP_USER_DATA:
        return DECODED, at
    at += 12 if flags & _GTP_OPTIONAL_FIELDS else 8
    # The byte before each extension gives its type, and is 0 after the last.
    while flags & _GTP_EXTENSIONS and at < end and u8(data, at - 1):
        if u8(data, at) == 0:
            return DECODED, at
        at += 4 * u8(data, at)
    return RAW_IP, at


@helper
def _l2tp(data: Bytes, at: int, end: int) -> Step:
    flags = be16(data, at)
    if flags & _L2TP_KIND != _L2TP_DATA:
        return DECODED, at
    at += 6 + (2 if flags & _L2TP_LENGTH else 0) + (4 if flags & _L2TP_SEQUENCE else 0)
    if flags & _L2TP_OFFSET:
        if at + 2 > end:
            return DECODED, at
        at += 2 + be16(data, at)
    return PPP, at
