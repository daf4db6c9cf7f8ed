"""What a TCP sender knew when it sent a packet: which ACK it had heard last.

That gives its bytes in flight, the window that bound it, and the round trip on its side of the
tap, wherever the tap is. The timestamp that a packet echoes names the ACK. Without timestamps,
it is the latest ACK that the least round trip allows, so a queue's bytes go uncounted.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import CWR, MOST_WINDOW_SHIFT, NO_SCALING, NO_WINDOW, SYN, Record
from nettimer_py.flows.samples import (
    ALONE,
    CWR_SET,
    GUESSED_SCALE,
    RETRANSMISSION,
    SHORT,
    ZERO_WINDOW,
)
from nettimer_py.flows.state import NEVER, NONE, NOWHERE, UNMEASURED
from nettimer_py.flows.timing import flight
from nettimer_py.flows.timing.segments import unwrap
from nettimer_py.runtime.kernels import inlined

_MOST_UNHEARD = 1 << 16  # a second of ACKs at 1.5 Gb/s
_MOST_BYTES = (1 << 31) - 1


@inlined
def note_ack(flow: Record, packet: Record, pool: NDArray[np.void], counters: Record) -> None:
    """An ACK for the data of `flow` sets out towards its sender."""
    ack = unwrap(flow, signed(packet.ack))
    window = NONE if packet.marks & NO_WINDOW or packet.tcp_flags & SYN else signed(packet.window)
    if window or flow.shut_ns == NEVER:
        flow.shut_ns = NEVER if window else packet.time_ns
    if packet.tsval != flow.offered_stamp or not packet.tsval:
        flow.offered_stamp, flow.offered_stamp_ns = packet.tsval, packet.time_ns
    place = signed(flow.newest_unheard) if flow.oldest_unheard != NOWHERE else NOWHERE
    if place != NOWHERE and (
        not (flow.has_data or flow.in_flight) or flow.unheard == _MOST_UNHEARD
    ):
        newest = pool[place]
        newest.start, newest.end, newest.tsval = ack, window, packet.tsval
        newest.sent_ns, flow.queued_stamp = flow.offered_stamp_ns, packet.tsval
        return
    is_known = place != NOWHERE and pool[place].start == ack and pool[place].end == window
    if is_known and packet.payload_bytes:
        return
    place = flight.take(packet, ack, window, pool, counters)
    if packet.tsval != flow.queued_stamp:  # an echo may be of a packet that was left out above
        pool[place].sent_ns, flow.queued_stamp = flow.offered_stamp_ns, packet.tsval
    if flow.oldest_unheard == NOWHERE:
        flow.oldest_unheard = place
    else:
        pool[flow.newest_unheard].next = place
    flow.newest_unheard = place
    flow.unheard += 1


@inlined
def describe_sending(
    flow: Record,
    back: Record,
    packet: Record,
    end: int,
    sample: Record,
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    """Fill in what the sender of a data packet that ends at `end` knew."""
    now, payload = packet.time_ns, signed(packet.payload_bytes)
    sample.flags |= ZERO_WINDOW * _catch_up(flow, packet, pool, counters)
    is_reply = flow.was_short and packet.ack != flow.acking
    flow.was_short = payload != flow.mss and (payload < flow.mss or payload % flow.mss != 0)
    flow.acking = packet.ack
    sample.flags |= ALONE * is_reply | SHORT * flow.was_short
    sample.flags |= CWR_SET * (packet.tcp_flags & (CWR | SYN) == CWR)
    sample.flight_bytes = sample.window_bytes = sample.waited_ns = -1
    if flow.heard_first_ns == NEVER or not (packet.tsecr or flow.upstream_rtt_ns != UNMEASURED):
        return
    if packet.tsecr and packet.tsecr == flow.heard_stamp:
        if counters.break_ns <= flow.heard_first_ns <= now:
            flow.upstream_rtt_ns = min(flow.upstream_rtt_ns, now - flow.heard_first_ns)
            if payload >= flow.mss:
                flow.full_segment_rtt_ns = min(flow.full_segment_rtt_ns, now - flow.heard_first_ns)
    if packet.tsecr and flow.upstream_rtt_ns != UNMEASURED:
        # The next ACK had not reached the sender, so the way there and back took at least this.
        unheard_ns = now if flow.oldest_unheard == NOWHERE else pool[flow.oldest_unheard].sent_ns
        if counters.break_ns <= unheard_ns:
            sample.waited_ns = max(now - unheard_ns - flow.upstream_rtt_ns, 0)
    if sample.flags & RETRANSMISSION or not 0 < end - flow.heard_ack <= _MOST_BYTES:
        return
    sample.flight_bytes = end - flow.heard_ack
    if packet.tsecr and end - payload <= flow.heard_first_ack:
        sample.flags |= ALONE
    if flow.heard_window != NONE:
        _scale_window(flow, back, sample)


@inlined
def _catch_up(flow: Record, packet: Record, pool: NDArray[np.void], counters: Record) -> bool:
    """Take the ACKs that the sender had heard. True if one of them shut the window."""
    was_shut = False
    latest_ns = packet.time_ns - (0 if flow.upstream_rtt_ns == UNMEASURED else flow.upstream_rtt_ns)
    while flow.oldest_unheard != NOWHERE:
        ack = pool[flow.oldest_unheard]
        is_first = ack.tsval != flow.heard_stamp or not packet.tsecr
        if packet.tsecr and np.int32(ack.tsval - packet.tsecr) > 0:
            break
        # The echo does not say which of the ACKs with its stamp were heard, beyond the first.
        if ack.sent_ns > (packet.time_ns if packet.tsecr and is_first else latest_ns):
            break
        flight.hear(flow, is_first, pool, counters)
        was_shut |= flow.heard_window == 0
    return was_shut


@inlined
def _scale_window(flow: Record, back: Record, sample: Record) -> None:
    """Windows are scaled only if both SYNs had the option (RFC 7323)."""
    window = signed(flow.heard_window)
    if flow.offered_shift == NO_SCALING or back.offered_shift == NO_SCALING:
        shift = 0
    elif flow.offered_shift and back.offered_shift:
        shift = signed(back.offered_shift) - 1
    else:
        while window and flow.least_shift < MOST_WINDOW_SHIFT:
            # A window that the receiver rounded down may be overrun by a little.
            if (window << signed(flow.least_shift)) + 2 * flow.mss >= sample.flight_bytes:
                break
            flow.least_shift += 1
        shift = signed(flow.least_shift)
        sample.flags |= GUESSED_SCALE
    sample.window_bytes = min(window << shift, _MOST_BYTES)
