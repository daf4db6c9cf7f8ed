"""Tell a packet that the capture recorded twice from one that was sent twice.

Mirror ports, `-i any` and Wi-Fi retries repeat a packet microseconds later. Taken as a pair, the
two copies would read as a very fast link.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import copy_record, prefetch, signed
from nettimer_py.capture.packets import ACK, ARRIVAL, DEPARTURE, RST, SYN, TCP, Record
from nettimer_py.flows.lookup import mix
from nettimer_py.flows.samples import STAMP_TICK_NS
from nettimer_py.runtime.kernels import inlined

RECENT_PACKETS = 1 << 14  # a copy that comes later than this many packets looks like a resend
# One more place holds the newest TCP packet until the next comes. Its own is fetched meanwhile.
RECENT_PLACES = RECENT_PACKETS + 1
# A sender gives each packet a new IP ID or TCP timestamp. Where it has either, a packet that is
# the same in all is a copy, even after a long wait in the queue of the capturing router.
_TOLD_APART_NS = 1_000_000_000
# Otherwise a sender may repeat itself. The window then errs towards losing samples.
_ALIKE_NS = 500_000
_FAR_BYTES = 1 << 24  # beyond any one packet's jump; a firewall adds a random number to them all
_ID_ROUND_NS = 7_000_000  # 65,536 full packets at 100 Gb/s
_MOST_PIECES = 64  # of a large send, each of which takes an IP ID
_OPENING_PACKETS = 14  # a flow that is recorded twice shows it with its first window


@inlined
def _is_news(packet: Record, flow: Record, back: Record) -> bool:
    """Data or an ACK just beyond all before it is no copy. That spares most a slow look-up."""
    if packet.marks & (ARRIVAL | DEPARTURE) or packet.tcp_flags & RST:
        return False
    if packet.payload_bytes:
        return (
            flow.sequence.has_data
            and 0 <= signed(np.int32(packet.seq - flow.sequence.seen_high)) < _FAR_BYTES
        )
    is_ack = packet.tcp_flags & ACK and back.acks.seen
    return is_ack != 0 and 0 < signed(np.int32(packet.ack - back.acks.acked)) < _FAR_BYTES


@inlined
def _is_recut(packet: Record, flow: Record, shown: Record) -> bool:
    """Data that was seen just now, in other pieces or under other headers: something between two
    capture points split, joined or rewrote it. A sender repeats itself only later, or on cue."""
    if not (packet.payload_bytes > 1 and flow.sequence.has_data):
        return False
    start = flow.sequence.seen_high + signed(np.int32(packet.seq - flow.sequence.seen_high))
    is_seen = (
        flow.sequence.missing_high <= start < flow.sequence.seen_high
    )  # a joined one has its first piece's time
    if not is_seen or packet.marks & (ARRIVAL | DEPARTURE):
        return False
    older = signed(np.int32(flow.sequence.high_tsval - packet.tsval)) if packet.tsval else -1
    if 0 < older < _TOLD_APART_NS // STAMP_TICK_NS:
        return True
    if not (shown.totals.duplicates or flow.handshake.has_syn_copy):
        is_younger = 0 < signed(np.int16(packet.ip_id - flow.sequence.high_ip_id)) <= _MOST_PIECES
        if is_younger or shown.totals.packets > _OPENING_PACKETS:
            return False
    # One repeated ACK may be a copy itself.
    is_cued = start <= flow.acks.acked and (
        flow.acks.dupacks > 1 or flow.acks.acked < flow.acks.recover
    )
    is_cued = flow.acks.seen and (is_cued or flow.acks.acked <= start < flow.acks.reported)
    return (older == 0 or 0 <= packet.time_ns - flow.sequence.high_ns <= _ALIKE_NS) and not is_cued


@inlined
def is_duplicate(
    packet: Record, flow: Record, back: Record, shown: Record, row: int, recent: NDArray[np.void]
) -> bool:
    if packet.protocol != TCP:
        return _is_spare_datagram(packet, flow, row, recent)
    if is_second_syn(packet, flow):
        flow.handshake.has_syn_copy = True
        return True
    flow.ids.ip_id_varies |= packet.ip_id != flow.ids.ip_id and (
        flow.ids.ip_id != 0 or flow.handshake.has_syn
    )
    flow.ids.ip_id = packet.ip_id
    fingerprint, newest = _fingerprint_of(packet, flow, row), recent[RECENT_PACKETS]
    copy_record(recent[newest.fingerprint & (RECENT_PACKETS - 1)], newest)
    prefetch(recent, fingerprint & (RECENT_PACKETS - 1))
    last = recent[fingerprint & (RECENT_PACKETS - 1)]
    is_news = _is_news(packet, flow, back)
    repeated = not is_news and last.fingerprint == fingerprint
    if repeated:
        apart_ns = abs(packet.time_ns - last.time_ns)
        repeated = apart_ns <= (_TOLD_APART_NS if _is_told_apart(packet) else _ALIKE_NS)
        repeated &= not _is_named_by_id(packet, flow) or _is_same_segment(packet, last, apart_ns)
    newest.fingerprint, newest.time_ns = fingerprint, packet.time_ns
    newest.seq, newest.ack = packet.seq, packet.ack
    return repeated or (not is_news and _is_recut(packet, flow, shown))


@inlined
def _is_spare_datagram(packet: Record, flow: Record, row: int, recent: NDArray[np.void]) -> bool:
    """Of a datagram that a router recorded coming in and going out, the second is timed. Only that
    is past the router's queue, and no ACKs tell what became of the first."""
    is_alone = not packet.marks & (ARRIVAL | DEPARTURE)
    if packet.ttl > flow.ids.forwarded_ttl > 0:
        if packet.time_ns - flow.sequence.high_ns <= _TOLD_APART_NS:
            return True
        flow.ids.forwarded_ttl = 0
    fingerprint = _fingerprint_of(packet, flow, row)
    last = recent[fingerprint & (RECENT_PACKETS - 1)]
    apart_ns = abs(packet.time_ns - last.time_ns)
    is_alike = last.fingerprint == fingerprint and apart_ns <= _TOLD_APART_NS
    if is_alone:
        flow.sequence.high_ns = packet.time_ns
        if is_alike and packet.ttl < last.ack & 0xFF:
            flow.ids.forwarded_ttl, last.fingerprint = packet.ttl, 0
            return True
    if last.seq == packet.checksum:
        is_alike &= packet.ip_id > _MOST_PIECES or apart_ns <= _ALIKE_NS
    else:  # offload can make the copies' checksums differ
        is_alike &= _is_named_by_id(packet, flow) and apart_ns < _ID_ROUND_NS
    is_alike &= last.ack >> 8 == packet.payload_bytes
    last.fingerprint, last.time_ns = fingerprint, packet.time_ns
    last.seq, last.ack = packet.checksum, packet.payload_bytes << 8 | packet.ttl
    return is_alike


