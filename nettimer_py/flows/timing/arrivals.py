"""Samples from data packets: their spacing where they were captured."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import ARRIVAL, Record
from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    LEAST_SIZE_PERCENT,
    MOST_SKEW,
    PAIR,
    REPEATED,
    RETRANSMISSION,
    SENT,
    SKIPS_IDS,
    STAMP_TICK_NS,
    STAMPED,
)
from nettimer_py.flows.state import NEVER, NOWHERE, UNMEASURED
from nettimer_py.flows.timing import flight
from nettimer_py.flows.timing.segments import segment_count
from nettimer_py.runtime.kernels import inlined

_MOST_SEGMENTS = 0xFFFF
_MOST_SKIPPED = 64  # by a counter between two datagrams; a larger step is taken to be random
_SURELY_COUNTS = 4  # steps of 1, with none but small steps between them


@inlined
def segment_sample(
    flow: Record,
    packet: Record,
    start: int,
    sample: Record,
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    """Describe a TCP data packet: its size on the wire, its order, and when it was sent."""
    payload = signed(packet.payload_bytes)
    end = start + payload
    segments = segment_count(flow, payload)
    sample.segments = min(segments, _MOST_SEGMENTS)
    sample.ip_bytes = payload + segments * flow.sizes.header_bytes
    sample.seq, sample.sent_ns = end, NEVER
    sample.flags = place_in_sequence(flow, start, end)
    if packet.marks & ARRIVAL:
        if not sample.flags & RETRANSMISSION:
            place = flight.find_segment(flow, end, pool, counters)
            if place != NOWHERE and _same_copy(pool[place].tsval, packet.tsval, segments):
                sample.sent_ns = pool[place].sent_ns
                sample.flags |= SENT
    elif packet.tsval:
        if flow.delays.tsval_ns == NEVER:
            flow.delays.tsval_ns = packet.time_ns
        else:
            flow.delays.tsval_ns += (
                signed(np.int32(packet.tsval - flow.delays.tsval)) * STAMP_TICK_NS
            )
        flow.delays.tsval = packet.tsval
        sample.sent_ns = flow.delays.tsval_ns
        sample.flags |= STAMPED


@inlined
def _same_copy(sent_tsval: int, arrived_tsval: int, segments: int) -> bool:
    """A retransmission has a later TCP timestamp. GRO may keep that of another of its parts."""
    return sent_tsval == arrived_tsval or sent_tsval == 0 or arrived_tsval == 0 or segments > 1


@inlined
def place_in_sequence(flow: Record, start: int, end: int) -> int:
    """Note that this data has passed, and return the flags that say in what order."""
    if not flow.sequence.has_data and not flow.handshake.has_syn:
        flow.sequence.seen_high = start
    flow.sequence.has_data = True
    high = flow.sequence.seen_high
    flow.sequence.seen_high = max(high, end)
    if start == high:
        return ADJACENT
    if start > high:
        if flow.sequence.hole_start == flow.sequence.hole_end:
            flow.sequence.hole_start, flow.sequence.hole_end = high, start
        flow.sequence.missing_high = start
        return AFTER_HOLE
    if start < flow.sequence.hole_end and end > flow.sequence.hole_start:
        flow.sequence.hole_start = flow.sequence.hole_end
    return RETRANSMISSION | REPEATED if start >= flow.sequence.missing_high else RETRANSMISSION


@inlined
def datagram_sample(
    flow: Record, packet: Record, sample: Record, pool: NDArray[np.void], counters: Record
) -> None:
    """Describe a UDP packet. Where it counts in its first bytes, as RTP does, a skip is a loss.

    A skip in the IP ID may be one. But some hosts count all their packets there together.
    """
    step = (signed(packet.ip_id) - signed(flow.ids.ip_id)) & 0xFFFF
    rises = 0 < step <= _MOST_SKIPPED
    sample.flags = 0 if flow.ids.ip_id_counts and step != 1 else ADJACENT
    sample.flags |= SKIPS_IDS * (flow.ids.ip_id_rises and rises and step > 1)
    flow.ids.ip_id_varies |= step != 0 and flow.ids.ip_id != 0
    flow.ids.ip_id, flow.ids.ip_id_counts, flow.ids.ip_id_rises = packet.ip_id, step == 1, rises
    step = (signed(packet.head) - signed(flow.ids.counter)) & 0xFFFF
    rises, flow.ids.counter, sample.seq = 0 < step <= _MOST_SKIPPED, packet.head & 0xFFFF, 0
    if rises and step > 1 and flow.ids.counter_run == _SURELY_COUNTS:
        sample.flags, sample.seq = AFTER_HOLE, step - 1
    flow.ids.counter_run = min(flow.ids.counter_run + (step == 1), _SURELY_COUNTS) if rises else 0
    sample.flight_bytes = sample.window_bytes = sample.waited_ns = -1
    sample.segments, sample.ip_bytes, sample.sent_ns = 1, packet.ip_bytes, NEVER
    if packet.marks & ARRIVAL:
        in_flight = flow.in_flight.length
        place = flight.find_datagram(flow, packet, pool, counters)
        if place != NOWHERE:
            # Those sent before the receiver's capture began were not lost.
            sample.seq = (
                in_flight - flow.in_flight.length if flow.delays.min_one_way_ns != UNMEASURED else 0
            )
            sample.flags |= AFTER_HOLE * (sample.seq > 0)
            sample.sent_ns = pool[place].sent_ns
            sample.flags |= SENT
            flight.pop(flow, pool, counters)
            drift_ns = int(MOST_SKEW * packet.time_ns)
            trip_ns = packet.time_ns - sample.sent_ns
            flow.delays.min_one_way_ns = min(flow.delays.min_one_way_ns, trip_ns - drift_ns)
            sample.waited_ns = trip_ns - drift_ns - flow.delays.min_one_way_ns


@inlined
def pair_with_previous(row: Record, packet: Record, sample: Record, counters: Record) -> None:
    """Time a described data packet against the one before it in its row."""
    now = packet.time_ns
    segment_bytes = signed(sample.ip_bytes)
    if sample.segments > 1:
        segment_bytes //= signed(sample.segments)
    flags = signed(sample.flags)
    sample.time_ns, sample.frame = now, packet.frame
    sample.gap_ns, sample.sent_gap_ns, sample.frames_back = 0, -1, 0
    is_timed = counters.break_ns <= row.previous.time_ns <= now
    if flags & ADJACENT and is_timed and not row.previous.was_retransmission:
        sample.gap_ns = now - row.previous.time_ns
        sample.frames_back = abs(np.int32(packet.frame - row.previous.frame))
        if sample.segments > 1 or 100 * segment_bytes >= (
            LEAST_SIZE_PERCENT * row.previous.segment_bytes
        ):
            flags |= PAIR
        if (
            flags & SENT
            and row.previous.sent_ns != NEVER
            and sample.sent_ns >= row.previous.sent_ns
        ):
            sample.sent_gap_ns = sample.sent_ns - row.previous.sent_ns
    else:
        flags &= ~ADJACENT
    sample.flags = flags
    # A retransmission, or a packet after a hole, crossed the link like any other.
    sample.link_gap_ns = now - row.previous.time_ns if is_timed else -1
    sample.link_sent_gap_ns, sample.before_bytes = sample.sent_gap_ns, row.previous.ip_bytes
    sample.others_bytes, row.previous.time_ns, row.previous.ip_bytes = 0, now, sample.ip_bytes
    row.previous.was_retransmission = flags & RETRANSMISSION != 0
    row.previous.sent_ns = sample.sent_ns if flags & SENT else NEVER
    row.previous.frame, row.previous.segment_bytes = packet.frame, segment_bytes
    if row.totals.first_data_ns == NEVER:
        row.totals.first_data_ns = now
    elif not flags & REPEATED:
        row.totals.new_bytes += sample.ip_bytes
        row.totals.last_new_ns = now
