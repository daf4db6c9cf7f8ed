"""Count what the path lost, from wherever the tap is.

Each lost TCP packet is retransmitted, and the retransmission passes the tap. So retransmissions are
counted, not holes: a hole that is never filled is a packet that the capture dropped. Left out are
reordered packets, spurious retransmissions, keep-alives and zero-window probes.
"""

import numpy as np

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import ARRIVAL, Record
from nettimer_py.flows.samples import (
    AFTER_HOLE,
    CAME_LATE,
    LOST,
    REPEATED,
    RETRANSMISSION,
    SENT,
    ZERO_WINDOW,
)
from nettimer_py.flows.state import UNMEASURED
from nettimer_py.flows.timing.counting import COUNTED, DUPLICATE, UNNUMBERED
from nettimer_py.flows.timing.segments import segment_count
from nettimer_py.runtime.kernels import inlined

_MOST_OVERTAKEN = 1024  # by IP ID; further apart, the IDs are taken to be random
_QUICKEST_REPAIR = 0.5  # of a round trip; a hole that fills sooner was reordering


@inlined
def count_segment(flow: Record, row: Record, packet: Record, end: int, sample: Record) -> None:
    sequence = flow.sequence
    loss = row.loss
    is_acked = flow.acks.seen and end <= flow.acks.acked
    loss.wire_packets += sample.segments
    if not sample.flags & RETRANSMISSION:
        sequence.high_tsval = packet.tsval
        sequence.high_ip_id = packet.ip_id
        sequence.high_ns = packet.time_ns
        if sample.flags & AFTER_HOLE:
            sequence.hole_ns = packet.time_ns
        # A lost tail leaves no hole. But what arrives is not the copy that left first.
        is_later_copy = packet.marks & ARRIVAL and not sample.flags & SENT and packet.tsval
        was_retransmitted = end <= sequence.retransmit_high
        if is_later_copy and was_retransmitted and not sample.flags & ZERO_WINDOW:
            loss.lost += sample.segments
            sample.flags |= LOST
    elif packet.payload_bytes <= 1 or sample.flags & ZERO_WINDOW:
        loss.wire_packets -= 1  # a keep-alive, or data sent into a zero window
    elif is_acked or (sample.flags & REPEATED and packet.marks & ARRIVAL):
        loss.spurious += sample.segments
    elif sample.flags & REPEATED or not _was_reordered(flow, packet):
        loss.lost += sample.segments
        sample.flags |= LOST


@inlined
def _was_reordered(flow: Record, packet: Record) -> bool:
    """Whether data that fills a hole was only late. Then its timestamp or IP ID is older than that
    of the highest data, where a retransmission's is newer."""
    sequence = flow.sequence
    if packet.tsval != sequence.high_tsval:
        return signed(np.int32(packet.tsval - sequence.high_tsval)) < 0
    younger = signed(np.int16(packet.ip_id - sequence.high_ip_id))
    if 0 < abs(younger) < _MOST_OVERTAKEN:
        return younger < 0
    half_rtt_ns = flow.delays.half_rtt_ns
    hole_age_ns = packet.time_ns - sequence.hole_ns
    return half_rtt_ns != UNMEASURED and hole_age_ns < _QUICKEST_REPAIR * half_rtt_ns


@inlined
def count_dsack(flow: Record, row: Record, packet: Record) -> None:
    """A SACK block below the ACK number reports data that arrived twice (RFC 2883)."""
    size = signed(np.int32(packet.sack_right - packet.sack_left))
    if size > 1 and np.int32(packet.sack_right - packet.ack) <= 0 and flow.sequence.has_data:
        row.loss.dsack_count += min(segment_count(flow, size), 0xFFFF)


@inlined
def count_datagram(flow: Record, row: Record, sample: Record, shown: int) -> None:
    """`shown` is what its counter showed. One that came late was counted when it was missed."""
    loss = row.loss
    is_late = sample.flags & CAME_LATE != 0 and loss.lost > 0
    loss.wire_packets += signed(sample.seq) + (not is_late and shown != DUPLICATE)
    loss.lost += signed(sample.seq) - is_late
    loss.counted += shown >= COUNTED
    loss.unnumbered += not (sample.flags & SENT or shown != UNNUMBERED or flow.ids.ip_id_counts)
