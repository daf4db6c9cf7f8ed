"""Find the flow that holds tailgating probes, among any number of packets.

Lone probes may come long before the first pair shows what their flow is, so every flow's latest
packets are kept for as long as there is room.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import ARRIVAL, DEPARTURE, PACKET, UNTIMED, Packets, joined
from nettimer_py.flows.two_ends.matching import flow_hashes

MOST_PROBE_PACKETS = 1 << 17  # of both ends together: some fifty times a usual run
_MOST_OTHER_PACKETS = 1 << 18  # about 20 MB
_LEAST_SHARE_PACKETS = 2048  # of one flow: both copies of a usual run's lone packets
_LEAST_LEADER_RATIO = 2  # a follower that is any larger seldom catches up with its leader


@dataclass(frozen=True)
class Found:
    packets: Packets  # both ends' copies; empty if no flow holds a pair
    other_flows: int  # other flows that hold pairs
    cut_short: bool


def leads(sent: Packets) -> NDArray[np.bool_]:
    """Say which departures lead a pair: large, and set to expire before a small one behind it."""
    sizes, ttls = sent["ip_bytes"].astype(np.int64), sent["ttl"]
    leading = np.zeros(len(sent), np.bool_)
    leading[:-1] = (sizes[:-1] >= _LEAST_LEADER_RATIO * sizes[1:]) & (ttls[:-1] < ttls[1:])
    return leading


def find_probes(batches: Iterable[Packets], most_other_packets: int = _MOST_OTHER_PACKETS) -> Found:
    """Return the flow with the most tailgating pairs in the merged stream of two captures.

    Of the other flows, about `most_other_packets` are held at a time.
    """
    held, count, cut_short = [np.empty(0, PACKET)], 0, False
    for packets in batches:
        marks = packets["marks"]
        held.append(packets[(marks & (DEPARTURE | ARRIVAL) != 0) & (marks & UNTIMED == 0)])
        count += len(held[-1])
        if count > most_other_packets:
            found, others = _split(joined(held))
            held, count = [found.packets, _thinned(others, most_other_packets)], 0
            cut_short |= found.cut_short
    found, _ = _split(joined(held))
    return Found(found.packets, found.other_flows, cut_short or found.cut_short)


def _split(packets: Packets) -> tuple[Found, Packets]:
    """Separate the flow with the most pairs from all other packets."""
    flows = flow_hashes(packets)
    sent = np.flatnonzero(packets["marks"] & DEPARTURE)
    sent = sent[np.argsort(flows[sent], kind="stable")]
    owners = flows[sent]
    leading = leads(packets[sent])[:-1] & (owners[:-1] == owners[1:])
    candidates, pairs = np.unique(owners[:-1][leading], return_counts=True)
    if not len(candidates):
        return Found(packets[:0], 0, False), packets
    chosen = flows == candidates[pairs.argmax()]
    own = np.flatnonzero(chosen)
    cut_short = len(own) > MOST_PROBE_PACKETS
    found = Found(packets[own[:MOST_PROBE_PACKETS]], len(candidates) - 1, cut_short)
    return found, packets[~chosen]


def _thinned(packets: Packets, most: int) -> Packets:
    """Cut the packets down to `most`: first the largest flows' oldest, then the idlest flows."""
    if len(packets) <= most:
        return packets
    _, flow, counts = np.unique(flow_hashes(packets), return_inverse=True, return_counts=True)
    share = most
    while share > _LEAST_SHARE_PACKETS and np.minimum(counts, share).sum() > most:
        share //= 2
    order, ends = np.argsort(flow, kind="stable"), np.cumsum(counts)
    kept = np.sort(order[ends[flow[order]] - np.arange(len(order)) <= share])
    last_seen = order[ends - 1][flow[kept]]
    return packets[np.sort(kept[np.argsort(last_seen, kind="stable")[-most:]])]
