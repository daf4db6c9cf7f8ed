"""Tell a packet that the capture recorded twice from one that was sent twice.

Mirror ports, `-i any` and Wi-Fi retries repeat a packet microseconds later. Taken as a pair, the
two copies would read as a very fast link.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import ACK, ARRIVAL, DEPARTURE, RST, TCP, Record
from nettimer_py.flows.lookup import mix
from nettimer_py.flows.samples import STAMP_TICK_NS
from nettimer_py.runtime.kernels import inlined

RECENT_PACKETS = 1 << 14  # a copy that comes later than this many packets looks like a resend
# A sender gives each packet a new IP ID or TCP timestamp. Where it has either, a packet that is
# the same in all is a copy, even after a long wait in the queue of the capturing router.
_TOLD_APART_NS = 1_000_000_000
# Otherwise a sender may repeat itself. The window then errs towards losing samples.
_ALIKE_NS = 500_000
_OPENING_PACKETS = 10  # a flow that is recorded twice shows it before any packet could be resent


@inlined
def _is_news(packet: Record, flow: Record, back: Record) -> bool:
    """Data or an ACK beyond all before it is no copy. That spares most packets a slow look-up."""
    if packet.protocol != TCP or packet.marks & (ARRIVAL | DEPARTURE) or packet.tcp_flags & RST:
        return False
    if packet.payload_bytes:
        return flow.has_data and signed(np.int32(packet.seq - flow.seen_high)) >= 0
    is_ack = packet.tcp_flags & ACK and back.has_acks
    return is_ack != 0 and signed(np.int32(packet.ack - back.acked)) > 0


@inlined
def _is_recut(packet: Record, flow: Record, shown: Record) -> bool:
    """Data that was seen just now, in other pieces or under other headers: something between two
    capture points split, joined or rewrote it. A sender repeats itself only later, or on cue."""
    if not (packet.protocol == TCP and packet.payload_bytes > 1 and flow.has_data):
        return False
    start = flow.seen_high + signed(np.int32(packet.seq - flow.seen_high))
    is_seen = flow.missing_high <= start and start + signed(packet.payload_bytes) <= flow.seen_high
    if not is_seen or packet.marks & (ARRIVAL | DEPARTURE):
        return False
    older = signed(np.int32(flow.high_stamp - packet.tsval)) if packet.tsval else -1
    if 0 < older < _TOLD_APART_NS // STAMP_TICK_NS:
        return True
    if not shown.duplicates and shown.packets > _OPENING_PACKETS:
        return False
    # One repeated ACK may be a copy itself.
    is_cued = flow.duplicate_acks > 1 or flow.acked < flow.recover
    is_cued = flow.has_acks and (is_cued or flow.acked <= start < flow.reported)
    return (older == 0 or 0 <= packet.time_ns - flow.high_ns <= _ALIKE_NS) and not is_cued


@inlined
def is_duplicate(
    packet: Record, flow: Record, back: Record, shown: Record, row: int, recent: NDArray[np.void]
) -> bool:
    fingerprint = mix(mix(row, signed(0)), signed(packet.seq) << 32 | signed(packet.ack))
    fingerprint = mix(fingerprint, signed(packet.tsval) << 32 | signed(packet.sack_right))
    details = signed(packet.payload_bytes) << 32 | signed(packet.ip_id) << 16
    details |= signed(packet.tcp_flags) << 8 | signed(packet.marks & ARRIVAL)
    fingerprint = mix(fingerprint, details)
    told_apart = packet.ip_id != 0 or (packet.tsval != 0 and packet.payload_bytes > 0)
    # Offload can make the copies' checksums differ, so they are compared only where needed.
    if packet.protocol != TCP or not (told_apart or packet.payload_bytes):
        fingerprint = mix(fingerprint, signed(packet.head) << 16 | signed(packet.checksum))
    last = recent[fingerprint & (RECENT_PACKETS - 1)]
    is_news = _is_news(packet, flow, back)
    repeated = not is_news and last.fingerprint == fingerprint
    if repeated:
        window_ns = _TOLD_APART_NS if told_apart else _ALIKE_NS
        repeated = abs(packet.time_ns - last.time_ns) <= window_ns
    last.fingerprint, last.time_ns = fingerprint, packet.time_ns
    return repeated or (not is_news and _is_recut(packet, flow, shown))
