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

RECENT_PACKETS = 1 << 14  # a copy that comes more packets later reads as a retransmission
# One more place holds the newest TCP packet until the next comes. Meanwhile, its real place is
# prefetched.
RECENT_PLACES = RECENT_PACKETS + 1
# A sender gives each packet a new IP ID or TCP timestamp. Where it has either, a packet that is
# the same in all is a copy, even after a long wait in the queue of the capturing router.
_LATEST_COPY_NS = 1_000_000_000
# Without either, a retransmission looks the same. This limit errs towards losing samples.
_LATEST_PLAIN_COPY_NS = 500_000
_FAR_BYTES = 1 << 24  # beyond any one packet's jump; a firewall adds a random number to them all
_IP_ID_WRAP_NS = 7_000_000  # 65,536 full packets at 100 Gb/s
_MOST_PIECES = 64  # of a large send, each of which takes an IP ID
_OPENING_PACKETS = 14  # a flow that is recorded twice shows it with its first window


@inlined
def _advances(packet: Record, flow: Record, back: Record) -> bool:
    """Data or an ACK that goes beyond all before it is no copy. That spares most packets the
    look-up, which waits for memory."""
    if packet.marks & (ARRIVAL | DEPARTURE) or packet.tcp_flags & RST:
        return False
    if packet.payload_bytes:
        ahead_bytes = signed(np.int32(packet.seq - flow.sequence.seen_high))
        return flow.sequence.has_data and 0 <= ahead_bytes < _FAR_BYTES
    is_ack = packet.tcp_flags & ACK and back.acks.seen
    return is_ack != 0 and 0 < signed(np.int32(packet.ack - back.acks.acked)) < _FAR_BYTES


@inlined
def _is_resegmented(packet: Record, flow: Record, row: Record) -> bool:
    """Whether this data was seen just now, in other pieces or under other headers: something
    between two capture points split, joined or rewrote it. A real retransmission comes later, or
    after duplicate ACKs or a SACK asked for it."""
    sequence = flow.sequence
    acks = flow.acks
    if not (packet.payload_bytes > 1 and sequence.has_data):
        return False
    start = sequence.seen_high + signed(np.int32(packet.seq - sequence.seen_high))
    # A joined packet has its first piece's time.
    is_seen = sequence.missing_high <= start < sequence.seen_high
    if not is_seen or packet.marks & (ARRIVAL | DEPARTURE):
        return False
    older = signed(np.int32(sequence.high_tsval - packet.tsval)) if packet.tsval else -1
    if 0 < older < _LATEST_COPY_NS // STAMP_TICK_NS:
        return True
    if not (row.totals.duplicates or flow.handshake.has_syn_copy):
        is_younger = 0 < signed(np.int16(packet.ip_id - sequence.high_ip_id)) <= _MOST_PIECES
        if is_younger or row.totals.packets > _OPENING_PACKETS:
            return False
    # One repeated ACK may be a copy itself.
    is_requested = start <= acks.acked and (acks.dupacks > 1 or acks.acked < acks.recover)
    is_requested = acks.seen and (is_requested or acks.acked <= start < acks.reported)
    is_recent = older == 0 or 0 <= packet.time_ns - sequence.high_ns <= _LATEST_PLAIN_COPY_NS
    return is_recent and not is_requested


@inlined
def is_duplicate(
    packet: Record,
    flow: Record,
    back: Record,
    row: Record,
    flow_number: int,
    recent: NDArray[np.void],
) -> bool:
    """Whether the capture has recorded this packet before. `recent` is a hash table of the latest
    packets by their fingerprints, which this one joins."""
    ids = flow.ids
    if packet.protocol != TCP:
        return _is_duplicate_datagram(packet, flow, flow_number, recent)
    if is_second_syn(packet, flow):
        flow.handshake.has_syn_copy = True
        return True
    ids.ip_id_varies |= packet.ip_id != ids.ip_id and (ids.ip_id != 0 or flow.handshake.has_syn)
    ids.ip_id = packet.ip_id
    fingerprint = _fingerprint_of(packet, flow, flow_number)
    newest = recent[RECENT_PACKETS]
    copy_record(recent[newest.fingerprint & (RECENT_PACKETS - 1)], newest)
    prefetch(recent, fingerprint & (RECENT_PACKETS - 1))
    last = recent[fingerprint & (RECENT_PACKETS - 1)]
    advances = _advances(packet, flow, back)
    repeated = not advances and last.fingerprint == fingerprint
    if repeated:
        apart_ns = abs(packet.time_ns - last.time_ns)
        latest_ns = _LATEST_COPY_NS if _has_id_or_tsval(packet) else _LATEST_PLAIN_COPY_NS
        repeated = apart_ns <= latest_ns
        repeated &= not _has_unique_ip_id(packet, flow) or _is_same_segment(packet, last, apart_ns)
    newest.fingerprint = fingerprint
    newest.time_ns = packet.time_ns
    newest.seq = packet.seq
    newest.ack = packet.ack
    return repeated or (not advances and _is_resegmented(packet, flow, row))


