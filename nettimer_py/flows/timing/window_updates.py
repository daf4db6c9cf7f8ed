"""Follow how a receiver opens its window again. Behind a proxy, only that shows the path.

A box that ends TCP acknowledges at once, and makes room as the far end acknowledges its own copy.
So its window updates come in the rounds of its own slow start. See `proxies.py`.
"""

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import FIN, NO_WINDOW, SYN, Record
from nettimer_py.flows.state import NEVER
from nettimer_py.runtime.kernels import helper, inlined

NEARBY_NS = 2_000_000  # a box on the host or its LAN answers within this
_ROUND_LEEWAY = 0.15  # of a round trip, by which a later round may begin early


@inlined
def note_window(flow: Record, packet: Record) -> None:
    """Take a bare ACK for the data of `flow`, from a host that answers within NEARBY_NS."""
    opening = flow.opening
    if packet.tcp_flags & (SYN | FIN) or packet.marks & NO_WINDOW:
        return
    if packet.ack == opening.ack and packet.window > opening.window and flow.sequence.has_data:
        if packet.sack_left == packet.sack_right:
            _count_update(flow, packet)
    opening.ack = packet.ack
    opening.window = packet.window
    opening.widest = max(opening.widest, packet.window)


@helper
def _count_update(flow: Record, packet: Record) -> None:
    opening = flow.opening
    if 2 * signed(opening.window) >= signed(opening.widest):
        return
    opening.updates += 1
    since_ns = packet.time_ns - flow.totals.first_data_ns
    if flow.totals.first_data_ns == NEVER or since_ns <= 0:
        return
    if opening.first_wait_ns == NEVER:
        opening.first_wait_ns = since_ns
    trips = since_ns / opening.first_wait_ns + _ROUND_LEEWAY
    if trips < 2:
        opening.first_round += 1
        opening.first_round_ns = since_ns - opening.first_wait_ns
    elif trips < 3:
        opening.second_round += 1