@inlined
def _is_named_by_id(packet: Record, flow: Record) -> bool:
    """Where each packet has an IP ID of its own, that names it, whatever a firewall rewrote.
    The datagrams of each large send may count theirs from 0."""
    return flow.ids.ip_id_varies and packet.ip_id > (0 if packet.protocol == TCP else _MOST_PIECES)


@inlined
def _is_told_apart(packet: Record) -> bool:
    return packet.ip_id != 0 or (packet.tsval != 0 and packet.payload_bytes > 0)


@inlined
def _fingerprint_of(packet: Record, flow: Record, row: int) -> int:
    fingerprint = mix(row, signed(0))
    details = signed(packet.ip_id) << 16 | signed(packet.marks & ARRIVAL)
    if packet.protocol != TCP:
        fingerprint = mix(fingerprint, signed(packet.head) << 32 | signed(packet.tsecr))
        if not packet.tsecr:  # with a digest, a large send matches its first piece
            details |= signed(packet.payload_bytes) << 32
            if not _is_named_by_id(packet, flow):
                fingerprint = mix(fingerprint, signed(packet.checksum))
        return mix(fingerprint, details)
    details |= signed(packet.payload_bytes) << 32 | signed(packet.tcp_flags) << 8
    fingerprint = mix(fingerprint, details)
    if not _is_named_by_id(packet, flow):
        fingerprint = mix(fingerprint, signed(packet.seq) << 32 | signed(packet.ack))
        fingerprint = mix(fingerprint, signed(packet.tsval) << 32 | signed(packet.sack_right))
    # Offload can make the copies' checksums differ, so they are compared only where needed.
    if not (_is_told_apart(packet) or packet.payload_bytes):
        fingerprint = mix(fingerprint, signed(packet.head) << 16 | signed(packet.checksum))
    return fingerprint


@inlined
def is_second_syn(packet: Record, flow: Record) -> bool:
    """A copy of the flow's SYN. It may have another initial number, from a firewall."""
    if (
        not packet.tcp_flags & SYN
        or not flow.handshake.has_syn
        or packet.marks & (ARRIVAL | DEPARTURE)
    ):
        return False
    is_resent = packet.seq == flow.handshake.initial_seq and packet.ip_id != flow.ids.ip_id
    return 0 <= packet.time_ns - flow.handshake.syn_ns < _ID_ROUND_NS and not (
        is_resent or flow.handshake.has_fin
    )


@inlined
def _is_same_segment(packet: Record, last: Record, apart_ns: int) -> bool:
    """Its numbers are the same, or were moved far, sooner than the IP ID could come round."""
    moved = (
        abs(signed(np.int32(packet.seq - last.seq))),
        abs(signed(np.int32(packet.ack - last.ack))),
    )
    return max(moved) == 0 or (max(moved) >= _FAR_BYTES and apart_ns < _ID_ROUND_NS)
