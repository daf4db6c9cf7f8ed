"""What only one capture holds is left out of the search, which then finds the same."""

import numpy as np
import pytest

from nettimer_py.capture.packets import PACKET, TCP, UDP, joined
from nettimer_py.flows.two_ends.candidates import Subset, candidates
from nettimer_py.flows.two_ends.matching import flow_hashes, shared_packets


def traffic(rng, count):
    packets, flows = np.zeros(count, PACKET), rng.integers(1, 50, count)
    packets["src_low"], packets["protocol"] = flows, np.where(flows % 2, TCP, UDP)
    for name in ("seq", "ack", "head", "ip_id", "payload_bytes", "tsval", "tsecr"):
        packets[name] = rng.integers(1, 2**16, count)
    packets["frame"] = rng.integers(2**62, size=count)
    return packets


def shared_frames(first, second):
    flows = flow_hashes(first), flow_hashes(second)
    found = shared_packets(first, second, flows, lambda hashes: np.zeros(len(hashes), bool))
    return first["frame"][found.in_first].tolist(), second["frame"][found.in_second].tolist()


def in_parts(packets):
    return [Subset(part, np.arange(len(part))) for part in np.array_split(packets, 7)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", ["none", "nat", "snap length", "offload"])
def test_the_search_finds_the_same_among_far_fewer(seed, change):
    rng = np.random.default_rng(seed)
    sent = traffic(rng, 1000)
    arrived = sent.copy()
    if change == "nat":
        arrived["sport"] = 7
    if change == "offload":
        arrived["payload_bytes"][arrived["protocol"] == TCP] = 1
    first, second = (
        rng.permutation(joined([own, traffic(rng, 20_000)])) for own in (sent, arrived)
    )
    if change == "snap length":
        second["tsval"] = second["tsecr"] = 0
    few = candidates(in_parts(first), in_parts(second))
    found = shared_frames(*few)
    assert found == shared_frames(first, second) and sorted(found[0]) == sorted(sent["frame"])
    assert max(map(len, few)) < 1300


def test_only_drawn_packets_count():
    packets = traffic(np.random.default_rng(0), 10)
    first, second = candidates([Subset(packets, np.arange(6))], [Subset(packets, np.arange(4, 10))])
    assert first.tolist() == second.tolist() == packets[4:6].tolist()
    assert [len(side) for side in candidates([], in_parts(packets))] == [0, 0]
