"""Each link's capacity by tailgating, on simulated paths."""

import json
import math
import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import behind_nat, merged

import nettimer_py as nt
from nettimer_py.active.tailgating import finding
from nettimer_py.capture.packets import DEPARTURE, PACKET
from nettimer_py.cli.entry import main
from nettimer_py.simulator.capture import Clock, write_pcap
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes

RATES = (100e6, 10e6, 4e6, 20e6)


def chain(rates=RATES, **options):
    return [Link(rates[0]), *(Link(rate, **options) for rate in rates[1:])]


def plan(ttls=range(1, 5), sizes=range(60, 1501, 144), rounds=40, gap_s=(0, 0)):
    rng, probes = random.Random(1), []
    groups = [[(size, 64)] for _ in range(rounds // 2) for size in sizes]
    groups += [[(1500, ttl), (60, 64)] for _ in range(rounds) for ttl in ttls]
    for number, group in enumerate(groups):
        time_s = 0.1 * (number + rng.random() / 2)
        probes += [(time_s + n * rng.uniform(*gap_s), *probe) for n, probe in enumerate(group)]
    return probes


def ends(links, probes, tap=0):
    """The two captures' packets. Only routers lower the TTL, and the receiver is none."""
    taps = udp_probes(links, probes)
    return tuple(
        [replace(packet, ttl=packet.ttl + bool(node)) for packet in taps[node]]
        for node in (tap, -1)
    )


@pytest.fixture
def captures(tmp_path):
    def write(sent, received, tick_ns=1):
        files = {"sender": tmp_path / "a.pcap", "receiver": tmp_path / "b.pcap"}
        write_pcap(files["sender"], sent, Clock(tick_ns=tick_ns))
        write_pcap(files["receiver"], received, Clock(-3.7, 80, tick_ns))
        return files

    return write


def assert_right(found, rates, within=0.01):
    assert list(found["capacity_bps"]) == pytest.approx(list(rates), rel=within)
    assert_held(found, rates)


def assert_held(found, rates):
    assert (found["low_bps"] <= list(rates)).all() and (found["high_bps"] >= list(rates)).all()


def test_every_link_is_found_despite_offset_and_skew(captures):
    found = nt.link_capacities(**captures(*ends(chain(), plan())))
    assert list(found["hop"]) == [1, 2, 3, 4]
    assert_right(found, RATES)
    assert set(found["confidence"][:3]) == {"high"}
    assert found.attrs["capture"]["probes"]["skew_ppm"] == pytest.approx(80, abs=0.01)


def test_load_jitter_nat_and_other_traffic(captures):
    links = chain(cross_load=0.3)
    probes = ends(links, plan(range(1, 8), rounds=60, gap_s=(3e-6, 20e-6)))
    other = tcp_transfer(links, Transfer(segments=300, start_s=5))
    sent, received = ([replace(packet, ip_id=0) for packet in end] for end in probes)
    files = captures(merged(sent, other[0]), behind_nat(merged(received, other[-1])), 1000)
    assert_right(nt.link_capacities(**files), RATES, within=0.03)


def test_small_packets_whose_leader_was_lost_do_not_set_the_floor(captures):
    links = chain(loss=0.04, cross_load=0.1)
    assert_right(nt.link_capacities(**captures(*ends(links, plan(rounds=80)))), RATES)


def test_a_link_hidden_by_a_slower_one_gets_a_bound_and_widens_the_next(captures):
    rates = (100e6, 2e6, 200e6, 10e6)
    found = nt.link_capacities(**captures(*ends(chain(rates), plan())))
    hidden, after = found.iloc[2], found.iloc[3]
    assert math.isnan(hidden["capacity_bps"]) and hidden["confidence"] == "none"
    assert "slower link" in hidden["notes"] and hidden["low_bps"] > 20e6
    assert after["high_bps"] / after["low_bps"] > 1.1
    assert_held(found, rates)


def test_a_capture_behind_the_first_link_keeps_the_hops_numbers(captures):
    found = nt.link_capacities(**captures(*ends(chain(), plan(), tap=1)))
    assert math.isnan(found["capacity_bps"][0])
    assert_held(found, RATES)
    assert_right(found[1:], RATES[1:])


def test_framing_is_not_taken_for_a_later_links_time(captures):
    links = [Link(rate, overhead_bytes=38) for rate in RATES]
    found = nt.link_capacities(**captures(*ends(links, plan())))
    assert_right(found, [rate * 1500 / 1538 for rate in RATES])


def test_a_path_that_leaves_the_ttl_alone_keeps_its_hops(captures):
    sent, received = ends(chain(), plan())
    received = [replace(packet, ttl=packet.ttl + len(RATES) - 1) for packet in received]
    assert_right(nt.link_capacities(**captures(sent, received)), RATES)


def test_hops_that_were_not_probed(captures):
    last = nt.link_capacities(**captures(*ends(chain(), plan([1, 2, 3]))))
    assert "not probed" in last["notes"][3] and last["confidence"][3] != "high"
    assert last["capacity_bps"][3] == pytest.approx(RATES[3], rel=0.15)
    middle = nt.link_capacities(**captures(*ends(chain(), plan([1, 3, 4]))))
    assert math.isnan(middle["capacity_bps"][1]) and middle["confidence"][2] == "low"
    assert_held(middle, RATES)


def test_a_swamped_path_gives_no_sure_answer(captures):
    found = nt.link_capacities(**captures(*ends(chain(cross_load=0.85), plan())))
    assert "high" not in set(found["confidence"][1:])


def test_a_delay_that_changes_between_lone_packets_and_pairs_is_noticed(captures):
    sent, received = ends(chain(), plan())
    began_s = next(packet.time_s for packet in sent if packet.ttl == 1)
    received = [replace(p, time_s=p.time_s + 0.0005 * (p.time_s > began_s)) for p in received]
    found = nt.link_capacities(**captures(sent, received))
    assert found["notes"].str.contains("do not add up").all()
    assert set(found["confidence"]) <= {"low", "none"}
    assert_held(found, RATES)


@pytest.mark.parametrize(
    ("probes", "missing"),
    [
        (plan(ttls=[]), "no tailgating pairs"),
        (plan(rounds=4), "too few tailgating pairs"),
        (plan(sizes=[]), "too few lone packets"),
        (plan(sizes=[500]), "both small and large"),
    ],
)
def test_a_capture_that_cannot_serve_says_what_is_missing(captures, probes, missing):
    with pytest.raises(nt.NettimerError, match=missing):
        nt.link_capacities(**captures(*ends(chain(), probes)))


def test_lone_packets_outlast_a_flood_in_bounded_memory():
    def flow(port, sizes, ttls=64):
        packets = np.zeros(len(sizes), PACKET)
        packets["sport"], packets["ip_bytes"], packets["ttl"] = port, sizes, ttls
        packets["marks"] = DEPARTURE
        return packets

    flood = [flow(2, [1500] * 2000)] * 200
    batches = [flow(1, range(60, 560)), *flood, flow(1, [1500, 60], [2, 64])]
    finding.find_probes(batches[:1])  # so that compiling is not measured
    tracemalloc.start()
    found = finding.find_probes(batches, most_other_packets=8192)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found.packets) == 502
    assert peak_bytes < sum(batch.nbytes for batch in flood) / 4


def test_the_command(captures, capsys):
    files = captures(*ends(chain(), plan()))
    words = ["links", "--sender", str(files["sender"]), "--receiver", str(files["receiver"])]
    assert main(words) == 0
    assert "4.00 Mb/s" in capsys.readouterr().out
    assert main([*words, "--format", "json"]) == 0
    assert [row["hop"] for row in json.loads(capsys.readouterr().out)["links"]] == [1, 2, 3, 4]
    assert main([*words, "--port", "9"]) == 1
    assert main(words[:3]) == 2
    assert "a capture from each end" in capsys.readouterr().err
