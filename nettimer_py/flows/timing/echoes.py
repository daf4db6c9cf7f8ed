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
    acks = back.acks
    head = signed(packet.head)
    now = packet.time_ns
    is_serial = head != flow.sequence.anchor
    flow.sequence.anchor = head
    place = signed(back.in_flight.oldest)
    passed = 0
    while place != NOWHERE and pool[place].start != head:
        place = signed(pool[place].next)
        passed += 1
    if not is_serial:
        return False
    if place == NOWHERE:
        if flow.in_flight.length == _MOST_UNECHOED:
            flight.pop(flow, pool, counters)
        flight.push(flow, packet, head, signed(packet.ip_bytes), pool, counters)
        return False

    sent_ns = pool[place].sent_ns
    size = pool[place].end
    for _ in range(passed + 1):
        flight.pop(back, pool, counters)
    sample.time_ns = now
    sample.sent_ns = sent_ns
    sample.frame = packet.frame
    sample.ip_bytes = size
    sample.segments = 1
    sample.seq = 0
    sample.gap_ns = 0
    sample.sent_gap_ns = -1
    sample.frames_back = 0
    sample.flags = FROM_ACK | SENT
    if passed == 0 and counters.break_ns <= acks.sent_ns and acks.time_ns != NEVER:
        sample.flags |= ADJACENT | (PAIR if size >= back.sizes.last_payload else 0)
        sample.gap_ns = now - acks.time_ns
        sample.sent_gap_ns = sent_ns - acks.sent_ns
        sample.frames_back = abs(np.int32(packet.frame - acks.frame))
    acks.time_ns = now
    acks.sent_ns = sent_ns
    acks.frame = packet.frame
    back.sizes.last_payload = size
    finish_ack_sample(back, sample)
    if back.totals.first_ack_ns == NEVER:
        back.totals.first_ack_ns = now
    return True
