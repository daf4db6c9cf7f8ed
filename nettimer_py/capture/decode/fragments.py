"""Joins IP fragments, as far as the headers at the start of their datagram.

The state is a table of fixed size. A datagram has one usual slot, and takes it from whatever
unfinished datagram was there, whose fragments stay tallied as such. One sender's consecutive
datagrams take consecutive slots, so they do not displace each other. Copies of the fragments with
another TTL, as a router sent them on, are joined apart in the table's other half.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.decode.layers import CUT_SHORT, FRAGMENT, IP_PROTOCOL, IPV4_FRAGMENT
from nettimer_py.capture.fields import Bytes, be16, be32, signed, u8
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper

DATAGRAM_SLOTS = (
    4096  # a power of two. Fragments travel together, so few datagrams are open at once
)
HEAD_BYTES = 512  # kept of each datagram: enough for a tunnel with options and the headers in it
# A longer silence means that the identification has come round again. A 1500-byte fragment
# crosses even a 9.6 kb/s link in a quarter of this.
MAX_SILENCE_NS = 5 * 10**9
_OFFSET_WORDS = 128  # a bit for each of the 8192 offsets at which a fragment can start
_FLOW_HASH_MULTIPLIER = (
    0x2545F4914F6CDD1D  # any large odd number mixes addresses into the upper bits
)

DATAGRAM = np.dtype(
    [
        ("src_high", "u8"),
        ("src_low", "u8"),
        ("dst_high", "u8"),
        ("dst_low", "u8"),
        ("identity", "i8"),  # the identification; in IPv4, with the protocol above it
        ("time_ns", "i8"),  # of the latest fragment
        ("ttl", "i8"),  # of the first
        ("ip_bytes", "i8"),  # of the fragments so far, headers included; 0 in a free slot
        ("arrived_bytes", "i8"),  # the same without headers
        ("total_bytes", "i8"),  # -1 until the last fragment is seen
        ("head_bytes", "i8"),
        ("layer", "i8"),  # what the datagram opens with; FRAGMENT until the first is seen
        ("offsets_seen", "i8", _OFFSET_WORDS),
    ]
)


def new_table() -> tuple[NDArray[np.void], Bytes]:
    """The slots, and the buffer that holds HEAD_BYTES for each. Most captures need neither."""
    return np.zeros(DATAGRAM_SLOTS, DATAGRAM), np.zeros(DATAGRAM_SLOTS * HEAD_BYTES, np.uint8)


@helper
def join(
    data: Bytes,
    at: int,
    end: int,
    wire_end: int,
    layer: int,
    packet: Record,
    datagrams: NDArray[np.void],
    heads: Bytes,
) -> tuple[int, int, int, int]:
    """Take in a fragment whose IP header is already in `packet`.

    If it completes its datagram, return the next layer with its `at`, `end` and `wire_end` in
    `heads`. Otherwise the layer is an outcome.
    """
    if layer == IPV4_FRAGMENT:
        protocol, field = u8(data, at + 9), be16(data, at + 6)
        identity = protocol << 16 | be16(data, at + 4)
        offset, more = (field & 0x1FFF) * 8, field & 0x2000
        at += (u8(data, at) & 0x0F) * 4
    elif at + 8 <= end:
        protocol, field, identity = u8(data, at), be16(data, at + 2), be32(data, at + 4)
        offset, more = field & 0xFFF8, field & 1
        at += 8
    else:
        return CUT_SHORT, at, end, wire_end

    hosts = signed(packet["src_low"]) * _FLOW_HASH_MULTIPLIER + signed(packet["dst_low"])
    slot = ((hosts * _FLOW_HASH_MULTIPLIER >> 32) + identity) & (DATAGRAM_SLOTS - 1)
    word, bit = offset >> 9, 1 << (offset >> 3 & 63)
    first, second = datagrams[slot], datagrams[slot ^ DATAGRAM_SLOTS // 2]
    is_forwarded = _holds(first, packet, identity) and first["ttl"] != packet["ttl"]
    is_forwarded = is_forwarded and first["offsets_seen"][word] & bit != 0
    if is_forwarded or (_holds(second, packet, identity) and second["ttl"] == packet["ttl"]):
        slot ^= DATAGRAM_SLOTS // 2
    datagram, head_at = datagrams[slot], slot * HEAD_BYTES
    _claim(datagram, packet, identity)
    if datagram["offsets_seen"][word] & bit:
        return FRAGMENT, at, end, wire_end
    datagram["offsets_seen"][word] |= bit
    datagram["ip_bytes"] += packet["ip_bytes"]
    datagram["arrived_bytes"] += wire_end - at
    if offset == 0:
        datagram["layer"] = IP_PROTOCOL + protocol
    if not more:
        datagram["total_bytes"] = offset + wire_end - at
    if offset == datagram["head_bytes"]:
        while at < end and offset < HEAD_BYTES:
            heads[head_at + offset] = u8(data, at)
            at += 1
            offset += 1
        datagram["head_bytes"] = offset

    total_bytes = datagram["total_bytes"]
    if total_bytes < 0 or datagram["arrived_bytes"] < total_bytes:
        return FRAGMENT, at, end, wire_end
    packet["ip_bytes"], datagram["ip_bytes"] = datagram["ip_bytes"], 0
    return datagram["layer"], head_at, head_at + datagram["head_bytes"], head_at + total_bytes


@helper
def _holds(datagram: Record, packet: Record, identity: int) -> bool:
    return (
        (datagram["ip_bytes"] > 0)
        & (datagram["identity"] == identity)
        & (datagram["src_low"] == packet["src_low"])
        & (datagram["dst_low"] == packet["dst_low"])
        & (datagram["src_high"] == packet["src_high"])
        & (datagram["dst_high"] == packet["dst_high"])
        & (abs(packet["time_ns"] - datagram["time_ns"]) <= MAX_SILENCE_NS)
    )


@helper
def _claim(datagram: Record, packet: Record, identity: int) -> None:
    """Start the slot afresh unless it already holds this fragment's datagram."""
    same, datagram["time_ns"] = _holds(datagram, packet, identity), packet["time_ns"]
    if same:
        return
    datagram["identity"], datagram["ttl"] = identity, packet["ttl"]
    datagram["src_high"], datagram["src_low"] = packet["src_high"], packet["src_low"]
    datagram["dst_high"], datagram["dst_low"] = packet["dst_high"], packet["dst_low"]
    datagram["ip_bytes"] = datagram["arrived_bytes"] = datagram["head_bytes"] = 0
    datagram["total_bytes"] = -1
    datagram["layer"] = FRAGMENT
    for word in range(_OFFSET_WORDS):
        datagram["offsets_seen"][word] = 0
