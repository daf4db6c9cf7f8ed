import dpkt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import links

from nettimer_py.simulator.path import Bucket, Link, Path, Schedule
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

RATES = st.lists(st.floats(1e4, 1e10), min_size=1, max_size=8)


def test_the_papers_worked_figure():
    """Packet k reaches link l at 5 ms and queues 3 ms; packet k+1 comes 1 ms after it has left."""
    path = Path([Link(2e6, 0.002), Link(1e6, 0.003)])
    assert path.send(0, 500) == pytest.approx([0, 0.004, 0.011])
    assert path.send(0.002, 250) == pytest.approx([0.002, 0.005, 0.005 + 0.003 + 0.002 + 0.003])
    assert path.send(0.003, 1500) == pytest.approx([0.003, 0.011, 0.011 + 0.012 + 0.003])


@settings(derandomize=True, deadline=None)
@given(RATES, st.integers(40, 9000), st.floats(0, 1))
def test_packet_pair_theorem(rates, size, closeness):
    path = Path([Link(rate) for rate in rates])
    spacing_s = 8 * size / min(rates)
    first, second = path.send(0, size), path.send(closeness * spacing_s, size)
    assert second[-1] - first[-1] == pytest.approx(spacing_s, rel=1e-6)


@settings(derandomize=True, deadline=None)
@given(RATES, st.lists(st.tuples(st.floats(0, 0.01), st.integers(40, 1500)), max_size=20))
def test_every_time_obeys_equation_5(rates, packets):
    path, now_s, before = Path([Link(rate, 0.002) for rate in rates]), 0, None
    for wait_s, size in packets:
        now_s += wait_s
        t = path.send(now_s, size)
        for i, rate in enumerate(rates):
            queued_s = max(0, before[i + 1] - 0.002 - t[i]) if before else 0
            assert t[i + 1] == pytest.approx(t[i] + 8 * size / rate + 0.002 + queued_s)
        before = t


def test_cross_traffic_gives_the_mean_wait_of_an_m_d_1_queue():
    path = Path([Link(8e6, 0, cross_load=0.5, cross_bytes=(1000,))], seed=1)
    waits_s = [path.send(n * 0.01, 0)[1] - n * 0.01 for n in range(5000)]
    assert sum(waits_s) / len(waits_s) == pytest.approx(0.0005, rel=0.1)


@pytest.mark.parametrize("slot_s", [0, 0.001, 0.01])
def test_a_full_scheduled_link_carries_each_seconds_rate(slot_s):
    schedule = Schedule(slot_s, [(0, 6e6), (1, 0), (2, 1.2e6), (3, 24e6)])
    path = Path([Link(1e9, 0, schedule=schedule)])
    seconds = [int(path.send(0, 1500)[1]) for _ in range(3000)]
    assert [seconds.count(n) for n in range(4)] == pytest.approx([500, 0, 100, 2000], abs=20)


def test_a_slots_packets_leave_at_its_end_and_an_idle_slot_is_lost():
    path = Path([Link(1e8, 0, schedule=Schedule(0.001, [(0, 24e6)]))])
    times_s = [path.send(0.0105, 1500)[1] for _ in range(5)]
    assert times_s == pytest.approx([0.01112, 0.01124, 0.01212, 0.01224, 0.01312])


def test_a_bucket_passes_its_burst_and_then_its_rate():
    shaper = Path([Link(1e12, 0, bucket=Bucket(8e6, 3000))])
    arrivals_s = [shaper.send(0, 1000)[1] for _ in range(5)]
    assert arrivals_s == pytest.approx([0, 0, 0, 0.001, 0.002], abs=1e-6)
    policer = Path([Link(1e12, 0, bucket=Bucket(8e6, 3500, drops=True))])
    assert [len(policer.send(0, 1000)) for _ in range(5)] == [2, 2, 2, 1, 1]


def test_it_writes_a_pcap_that_dpkt_reads(save):
    packets = tcp_transfer(links(), Transfer(segments=20))[-1]
    with open(save(packets), "rb") as file:
        decoded = [dpkt.ethernet.Ethernet(frame).data for _, frame in dpkt.pcap.Reader(file)]
    assert [(ip.len, ip.data.seq) for ip in decoded] == [(p.ip_bytes, p.seq) for p in packets]
    assert sum(ip.len == 1500 for ip in decoded) == 20
