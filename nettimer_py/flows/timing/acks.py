"""Samples from ACKs: their spacing stands in for that of the data at the far end.

An ACK is timed against the one before it and sized by the data that it newly reports, with a
header for each segment. That holds only if each of the two was sent at once for the last packet
it reports, and no other data came between.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import FIN, SYN, Record
from nettimer_py.flows.samples import ADJACENT, FROM_ACK, PAIR, SACKED, SENT, SHORTEST_ACK_TIMER_NS
from nettimer_py.flows.state import NEVER, NOWHERE
from nettimer_py.flows.timing import flight
from nettimer_py.flows.timing.segments import segment_count, unwrap, usual_mss
from nettimer_py.runtime.kernels import inlined

_LARGEST_ADVANCE = 1 << 30  # TCP's largest window: a longer jump is not of this connection
_LARGEST_SAMPLE_BYTES = 1 << 24


@inlined
def ack_sample(
    flow: Record,
    back: Record,
    row: Record,
    packet: Record,
    sample: Record,
    pool: NDArray[np.void],
    counters: Record,
) -> bool:
    """Follow an ACK that `back` sent for the data of `flow`. True if it filled in the sample."""
    acks = flow.acks
    ack = unwrap(flow, signed(packet.ack))
    if not acks.seen or abs(ack - acks.acked) > _LARGEST_ADVANCE:
        acks.seen = True
        acks.acked = acks.reported = ack
        return False
    if packet.payload_bytes and ack == acks.acked == acks.reported:
        if packet.sack_right == packet.sack_left:  # as most data: it reports nothing new
            return False
    if not flow.sequence.has_data:
        flow.sequence.anchor = ack
        flow.sizes.header_bytes = packet.ip_bytes - packet.payload_bytes
        flow.sizes.mss = usual_mss(flow, back, packet)
    before = acks.acked
    reported = acks.reported
    _count_delivery(flow, row, ack, packet.time_ns)

    start = reported
    end = ack
    flags = FROM_ACK
    if packet.sack_right != packet.sack_left:
        acks.has_sack = True
        right = unwrap(flow, signed(packet.sack_right))
        if ack < right < ack + _LARGEST_ADVANCE:
            start = max(reported, unwrap(flow, signed(packet.sack_left)))
            end = right
            flags = FROM_ACK | SACKED
    if end <= start:
        if packet.payload_bytes == 0:
            acks.dupacks += 1
        if ack > before or acks.dupacks > 1:  # one repeat may be a window update
            acks.time_ns = NEVER
        return False
    acks.reported = end
    if flags & SACKED:
        in_order = start == reported and ack == before
    else:
        in_order = before == reported and (acks.has_sack or before >= acks.recover)
        in_order &= acks.dupacks <= 1
    acks.dupacks = 0
    if end - start <= 1 or packet.tcp_flags & SYN:  # a SYN or FIN takes up one number
        acks.time_ns = NEVER
        return False
    payload = min(end - start, _LARGEST_SAMPLE_BYTES)
    _describe(flow, packet, payload, end, sample)
    _pair(flow, packet, payload, in_order, flags, sample, pool, counters)
    finish_ack_sample(flow, sample)
    if sample.flags & SENT:
        back.delays.half_rtt_ns = min(back.delays.half_rtt_ns, sample.time_ns - sample.sent_ns)
    return True


@inlined
def finish_ack_sample(flow: Record, sample: Record) -> None:
    """Until other flows are found on its link, the link's pair is the flow's own."""
    sample.link_gap_ns = sample.gap_ns if sample.flags & ADJACENT else -1
    sample.link_sent_gap_ns = sample.sent_gap_ns
    sample.before_bytes = flow.acks.ip_bytes
    sample.others_bytes = sample.others_lost = 0
    flow.acks.ip_bytes = sample.ip_bytes
    sample.flight_bytes = sample.window_bytes = sample.waited_ns = -1


@inlined
def _count_delivery(flow: Record, row: Record, ack: int, now: int) -> None:
    """Count the bytes that a cumulative ACK newly covers. An ACK beyond a hole shows that the data
    arrived, and only the capture missed it."""
    sequence = flow.sequence
    totals = row.totals
    advance = ack - flow.acks.acked
    if advance <= 0:
        return
    flow.acks.acked = ack
    if sequence.hole_start != sequence.hole_end and ack >= sequence.hole_end:
        totals.unseen += 1
        sequence.unseen_start = sequence.hole_start
        sequence.unseen_bytes = sequence.hole_end - sequence.hole_start
        sequence.hole_start = sequence.hole_end
    if totals.first_ack_ns == NEVER:
        if advance > 1:
            totals.first_ack_ns = now
    elif advance > 1:
        totals.acked_bytes += advance + segment_count(flow, advance) * flow.sizes.header_bytes
        totals.last_acked_ns = now


@inlined
def _describe(flow: Record, packet: Record, payload: int, end: int, sample: Record) -> None:
    segments = segment_count(flow, payload)
    sample.time_ns = packet.time_ns
    sample.frame = packet.frame
    sample.segments = min(segments, 0xFFFF)
    sample.seq = end
    sample.ip_bytes = payload + segments * flow.sizes.header_bytes
    sample.gap_ns = 0
    sample.sent_gap_ns = -1
    sample.frames_back = 0
    sample.sent_ns = NEVER


@inlined
def _pair(
    flow: Record,
    packet: Record,
    payload: int,
    in_order: bool,
    flags: int,
    sample: Record,
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    """Time an ACK against the one before, unless the delayed-ACK timer or the application held
    either back."""
    acks = flow.acks
    now = packet.time_ns
    end = acks.reported
    place = flight.find_segment(flow, end, pool, counters)
    alone = True  # no later packet was on its way to make the receiver answer at once
    if place != NOWHERE:
        sent = pool[place]
        if end > flow.sequence.retransmit_high and counters.break_ns <= sent.sent_ns <= now:
            sample.sent_ns = sent.sent_ns
            flags |= SENT
        if sent.end > end:
            alone = False
        elif sent.next != NOWHERE:
            alone = pool[sent.next].sent_ns - sent.sent_ns >= SHORTEST_ACK_TIMER_NS
    waited = flags & SENT and now - sample.sent_ns >= SHORTEST_ACK_TIMER_NS
    # On a link so slow that every ACK waits for the timer, their spacing is true again.
    timed_out = alone and waited and sample.segments == 1 and acks.segments > 1
    timed_out &= now - acks.time_ns >= SHORTEST_ACK_TIMER_NS
    acks.segments = sample.segments
    # An ACK that rides on data or a FIN waited for the application.
    prompt = not timed_out and packet.payload_bytes == 0 and not packet.tcp_flags & FIN
    if in_order and prompt and counters.break_ns <= acks.time_ns <= now:
        flags |= ADJACENT
        if sample.segments > 1 or payload >= min(flow.sizes.mss, flow.sizes.last_payload):
            flags |= PAIR
        sample.gap_ns = now - acks.time_ns
        sample.frames_back = abs(np.int32(packet.frame - acks.frame))
        if flags & SENT and acks.sent_ns != NEVER:
            sample.sent_gap_ns = sample.sent_ns - acks.sent_ns
    sample.flags = flags
    acks.time_ns = now if prompt and (in_order or flags & SACKED) else NEVER
    acks.sent_ns = sample.sent_ns
    acks.frame = packet.frame
