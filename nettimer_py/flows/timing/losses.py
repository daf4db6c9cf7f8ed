"""Count what the path lost, from wherever the tap is.

Each lost TCP packet is retransmitted, and the retransmission passes the tap. So retransmissions are
counted, not holes: a hole that is never filled is a packet that the capture dropped. Left out are
reordered packets, spurious retransmissions, keep-alives and zero-window probes.
"""

import numpy as np

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import ARRIVAL, Record
from nettimer_py.flows.samples import AFTER_HOLE, LOST, REPEATED, RETRANSMISSION, SENT, ZERO_WINDOW
from nettimer_py.flows.state import UNMEASURED
from nettimer_py.flows.timing.segments import segment_count
from nettimer_py.runtime.kernels import inlined

_MOST_OVERTAKEN = 1024  # by IP ID; further apart, the IDs are taken to be random
_QUICKEST_REPAIR = 0.5  # of a round trip; a hole that fills sooner was reordering


@inlined
def count_segment(flow: Record, row: Record, packet: Record, end: int, sample: Record) -> None:
    row.loss.wire_packets += sample.segments
    if not sample.flags & RETRANSMISSION:
        flow.sequence.high_tsval, flow.sequence.high_ip_id, flow.sequence.high_ns = (
            packet.tsval,
            packet.ip_id,
            packet.time_ns,
        )
        if sample.flags & AFTER_HOLE:
            flow.sequence.hole_ns = packet.time_ns
        # A lost tail leaves no hole. But what arrives is not the copy that left first.
        is_later_copy = packet.marks & ARRIVAL and not sample.flags & SENT and packet.tsval
        if (
            is_later_copy
            and end <= flow.sequence.retransmit_high
            and not sample.flags & ZERO_WINDOW
        ):
            row.loss.lost += sample.segments
            sample.flags |= LOST
    elif packet.payload_bytes <= 1 or sample.flags & ZERO_WINDOW:
        row.loss.wire_packets -= 1  # a keep-alive, or data sent into a zero window
    elif (flow.acks.seen and end <= flow.acks.acked) or (
        sample.flags & REPEATED and packet.marks & ARRIVAL
    ):
        row.loss.spurious += sample.segments
    elif sample.flags & REPEATED or not _was_reordered(flow, packet):
        row.loss.lost += sample.segments
        sample.flags |= LOST


@inlined
def _was_reordered(flow: Record, packet: Record) -> bool:
    """Whether data that fills a hole was only late. Then its timestamp or IP ID is older than that
    of the highest data, where a retransmission's is newer."""
    if packet.tsval != flow.sequence.high_tsval:
        return signed(np.int32(packet.tsval - flow.sequence.high_tsval)) < 0
    younger = signed(np.int16(packet.ip_id - flow.sequence.high_ip_id))
    if 0 < abs(younger) < _MOST_OVERTAKEN:
        return younger < 0
    return (
        flow.delays.half_rtt_ns != UNMEASURED
        and packet.time_ns - flow.sequence.hole_ns < _QUICKEST_REPAIR * flow.delays.half_rtt_ns
    )


@inlined
def count_dsack(flow: Record, row: Record, packet: Record) -> None:
    """A SACK block below the ACK number reports data that arrived twice (RFC 2883)."""
    size = signed(np.int32(packet.sack_right - packet.sack_left))
    if size > 1 and np.int32(packet.sack_right - packet.ack) <= 0 and flow.sequence.has_data:
        row.loss.dsack_count += min(segment_count(flow, size), 0xFFFF)


@inlined
def count_datagram(flow: Record, row: Record, sample: Record) -> None:
    row.loss.wire_packets += 1 + sample.seq
    row.loss.lost += sample.seq
    row.loss.unnumbered += not (
        sample.flags & SENT or flow.ids.counter_run or flow.ids.ip_id_counts
    )
