"""Each physical fact on a path that shows it and on one that does not, and what the facts allow."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import links, main_flow, merged, offloaded, stop_and_wait

import nettimer_py as nt
from nettimer_py.capture.packets import SYN, UDP
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.path import Bucket, Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes

TAPS = [0, -1]
BULK = Transfer(segments=1000)


@pytest.fixture
def known(save):
    def known(packets):
        modes = nt.modes(save(packets))
        return modes["facts"][modes["samples"].idxmax()]

    return known


def datagrams(times_s, step=1, dst="198.51.100.1", ttl=55, size=1470):
    return [
        Packet(time_s, "192.0.2.1", 4000, dst, 5001, size, UDP, ip_id=step * n, ttl=ttl)
        for n, time_s in enumerate(times_s, start=1)
    ]


def through_htb(rate_bps, seed):
    """At the sender, with no delay but the shaper's: large segments of mixed sizes leave it whole,
    and it then waits off their cost. The sender keeps four in flight."""
    rng = np.random.default_rng(seed)
    packets, answered_s, free_s, seq = [], [0.0, 1e-5, 2e-5, 3e-5], 0.0, 0
    for n, segments in enumerate(rng.choice([2, 5, 16, 44], 120).tolist()):
        sent_s, size = answered_s[n] + 1e-5, 1448 * segments
        left_s = max(sent_s, free_s)
        free_s = left_s + 12000 * segments / rate_bps
        answered_s.append(left_s + 2e-5)
        data = Packet(sent_s, "192.0.2.1", 1, "198.51.100.1", 2, size, seq=seq, tsval=1, ip_id=n)
        seq += size
        ack = Packet(answered_s[-1], "198.51.100.1", 2, "192.0.2.1", 1, ack=seq, tsval=1, ttl=63)
        packets += [data, replace(ack, ip_id=n + 1)]
    return merged(packets)


@pytest.mark.parametrize("tap", TAPS)
def test_a_full_link_has_a_standing_queue_and_a_flat_total(known, tap):
    said = known(tcp_transfer(links(), BULK)[tap])
    assert "a queue stood" in said and "throughput was constant" in said
    assert "window" not in said and "nothing to send" not in said


@pytest.mark.parametrize("tap", TAPS)
def test_a_paced_flow_is_flat_with_no_queue(known, tap):
    said = known(tcp_transfer(links(), replace(BULK, pace_bps=2e6))[tap])
    assert "no packet waited" in said and "throughput was constant" in said and "stood" not in said


@pytest.mark.parametrize("tap", TAPS)
def test_the_receive_window_is_distinguished_from_the_senders_own(known, tap):
    path = [Link(1e9, 0.02), Link(1e8, 0.01)]
    small = replace(BULK, window=20)
    advertised = replace(small, receive_window_bytes=20 * 1448 + 1000)
    assert "receive window" in known(tcp_transfer(path, advertised)[tap])
    assert "receive window" not in known(tcp_transfer(path, small)[tap])


def test_a_flat_stream_that_skips_numbers_overflowed_a_queue(known):
    times_s = 0.01 * np.arange(400)
    assert "overflowed" in known(datagrams(times_s, step=3))
    assert "overflowed" not in known(datagrams(times_s))


@pytest.mark.parametrize("stamp_hz", [100, 250, 1000])
def test_queries_one_at_a_time_give_only_a_bound(save, stamp_hz):
    rows = nt.analyze(save(stop_and_wait(300, 0.0005, stamp_hz)))
    assert list(rows["confidence"]) == ["none", "none"]
    assert rows["notes"].str.contains("never two packets").all()


@pytest.mark.parametrize("seed", range(5))
def test_htb_charges_the_earlier_packet_and_hides_no_vantage(save, known, seed):
    row = main_flow(save(through_htb(5e6, seed)))
    assert row["capacity_bps"] == pytest.approx(5e6, rel=0.02)
    assert row["vantage"] == "sender" and row["confidence"] in ("high", "medium")
    assert "earlier packet" in known(through_htb(5e6, seed))


def test_a_link_charges_the_later_packet(known):
    plan = [(0.0001 * n, size, 64) for n, size in enumerate([1500, 900, 1200] * 100)]
    assert "earlier packet" not in known(udp_probes([Link(1e9), Link(1e7)], plan)[-1])


@pytest.mark.parametrize("together", [2, 3, 8])
def test_a_shaper_that_releases_packets_together_gives_its_flat_rate(save, known, together):
    rng, n = np.random.default_rng(together), np.arange(1200)
    times_s = n // together * together * 0.024 + n % together * 1e-5 + rng.uniform(0, 4e-6, len(n))
    packets = datagrams(times_s.tolist(), step=2)
    assert main_flow(save(packets))["capacity_bps"] == pytest.approx(499e3, rel=0.03)
    assert "cycles or aggregates" in known(packets)


def test_a_capture_on_the_shaping_interface(save):
    taps = tcp_transfer([Link(1e7, 1e-6), Link(1e9, 0.02)], replace(BULK, window=100))
    for row in main_flow(save(taps[1])), main_flow(sender=save(taps[1]), receiver=save(taps[2])):
        assert row["capacity_bps"] == pytest.approx(1e7, rel=0.02)
        assert row["confidence"] in ("high", "medium")


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_comes_from_a_burst_of_acks(save, seed):
    """The return path holds ACKs back, and lets them go together."""
    hold_s = np.random.default_rng(seed).uniform(0.02, 0.08)
    packets = [
        replace(p, time_s=math.ceil(p.time_s / hold_s) * hold_s + p.time_s / 1000)
        if p.sport == 443 and not p.flags & SYN
        else p
        for p in tcp_transfer(links(load=0.3), Transfer(segments=100 + 150 * seed), seed=seed)[0]
    ]
    packets = [replace(p, tsval=None) for p in packets]  # data would echo ACKs that are yet to come
    assert main_flow(save(merged(packets)))["low_bps"] <= 10e6


@pytest.mark.parametrize("tap", TAPS)
@pytest.mark.parametrize("burst_bytes", [30_000, 120_000])
def test_no_bound_comes_from_a_buckets_burst(save, tap, burst_bytes):
    path = [Link(1e9), Link(1e9, 0.002, bucket=Bucket(1e6, burst_bytes))]
    packets = offloaded(tcp_transfer(path, Transfer(segments=450))[tap], 1e-4)
    assert main_flow(save(packets))["low_bps"] <= 1.03e6


def test_steady_arrivals_alone_are_not_called_unfilled(save):
    row = main_flow(save(datagrams(0.096 * np.arange(200))))
    assert "never filled" not in row["notes"] and "steady arrivals" in row["notes"]
    assert row["low_bps"] == pytest.approx(124.8e3, rel=0.05)


def test_what_a_source_sent_unanswered_is_no_bound(save):
    row = main_flow(capture := save(datagrams(0.001 * np.arange(500), ttl=64)))
    assert not row["low_bps"] > 0 and "at the source" in row["notes"]
    assert main_flow(capture, vantage="receiver")["low_bps"] > 11e6


@pytest.mark.parametrize("dst", ["192.0.2.255", "255.255.255.255", "239.1.1.1"])
def test_a_broadcast_is_never_trusted(save, dst):
    """A head-end paces two groups, so the IP IDs of the one that is captured skip as if a full link
    had dropped every other packet. The stream's 10 Mb/s is no link's rate."""
    times_s = [0.0012 * n for n in range(600)]
    to_one, to_many = (main_flow(save(datagrams(times_s, 2, to))) for to in ("198.51.100.1", dst))
    assert to_one["confidence"] == "medium" and "broadcast" not in to_one["flags"]
    assert to_many["confidence"] == "low" and "broadcast" in to_many["flags"]
