"""Turn the flow table's state into the records that it hands on: ROW, and the fields of BLOCK.

`flows` is the table's array of directions, and `chosen` lists those to describe.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.addresses import is_group
from nettimer_py.capture.packets import TCP
from nettimer_py.flows.lookup import host_numbers
from nettimer_py.flows.samples import BLOCK, ROW, Rows
from nettimer_py.flows.state import NEVER, UNMEASURED, Directions

Store: TypeAlias = NDArray[np.void]

FARTHEST_NEAR = 2  # a host with so many more hops than its peer may yet be a subscriber
# Routers passed, for each TTL, if the sender began at the next usual value; -1 for no packet.
_HOPS = np.array([-1, *(min(t - ttl for t in (64, 128, 255) if t >= ttl) for ttl in range(1, 256))])
_MOST_UNNUMBERED_SHARE = 0.001  # of the datagrams, if their losses are to be counted
_MOST_UNACKED_LOSS_SHARE = 0.7  # beyond this and without ACKs, nobody may be listening
_MOST_PER_REPLY = 100  # datagrams, if the replies are acknowledgments
_LEAST_REPLIES = 4  # fewer only open or close the stream
# The ACKs' path is blamed if it alone delayed this share of the delayed round trips, so many in
# all, and this share of the packets.
_ACK_PATH_WAIT_SHARE, _LEAST_ACK_PATH_WAITS, _ACK_PATH_PACKET_SHARE = 0.6, 10, 0.05
# Datagrams have no sequence number to show the place of one that could not be timed, and the pair
# around it reads too slow. Beyond this share of them, such pairs could outvote the true ones.
_MOST_UNTIMED_SHARE = 0.1
_END_NAMES = ("src", "dst")
_NEARER_FACTOR = 10  # a host that answers this much sooner than its peer is beside the tap


def row_numbers(entries: Store, directions: Directions) -> Directions:
    return 2 * entries["serial"][directions >> 1] + (directions & 1)


def hosts(entries: Store, chosen: Directions) -> tuple[Directions, Directions]:
    """A number for each direction's source, and one for its destination."""
    one, other = (
        host_numbers(*(entries[f"{end}_{half}"][chosen >> 1] for half in ("high", "low")))
        for end in _END_NAMES
    )
    return np.where(chosen & 1, other, one), np.where(chosen & 1, one, other)


