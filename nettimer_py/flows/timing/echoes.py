"""Samples from echoes: UDP probes that the far end answers, each with its first four bytes."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import ADJACENT, FROM_ACK, PAIR, SENT
from nettimer_py.flows.state import NEVER, NOWHERE
from nettimer_py.flows.timing import flight
from nettimer_py.flows.timing.acks import finish_ack_sample
from nettimer_py.runtime.kernels import helper

_MOST_UNECHOED = 32  # every datagram of the other direction is compared with these


@helper
def echo_sample(
    flow: Record,
    back: Record,
    packet: Record,
    sample: Record,
    pool: NDArray[np.void],
    counters: Record,
) -> bool:
    """Take a datagram as the echo of one from `back`, or else remember it. True for an echo.

    Datagrams that all begin alike, as those of most protocols do, carry no serial number.
    """
    head, now = signed(packet.head), packet.time_ns
    is_serial, flow.sequence.anchor = head != flow.sequence.anchor, head
    place, passed = signed(back.in_flight.oldest), 0
    while place != NOWHERE and pool[place].start != head:
        place, passed = signed(pool[place].next), passed + 1
    if not is_serial:
        return False
    if place == NOWHERE:
        if flow.in_flight.length == _MOST_UNECHOED:
            flight.pop(flow, pool, counters)
        flight.push(flow, packet, head, signed(packet.ip_bytes), pool, counters)
        return False

    sent_ns, size = pool[place].sent_ns, pool[place].end
    for _ in range(passed + 1):
        flight.pop(back, pool, counters)
    sample.time_ns, sample.sent_ns, sample.frame = now, sent_ns, packet.frame
    sample.ip_bytes, sample.segments, sample.seq = size, 1, 0
    sample.gap_ns, sample.sent_gap_ns, sample.frames_back = 0, -1, 0
    sample.flags = FROM_ACK | SENT
    if passed == 0 and counters.break_ns <= back.acks.sent_ns and back.acks.time_ns != NEVER:
        sample.flags |= ADJACENT | (PAIR if size >= back.sizes.last_payload else 0)
        sample.gap_ns, sample.sent_gap_ns = now - back.acks.time_ns, sent_ns - back.acks.sent_ns
        sample.frames_back = abs(np.int32(packet.frame - back.acks.frame))
    back.acks.time_ns, back.acks.sent_ns, back.acks.frame = now, sent_ns, packet.frame
    back.sizes.last_payload = size
    finish_ack_sample(back, sample)
    if back.totals.first_ack_ns == NEVER:
        back.totals.first_ack_ns = now
    return True
