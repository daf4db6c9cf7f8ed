"""Find the connections in which a nearby box answers for the far end.

A virtual machine's NAT, a proxy or a VPN app ends TCP and opens a connection of its own. Its ACKs
come at once, as a neighbour's would, so there must also be a sign that the real peer is far away.
A slow answer to the SYN is not enough, since a neighbour may be slow, or need ARP first.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.state import NEVER, Directions
from nettimer_py.flows.timing.window_updates import NEARBY_NS

_FAR_FACTOR, _LEAST_FAR_NS = 10, 3_000_000  # a wait that is both is not for the nearby box itself
_SYN_RETRY_NS = 900_000_000  # a lost SYN or SYN-ACK is sent again after a second
_LEAST_UPDATES = 8  # of a window that was over half shut: the box's buffer kept filling
_LEAST_FIRST_ROUND = 3  # updates; an application that reads by a timer makes one
_ROUND_GROWTH = 1.4, 3  # slow start sends half as much again in each round, or twice as much
_MOST_BUSY_SHARE = 0.75  # of the first round: then the box waits for the far end


def go_to_proxies(flows: NDArray[np.void], chosen: Directions) -> NDArray[np.bool_]:
    """Whether a box stands in for the destination of each direction."""
    back = chosen ^ 1
    ack_ns = flows["delays"]["half_rtt_ns"][back]
    is_nearby = (ack_ns <= NEARBY_NS) & ~flows["totals"]["two_ended"][chosen]
    far_ns = np.maximum(_FAR_FACTOR * np.minimum(ack_ns, NEARBY_NS), _LEAST_FAR_NS)
    handshake, opening = flows["handshake"], flows["opening"][chosen]
    answer_ns = handshake["answer_ns"][back]
    has_far_handshake = (answer_ns >= far_ns) & (answer_ns < _SYN_RETRY_NS)
    # The SYN-ACK came from another machine than the later packets did.
    has_moved = handshake["has_syn"][back] & (
        handshake["syn_ttl"][back] != flows["totals"]["ttl"][back]
    )
    keeps_filling = opening["updates"] >= _LEAST_UPDATES

    wait_ns, first = opening["first_wait_ns"], opening["first_round"]
    growth = opening["second_round"] / np.maximum(first, 1)
    in_rounds = (wait_ns != NEVER) & (wait_ns >= far_ns) & (first >= _LEAST_FIRST_ROUND)
    in_rounds &= (_ROUND_GROWTH[0] <= growth) & (growth <= _ROUND_GROWTH[1])
    in_rounds &= opening["first_round_ns"] < _MOST_BUSY_SHARE * wait_ns
    return is_nearby & (has_far_handshake & (keeps_filling | has_moved) | keeps_filling & in_rounds)