def blocks(entries: Store, flows: Store, chosen: Directions) -> NDArray[np.void]:
    """What every block of these directions has in common."""
    blocks = np.zeros(len(chosen), BLOCK)
    blocks["row"] = row_numbers(entries, chosen)
    blocks["is_tcp"] = entries["protocol"][chosen >> 1] == TCP
    replies = flows["totals"]["packets"][chosen ^ 1]
    has_feedback = (_MOST_PER_REPLY * replies > flows["totals"]["packets"][chosen]) & (
        replies >= _LEAST_REPLIES
    )
    blocks["is_stream"] = ~blocks["is_tcp"] & ~has_feedback
    blocks["two_ended"] = flows["totals"]["two_ended"][chosen]
    blocks["one_way"] = (flows["totals"]["first_ack_ns"][chosen] == NEVER) & ~blocks["two_ended"]
    own, back = _is_near(flows, chosen), _is_near(flows, chosen ^ 1)
    own_answer_ns, peer_answer_ns = (
        flows["handshake"]["answer_ns"][chosen],
        flows["handshake"]["answer_ns"][chosen ^ 1],
    )
    answers_at_once = (own_answer_ns >= 0) & (own_answer_ns < peer_answer_ns // _NEARER_FACTOR)
    blocks["near_source"] = own & (~back | answers_at_once | blocks["one_way"])
    blocks["near_target"] = back & ~own & (flows["totals"]["packets"][chosen ^ 1] > 0)
    handshake_delay_ns = np.where(
        blocks["two_ended"], flows["handshake"]["syn_delay_ns"][chosen], peer_answer_ns
    )
    blocks["handshake_delay_ns"] = np.where(handshake_delay_ns == NEVER, np.nan, handshake_delay_ns)
    full_ns = flows["delays"]["full_half_rtt_ns"][chosen]
    is_known = (full_ns != UNMEASURED) & (own_answer_ns != NEVER)
    blocks["serialization_ns"] = np.where(is_known, full_ns - own_answer_ns, np.nan)
    blocks["upstream_rtt_ns"], blocks["downstream_rtt_ns"] = (
        _half_rtts(flows, chosen),
        _half_rtts(flows, chosen ^ 1),
    )
    blocks["round_trip_ns"] = _round_trips(flows, chosen)
    blocks["opened_ns"] = flows["handshake"]["syn_ns"][chosen]
    blocks["counts_loss"] = _counts_loss(flows, chosen)
    blocks["has_unseen"] = flows["totals"]["unseen"][chosen] > 0
    late = flows["delays"]["ack_path_waits"][chosen]
    blocks["acks_waited"] = (late > _ACK_PATH_WAIT_SHARE * flows["delays"]["waits"][chosen]) & (
        late
        > np.maximum(
            _LEAST_ACK_PATH_WAITS, _ACK_PATH_PACKET_SHARE * flows["totals"]["packets"][chosen]
        )
    )
    blocks["to_many"] = ~blocks["is_tcp"] & blocks["one_way"] & _to_groups(entries, chosen)
    return blocks


def _to_groups(entries: Store, chosen: Directions) -> NDArray[np.bool_]:
    high, low = (
        np.where(chosen & 1, *(entries[f"{end}_{half}"][chosen >> 1] for end in _END_NAMES))
        for half in ("high", "low")
    )
    return is_group(high, low)


def rows(entries: Store, flows: Store, chosen: Directions) -> Rows:
    slot, forward = chosen >> 1, chosen & 1 == 0
    rows = np.zeros(len(chosen), ROW)
    rows["row"], rows["protocol"] = row_numbers(entries, chosen), entries["protocol"][slot]
    for near, far in (("src_high", "dst_high"), ("src_low", "dst_low"), ("sport", "dport")):
        one, other = entries[near][slot], entries[far][slot]
        rows[near], rows[far] = np.where(forward, one, other), np.where(forward, other, one)
    for name in ("packets", "payload_bytes", "duplicates", "unseen", "two_ended"):
        rows[name] = flows["totals"][name][chosen]
    rows["mistimed"] = flows["totals"]["mistimed"][chosen] | flows["totals"]["mistimed"][chosen ^ 1]
    rows["mostly_untimed"] = 3 * flows["totals"]["untimed"][chosen] > 2 * rows["packets"]
    rows["src_hops"], rows["dst_hops"] = _hops(flows, chosen), _hops(flows, chosen ^ 1)
    timed = np.where(flows["totals"]["packets"][chosen] > 0, chosen, chosen ^ 1)
    rows["start_ns"], rows["end_ns"] = (
        flows["totals"]["start_ns"][timed],
        flows["totals"]["end_ns"][timed],
    )
    rows["throughput_bps"] = _throughput(flows, chosen)
    rows["round_trip_ns"] = _round_trips(flows, chosen)
    zero_window_ns = flows["ack_queue"]["zero_window_ns"][chosen]
    rows["stalled_ns"] = np.where(
        zero_window_ns == NEVER, 0, np.maximum(rows["end_ns"] - zero_window_ns, 0)
    )
    acked_ns = flows["totals"]["last_acked_ns"][chosen]  # with two captures, ACKs are not followed
    is_unacked = flows["sequence"]["retransmit_high"][chosen] > flows["acks"]["acked"][chosen]
    is_unacked &= (acked_ns != NEVER) & (zero_window_ns == NEVER) & ~rows["two_ended"]
    since_ns = np.maximum(acked_ns, flows["totals"]["last_new_ns"][chosen])
    rows["unanswered_ns"] = np.where(is_unacked, np.maximum(rows["end_ns"] - since_ns, 0), 0)
    excess = np.maximum(flows["loss"]["dsack_count"][chosen] - flows["loss"]["spurious"][chosen], 0)
    lost = np.maximum(flows["loss"]["lost"][chosen] - excess, 0) * (
        known := _counts_loss(flows, chosen)
    )
    rows["lost"] = np.minimum(lost, np.iinfo(np.int32).max)
    rows["loss_share"] = np.where(
        known, lost / np.maximum(flows["loss"]["wire_packets"][chosen], 1), np.nan
    )
    return rows


def used_rows(entries: Store, flows: Store, chosen: Directions) -> Rows:
    """The rows of those directions that had packets, or that are known from their ACKs."""
    is_used = (flows["totals"]["packets"][chosen] > 0) | (
        flows["totals"]["acked_bytes"][chosen] > 0
    )
    return rows(entries, flows, chosen[is_used])


def progress_ns(flows: Store, chosen: Directions) -> NDArray[np.int64]:
    """When new data was last seen, or acknowledged."""
    return np.maximum(
        flows["totals"]["last_new_ns"][chosen], flows["totals"]["last_acked_ns"][chosen]
    )


def are_gappy(flows: Store, chosen: Directions) -> NDArray[np.bool_]:
    """Whether too many packets had no usable capture time to trust the pairs of the others."""
    return (
        flows["totals"]["untimed"][chosen]
        > _MOST_UNTIMED_SHARE * flows["totals"]["packets"][chosen]
    )


def _is_near(flows: Store, chosen: Directions) -> NDArray[np.bool_]:
    """Whether no router lies between the direction's source and the tap."""
    return _hops(flows, chosen) == 0


def _hops(flows: Store, chosen: Directions) -> NDArray[np.int64]:
    return _HOPS[flows["totals"]["ttl"][chosen]]


def near_ends(flows: Store, chosen: Directions) -> NDArray[np.bool_]:
    """For each direction, whether its target may be on the tap's side, and whether its source."""
    lead = _hops(flows, chosen) - _hops(flows, chosen ^ 1)
    unsure = flows["totals"]["two_ended"][chosen] | (flows["totals"]["packets"][chosen ^ 1] == 0)
    unsure |= flows["totals"]["packets"][chosen] == 0
    return np.stack([lead >= -FARTHEST_NEAR, lead <= FARTHEST_NEAR], axis=1) | unsure[:, None]


def _half_rtts(flows: Store, chosen: Directions) -> NDArray[np.float64]:
    upstream_rtt_ns = flows["delays"]["half_rtt_ns"][chosen]
    return np.where(upstream_rtt_ns == UNMEASURED, np.inf, upstream_rtt_ns)


def _round_trips(flows: Store, chosen: Directions) -> NDArray[np.float64]:
    """The RTT of the whole path: the two sides' halves together. With two captures, each half is a
    whole round trip. A host beside the tap, on a path that has routers, is taken to answer at once.
    """
    ways = chosen, chosen ^ 1
    (one, other), (near, far) = (
        (_half_rtts(flows, w) for w in ways),
        (_is_near(flows, w) for w in ways),
    )
    whole = np.minimum(one, other)
    halves = np.where(np.isinf(one) & near & ~far, 0, one)
    halves += np.where(np.isinf(other) & far & ~near, 0, other)
    trips = np.where(
        flows["totals"]["two_ended"][chosen] | flows["totals"]["two_ended"][chosen ^ 1],
        whole,
        halves,
    )
    return np.where(np.isinf(trips), np.nan, trips)


def _counts_loss(flows: Store, chosen: Directions) -> NDArray[np.bool_]:
    """Whether losses can be counted: not for datagrams without a counter, nor for segments that are
    retransmitted with nobody answering."""
    crossed, lost = (
        flows["loss"]["wire_packets"][chosen],
        flows["loss"]["lost"][chosen] + flows["loss"]["spurious"][chosen],
    )
    is_answered = flows["totals"]["first_ack_ns"][chosen] != NEVER
    is_numbered = (flows["loss"]["unnumbered"][chosen] <= 1 + _MOST_UNNUMBERED_SHARE * crossed) & (
        crossed > 1
    )
    return is_numbered & (
        is_answered
        | ~flows["sequence"]["has_data"][chosen]
        | (lost < _MOST_UNACKED_LOSS_SHARE * crossed)
    )


def _throughput(flows: NDArray[np.void], chosen: Directions) -> NDArray[np.float64]:
    """Delivered IP bits a second: by the ACKs where there are any, since data may yet be lost."""
    first_data = flows["totals"]["first_data_ns"][chosen]
    by_acks = flows["totals"]["acked_bytes"][chosen] > 0
    delivered = np.where(
        by_acks, flows["totals"]["acked_bytes"][chosen], flows["totals"]["new_bytes"][chosen]
    )
    start = np.where(first_data == NEVER, flows["totals"]["first_ack_ns"][chosen], first_data)
    end = np.where(
        by_acks, flows["totals"]["last_acked_ns"][chosen], flows["totals"]["last_new_ns"][chosen]
    )
    known = (delivered > 0) & (end > start)
    return np.divide(8e9 * delivered, end - start, out=np.full(len(chosen), np.nan), where=known)
