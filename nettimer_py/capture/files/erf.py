"""Endace's ERF records: telling a file of them, which has no magic number, and opening them.

Wireshark converts such a file with each record's header left on, as LINKTYPE_ERF.
"""

import struct

import numpy as np

from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files.pcap_writer import LINK_ETHERNET, LINK_RAW_IP
from nettimer_py.capture.files.streams import Stream
from nettimer_py.capture.frames import Frames

LINK_TYPE = 197
_HEADER_BYTES, _EXTENSION_BYTES, _ETHERNET_PAD_BYTES = 16, 8, 2
_MORE = 0x80  # in the type, and in each extension header: another extension follows
_MOST_EXTENSIONS = 16
_LAST_TYPE, _PADDING_TYPE = 32, 48
_CHECKED_RECORDS = 4
_MOST_APART_S = 7 * 86400  # of neighbouring records; random bytes pass once in 3000 times
_PPP_IN_HDLC = 50
_INNER_LINK_TYPES = np.full(_MORE, LINK_TYPE, np.uint16)  # by the record's type
_INNER_LINK_TYPES[[2, 11, 16, 20]] = LINK_ETHERNET
_INNER_LINK_TYPES[[1, 10, 15, 19]] = _PPP_IN_HDLC
_INNER_LINK_TYPES[[22, 23]] = LINK_RAW_IP


def is_erf(stream: Stream) -> bool:
    """Whether the stream opens with a chain of plausible records."""
    at, previous_s = 0, None
    for count in range(_CHECKED_RECORDS):
        head = stream.peek(at + _HEADER_BYTES)
        if len(head) < at + _HEADER_BYTES:
            return count > 1 or len(head) == at > 0
        header = head[at:]
        (time_s,) = struct.unpack_from("<I", header, 4)
        kind, record_bytes = header[8] & ~_MORE, int.from_bytes(header[10:12], "big")
        is_text = min(header) >= ord("\t")
        if is_text or record_bytes < _HEADER_BYTES:
            return False
        if kind != _PADDING_TYPE:
            if not 0 < kind <= _LAST_TYPE or abs(time_s - (previous_s or time_s)) > _MOST_APART_S:
                return False
            previous_s = time_s
        at += record_bytes
    return True


def unwrap(data: Bytes, frames: Frames) -> None:
    """Point the index at the frames inside any ERF records of a known type."""
    chosen = np.flatnonzero(frames["link_type"] == LINK_TYPE)
    if not len(chosen):
        return
    start = frames["offset"][chosen]
    end = start + frames["captured_bytes"][chosen]

    def byte(places: np.ndarray) -> np.ndarray:
        return data.take(places, mode="clip").astype(np.int64)

    kind = byte(start + 8)
    at, more = start + _HEADER_BYTES, kind >= _MORE
    for _ in range(_MOST_EXTENSIONS):
        if more.any():
            at, more = at + _EXTENSION_BYTES * more, more & (byte(at) >= _MORE)
    link_types = _INNER_LINK_TYPES[kind & ~_MORE]
    at += _ETHERNET_PAD_BYTES * (link_types == LINK_ETHERNET)
    wire_bytes = byte(start + 14) << 8 | byte(start + 15)
    known = (link_types != LINK_TYPE) & ~more & (at <= end)
    for name, values in (
        ("offset", at),
        ("captured_bytes", np.minimum(end - at, wire_bytes)),  # records are padded
        ("wire_bytes", wire_bytes),
        ("link_type", link_types),
    ):
        frames[name][chosen[known]] = values[known]