@inlined
def _is_duplicate_datagram(
    packet: Record, flow: Record, flow_number: int, recent: NDArray[np.void]
) -> bool:
    """Of a datagram that a router recorded coming in and going out, the second copy is kept. Only
    that has passed the router's queue, and no ACKs show what became of the first."""
    is_alone = not packet.marks & (ARRIVAL | DEPARTURE)
    if packet.ttl > flow.ids.forwarded_ttl > 0:
        if packet.time_ns - flow.sequence.high_ns <= _LATEST_COPY_NS:
            return True
        flow.ids.forwarded_ttl = 0
    fingerprint = _fingerprint_of(packet, flow, flow_number)
    last = recent[fingerprint & (RECENT_PACKETS - 1)]
    apart_ns = abs(packet.time_ns - last.time_ns)
    is_alike = last.fingerprint == fingerprint and apart_ns <= _LATEST_COPY_NS
    if is_alone:
        flow.sequence.high_ns = packet.time_ns
        if is_alike and packet.ttl < last.ack & 0xFF:
            flow.ids.forwarded_ttl = packet.ttl
            last.fingerprint = 0
            return True
    if last.seq == packet.checksum:
        is_alike &= packet.ip_id > _MOST_PIECES or apart_ns <= _LATEST_PLAIN_COPY_NS
    else:  # offload can make the copies' checksums differ
        is_alike &= _has_unique_ip_id(packet, flow) and apart_ns < _IP_ID_WRAP_NS
    is_alike &= last.ack >> 8 == packet.payload_bytes
    last.fingerprint = fingerprint
    last.time_ns = packet.time_ns
    last.seq = packet.checksum
    last.ack = packet.payload_bytes << 8 | packet.ttl
    return is_alike


@inlined
def _has_unique_ip_id(packet: Record, flow: Record) -> bool:
    """Whether the IP ID alone identifies the packet, whatever a firewall rewrote. Low IDs do not in
    UDP, where the datagrams of each large send (GSO) may count from 0."""
    return flow.ids.ip_id_varies and packet.ip_id > (0 if packet.protocol == TCP else _MOST_PIECES)


@inlined
def _has_id_or_tsval(packet: Record) -> bool:
    return packet.ip_id != 0 or (packet.tsval != 0 and packet.payload_bytes > 0)


@inlined
def _fingerprint_of(packet: Record, flow: Record, flow_number: int) -> int:
    fingerprint = mix(flow_number, signed(0))
    details = signed(packet.ip_id) << 16 | signed(packet.marks & ARRIVAL)
    if packet.protocol != TCP:
        fingerprint = mix(fingerprint, signed(packet.head) << 32 | signed(packet.tsecr))
        if not packet.tsecr:  # with a digest, a large send matches its first piece
            details |= signed(packet.payload_bytes) << 32
            if not _has_unique_ip_id(packet, flow):
                fingerprint = mix(fingerprint, signed(packet.checksum))
        return mix(fingerprint, details)
    details |= signed(packet.payload_bytes) << 32 | signed(packet.tcp_flags) << 8
    fingerprint = mix(fingerprint, details)
    if not _has_unique_ip_id(packet, flow):
        fingerprint = mix(fingerprint, signed(packet.seq) << 32 | signed(packet.ack))
        fingerprint = mix(fingerprint, signed(packet.tsval) << 32 | signed(packet.sack_right))
    # Offload can make the copies' checksums differ, so they are compared only where needed.
    if not (_has_id_or_tsval(packet) or packet.payload_bytes):
        fingerprint = mix(fingerprint, signed(packet.head) << 16 | signed(packet.checksum))
    return fingerprint


@inlined
def is_second_syn(packet: Record, flow: Record) -> bool:
    """A copy of the flow's SYN. It may have another initial number, from a firewall."""
    handshake = flow.handshake
    if not packet.tcp_flags & SYN or not handshake.has_syn or packet.marks & (ARRIVAL | DEPARTURE):
        return False
    is_retransmission = packet.seq == handshake.initial_seq and packet.ip_id != flow.ids.ip_id
    is_recent = 0 <= packet.time_ns - handshake.syn_ns < _IP_ID_WRAP_NS
    return is_recent and not (is_retransmission or handshake.has_fin)


@inlined
def _is_same_segment(packet: Record, last: Record, apart_ns: int) -> bool:
    """Whether its sequence and ACK numbers are the same; or were shifted far, as by a firewall, too
    soon for the IP ID to have wrapped."""
    seq_moved = abs(signed(np.int32(packet.seq - last.seq)))
    ack_moved = abs(signed(np.int32(packet.ack - last.ack)))
    moved = max(seq_moved, ack_moved)
    return moved == 0 or (moved >= _FAR_BYTES and apart_ns < _IP_ID_WRAP_NS)
