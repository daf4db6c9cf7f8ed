"""Find the addresses in DNS answers, and when each was asked for (RFC 1035).

A resolver's capture holds millions of messages, so a kernel indexes them. A name stays as it was on
the wire until a flow needs it. Every address in an answer goes by the name that was asked for,
whatever CNAMEs lead to it.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import Bytes, be16, be32, be64, signed, u8
from nettimer_py.capture.packets import IPV4_PREFIX, TCP, Packets, Record
from nettimer_py.options.host_names import host_name
from nettimer_py.runtime.kernels import helper, kernel

# One address of one answer. The times are the capture's own.
LOOKUP = np.dtype(
    [
        ("asked_ns", "i8"),  # the first of any repeated queries; without one, the answer's time
        ("time_ns", "i8"),  # of the answer
        ("query_frame", "i8"),  # 0 if the query was not captured
        ("answer_frame", "i8"),
        *(
            (f"{host}_{half}", "u8")
            for host in ("client", "resolver", "address")
            for half in ("high", "low")
        ),
    ]
)
_QUERY = np.dtype([("key", "i8"), ("time_ns", "i8"), ("frame", "i8"), ("is_open", "i8")])
_QUERY_PLACES = 1 << 16
_LONGEST_LOOKUP_NS = 30 * 10**9  # resolvers have given up by then
_DNS_HEADER_BYTES, _RECORD_FIELDS_BYTES = 12, 10
_LEAST_ADDRESS_RECORD_BYTES = 1 + _RECORD_FIELDS_BYTES + 4
_MOST_QUESTION_BYTES, _LONGEST_LABEL, _POINTER = 255, 63, 0xC0
_IS_RESPONSE, _OPCODE, _TRUNCATED, _RCODE = 0x8000, 0x7800, 0x0200, 0x000F
_NO_SUCH_NAME = 3
_A_IN, _AAAA_IN = 0x0001_0001, 0x001C_0001  # a type and a class
_LOWER_CASE = 0x20
_QUESTION_MIXER = 0x100000001B3  # the multiplier of the 64-bit FNV hash


class Lookups:
    """Matches the answers of one capture to their queries."""

    def __init__(self) -> None:
        self._queries = np.zeros(_QUERY_PLACES, _QUERY)

    def read(
        self, data: Bytes, packets: Packets, picks: NDArray[np.void]
    ) -> tuple[NDArray[np.void], list[bytes]]:
        """The LOOKUPs in these messages, and each one's name for `name_in_question`."""
        room = int((picks["stop"] - picks["start"]).sum()) // _LEAST_ADDRESS_RECORD_BYTES
        lookups, spans = np.empty(room, LOOKUP), np.empty((room, 2), np.int64)
        count = _index_messages(data, packets, picks, self._queries, lookups, spans)
        view = data.data
        return lookups[:count], [bytes(view[at:end]) for at, end in spans[:count].tolist()]


def name_in_question(question: bytes) -> str:
    import dpkt

    try:
        return host_name(dpkt.dns.unpack_name(question, 0)[0])
    except (dpkt.UnpackError, ValueError):
        return ""


@kernel
def _index_messages(
    data: Bytes,
    packets: Packets,
    picks: NDArray[np.void],
    queries: NDArray[np.void],
    lookups: NDArray[np.void],
    spans: NDArray[np.int64],
) -> int:
    count = 0
    for pick in picks:
        packet, end = packets[pick["packet"]], pick["stop"]
        start = pick["start"] + (2 if packet["protocol"] == TCP else 0)  # there, after its length
        name_at = start + _DNS_HEADER_BYTES
        if name_at > end or be16(data, start + 2) & _OPCODE or be16(data, start + 4) != 1:
            continue
        flags, name_end = be16(data, start + 2), _end_of_name(data, name_at, end)
        if name_end + 4 > end or name_end - name_at > _MOST_QUESTION_BYTES:
            continue
        key = signed(packet["dst_low"] if flags & _IS_RESPONSE else packet["src_low"])
        for place in range(name_at, name_end + 2):
            key = (key * _QUESTION_MIXER) ^ (u8(data, place) | _LOWER_CASE)
        query = queries[(key ^ key >> 32) & (_QUERY_PLACES - 1)]
        is_asked = query["key"] == key
        is_asked &= 0 <= packet["time_ns"] - query["time_ns"] < _LONGEST_LOOKUP_NS
        if not flags & _IS_RESPONSE:
            if not (is_asked and query["is_open"]):
                query["key"], query["is_open"] = key, 1
                query["time_ns"], query["frame"] = packet["time_ns"], packet["frame"]
            continue
        # After a failure or a truncated answer, the client asks again and goes on waiting.
        rcode = flags & _RCODE
        if is_asked and not flags & _TRUNCATED and (rcode == 0 or rcode == _NO_SUCH_NAME):
            query["is_open"] = 0
        at = name_end + 4
        for _ in range(0 if rcode else be16(data, start + 6)):
            value_at = _end_of_name(data, at, end) + _RECORD_FIELDS_BYTES
            if value_at > end:
                break
            at = value_at + be16(data, value_at - 2)
            if at <= end and count < len(lookups) and _address(data, value_at, at, lookups[count]):
                _describe_lookup(lookups[count], packet, query, is_asked)
                spans[count, 0], spans[count, 1] = name_at, name_end
                count += 1
    return count


@helper
def _end_of_name(data: Bytes, at: int, end: int) -> int:
    """`end` if it is malformed or cut short."""
    while at < end:
        length = u8(data, at)
        if length == 0:
            return at + 1
        if length > _LONGEST_LABEL:
            return at + 2 if length >= _POINTER else end
        at += 1 + length
    return end


@helper
def _address(data: Bytes, at: int, end: int, lookup: Record) -> bool:
    """Take the value of a record, if it is an address."""
    kind = be32(data, at - _RECORD_FIELDS_BYTES)
    if kind == _A_IN and end - at == 4:
        lookup["address_high"], lookup["address_low"] = 0, IPV4_PREFIX | be32(data, at)
        return True
    if kind == _AAAA_IN and end - at == 16:
        lookup["address_high"], lookup["address_low"] = be64(data, at), be64(data, at + 8)
        return True
    return False


@helper
def _describe_lookup(lookup: Record, answer: Record, query: Record, is_asked: bool) -> None:
    lookup["time_ns"], lookup["answer_frame"] = answer["time_ns"], answer["frame"]
    lookup["asked_ns"] = query["time_ns"] if is_asked else answer["time_ns"]
    lookup["query_frame"] = query["frame"] if is_asked else 0
    lookup["client_high"], lookup["client_low"] = answer["dst_high"], answer["dst_low"]
    lookup["resolver_high"], lookup["resolver_low"] = answer["src_high"], answer["src_low"]
