"""Switches' and carriers' tags, and vendors' link headers. They work like those of `links`."""

import numpy as np

from nettimer_py.capture.decode import layers
from nettimer_py.capture.decode.layers import CUT_SHORT, ENCRYPTED, ETHERNET, NOT_IP, RAW_IP, Step
from nettimer_py.capture.decode.links import ethertype_header
from nettimer_py.capture.fields import Bytes, be16, be32, signed, u8
from nettimer_py.runtime.kernels import helper

_TAG_TABLE = np.array(list(layers.TAGS.items()))
_NEEDED_BYTES = 16  # no header here with IP behind it is shorter
_ARISTA_SHORT = 2  # the format of 48 bits, in the second lowest digit of the version
_MACSEC_HAS_CHANNEL, _MACSEC_CHANGED = 0x20, 0x0C
_NSH_IPV4, _NSH_IPV6, _NSH_ETHERNET = 1, 2, 3
_JUNIPER_MAGIC, _JUNIPER_EXTENDED, _JUNIPER_NO_LINK = 0x4D4743, 0x80, 0x02


@helper
def tag(data: Bytes, at: int, end: int, layer: int) -> Step:
    """NOT_IP for a layer that is none of these."""
    for place in range(len(_TAG_TABLE)):
        if _TAG_TABLE[place, 0] == layer:
            return ethertype_header(data, at, end, _TAG_TABLE[place, 1] - 2, _TAG_TABLE[place, 1])
    if layer == layers.TAGGED_4 or layer == layers.TAGGED_8:
        type_at = signed(16 if layer == layers.TAGGED_4 else 20)
        return ethertype_header(data, at, end, type_at, type_at + 2)
    if layer == layers.FABRICPATH:
        return ETHERNET, at + 2
    if layer == layers.BACKBONE_BRIDGE or layer == layers.PREFIXED_4:
        return ETHERNET, at + 4
    if at + _NEEDED_BYTES > end:
        return NOT_IP, at
    if layer == layers.TRILL:
        return ETHERNET, at + 6 + 4 * (be16(data, at) >> 6 & 0x1F)
    if layer == layers.ARISTA:
        type_at = signed(10 if be16(data, at + 2) >> 4 & 0xF == _ARISTA_SHORT else 12)
        return ethertype_header(data, at, end, type_at, type_at + 2)
    if layer == layers.MACSEC:
        if u8(data, at) & _MACSEC_CHANGED:
            return ENCRYPTED, at
        type_at = signed(14 if u8(data, at) & _MACSEC_HAS_CHANNEL else 6)
        return ethertype_header(data, at, end, type_at, type_at + 2)
    if layer == layers.NSH:
        inner, after = u8(data, at + 3), at + 4 * (u8(data, at + 1) & 0x3F)
        is_ip = inner == _NSH_IPV4 or inner == _NSH_IPV6
        return (RAW_IP if is_ip else ETHERNET if inner == _NSH_ETHERNET else NOT_IP), after
    if layer == layers.JUNIPER and be32(data, at) >> 8 == _JUNIPER_MAGIC:
        flags = u8(data, at + 3)
        at += 6 + be16(data, at + 4) if flags & _JUNIPER_EXTENDED else 4
        return (RAW_IP, at + 4) if flags & _JUNIPER_NO_LINK else (ETHERNET, at)
    return NOT_IP, at


@helper
def mislabelled(data: Bytes, at: int, end: int, wire_end: int) -> int:
    """The first layer of a frame that is called Ethernet and plainly is not; or CUT_SHORT.

    Windows' pktmon writes Wi-Fi and mobile frames so.
    """
    if at + 40 > end:
        return CUT_SHORT
    if u8(data, at) == 0x45 and be16(data, at + 2) == wire_end - at:
        return RAW_IP
    if u8(data, at) >> 4 == 6 and 40 + be16(data, at + 4) == wire_end - at:
        return RAW_IP
    if u8(data, at) & 0x4F == 0x08:
        for snap_at in range(24, 38, 2):
            if be32(data, at + snap_at) == layers.SNAP:
                return layers.WIFI
    return CUT_SHORT
