"""802.11 frames, and the radiotap header before them. The decoders work like those of `links`."""

from nettimer_py.capture.decode.layers import (
    BAD_RADIO_FRAME,
    CUT_SHORT,
    ENCRYPTED,
    FRAGMENT,
    LLC,
    MALFORMED,
    NOT_IP,
    PADDED_WIFI,
    SNAP,
    WIFI,
    WIFI_AGGREGATE,
    Step,
)
from nettimer_py.capture.fields import Bytes, be16, be32, le16, le32, u8
from nettimer_py.runtime.kernels import helper

# Radiotap: bits of the words that say which fields are present, then bits of the flags field.
_HAS_TIMER, _HAS_FLAGS, _HAS_ANOTHER_WORD = 1, 2, 1 << 31
_PADDED, _BAD_CHECKSUM = 0x20, 0x40

# 802.11: bits of the frame control field, read as little-endian.
_KIND, _DATA = 0x004F, 0x0008  # version, type, and the subtype bit that means "no body"
_QOS, _FOUR_ADDRESSES, _PROTECTED, _HT_CONTROL = 0x0080, 0x0300, 0x4000, 0x8000
_FRAGMENT_NUMBER = 0x0F  # in the sequence control field
_CIPHER_HEADER_BYTES = 8
_A_MSDU = 0x80  # in the QoS control field


@helper
def radiotap(data: Bytes, at: int, end: int) -> Step:
    if at + 8 > end:
        return CUT_SHORT, at
    after = at + le16(data, at + 2)
    if after > end:
        return CUT_SHORT, at
    field = 8
    while at + field + 4 <= after and le32(data, at + field - 4) & _HAS_ANOTHER_WORD:
        field += 4
    present = le32(data, at + 4)
    if not present & _HAS_FLAGS:
        return WIFI, after
    if present & _HAS_TIMER:
        field = ((field + 7) & ~7) + 8
    if at + field >= after:
        return MALFORMED, at
    flags = u8(data, at + field)
    if flags & _BAD_CHECKSUM:
        return BAD_RADIO_FRAME, at
    return (PADDED_WIFI if flags & _PADDED else WIFI), after


@helper
def wifi(data: Bytes, at: int, end: int, padded: bool) -> Step:
    if at + 2 > end:
        return CUT_SHORT, at
    return _frame(data, at, end, le16(data, at), padded)


@helper
def wifi_in_either_order(data: Bytes, at: int, end: int) -> Step:
    """A frame in CAPWAP, where some access points swap the two bytes of the frame control field.
    The order that leads to an LLC header is the right one."""
    if at + 2 > end:
        return CUT_SHORT, at
    layer, body = _frame(data, at, end, le16(data, at), False)
    if layer == LLC and body + 4 <= end and be32(data, body) == SNAP:
        return layer, body
    return _frame(data, at, end, be16(data, at), False)


@helper
def _frame(data: Bytes, at: int, end: int, control: int, padded: bool) -> Step:
    if control & _KIND != _DATA:
        return NOT_IP, at
    length = 30 if control & _FOUR_ADDRESSES == _FOUR_ADDRESSES else 24
    body = length + ((6 if control & _HT_CONTROL else 2) if control & _QOS else 0)
    body = at + ((body + 3) & ~3 if padded else body)
    if (
        control & _PROTECTED
    ):  # a driver may decrypt a frame and leave the mark, or the cipher's head
        body += 0 if body + 4 <= end and be32(data, body) == SNAP else _CIPHER_HEADER_BYTES
        if body + 4 > end or be32(data, body) != SNAP:
            return ENCRYPTED, at
    if at + length + 2 > end:
        return CUT_SHORT, at
    if u8(data, at + 22) & _FRAGMENT_NUMBER:
        return FRAGMENT, at
    if control & _QOS and u8(data, at + length) & _A_MSDU:
        return WIFI_AGGREGATE, at  # several packets under one time: no gap to measure
    return LLC, body
