"""Which datagrams are the same one: in one capture, on a router, and between two ends."""

import random

import builders as b
import pytest
from originals import analyzed
from support import main_flow

from nettimer_py.simulator.capture import Clock
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import udp_probes

PATH = [Link(1e9, 1e-5), Link(1e7, 1e-5)]


def encrypted(packet, ident=None, ttl=None, size=None):
    """As QUIC under offload: every datagram opens alike, and has the same unfinished checksum."""
    body = b"\x40" + b"one peer" + random.Random(packet.seq).randbytes(40)
    datagram = b.udp(body.ljust(size or packet.payload_bytes, b"\0"))
    ident = packet.ip_id if ident is None else ident
    return b.ipv4(datagram, 17, ident=ident, ttl=ttl or packet.ttl)


def capture(timed_packets, clock=None, snap_bytes=128):
    clock = clock or Clock()
    frames = [(clock.read_ns(time_s), b.ethernet(packet)) for time_s, packet in timed_packets]
    return b.pcap(b.snapped(sorted(b.Frame(*one, len(one[1])) for one in frames), snap_bytes))


def bursts(count=60, each=10, size=1280, path=PATH, seed=0):
    plan = [(0.03 * (n // each) + 1e-6 * (n % each), size, 64) for n in range(count * each)]
    return udp_probes(path, plan, seed)


def in_large_sends(packets):
    """The datagrams of each send count their IP IDs from 0."""
    return [(p.time_s, encrypted(p, (p.ip_id - 1) % 10)) for p in packets]


@pytest.mark.parametrize("snap_bytes", [54, 128])
def test_the_pieces_of_large_sends_are_no_copies_of_each_other(snap_bytes):
    flows = analyzed(capture(in_large_sends(bursts()[-1]), snap_bytes=snap_bytes))
    assert flows.attrs["capture"]["duplicates"] == 0
    assert flows["capacity_bps"][0] == pytest.approx(1e7, rel=0.02)


def test_such_pieces_that_were_recorded_twice_are_copies():
    once = in_large_sends(bursts()[-1])
    flows = analyzed(capture([*once, *((time_s + 2e-5, packet) for time_s, packet in once)]))
    assert flows.attrs["capture"]["duplicates"] == len(once)
    assert flows["capacity_bps"][0] == pytest.approx(1e7, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_two_ends_match_datagrams_that_differ_only_in_their_payload(tmp_path, seed):
    taps = bursts(path=[PATH[0], Link(1e7, 0.01, loss=0.05)], seed=seed)
    for name, tap, clock in (("sender", 0, None), ("receiver", -1, Clock(3.3, 40))):
        (tmp_path / name).write_bytes(
            capture([(p.time_s, encrypted(p, 0)) for p in taps[tap]], clock)
        )
    row = main_flow(sender=tmp_path / "sender", receiver=tmp_path / "receiver")
    assert row["capacity_bps"] == pytest.approx(1e7, rel=0.02)
    assert row["loss_share"] == pytest.approx(1 - len(taps[-1]) / len(taps[0]), abs=0.005)


def test_two_ends_match_where_one_was_cut_short_of_the_payload(tmp_path):
    taps = bursts()
    for name, tap, snap_bytes in (("sender", 0, 54), ("receiver", -1, 128)):
        packets = [(p.time_s, encrypted(p)) for p in taps[tap]]
        (tmp_path / name).write_bytes(capture(packets, snap_bytes=snap_bytes))
    row = main_flow(sender=tmp_path / "sender", receiver=tmp_path / "receiver")
    assert row["capacity_bps"] == pytest.approx(1e7, rel=0.02) and row["loss_share"] == 0


def test_on_a_router_the_copy_that_has_passed_its_queue_is_timed():
    taps = bursts()
    sides = ((taps[1], 64), (taps[2], 63))
    flows = analyzed(
        capture([(p.time_s, encrypted(p, ttl=ttl)) for tap, ttl in sides for p in tap])
    )
    assert flows["capacity_bps"][0] == pytest.approx(1e7, rel=0.02)
    assert flows.attrs["capture"]["duplicates"] == pytest.approx(len(taps[0]), abs=10)


def test_a_flow_whose_second_copies_stop_is_timed_again():
    arrivals = bursts(count=200)[-1]
    onward = [(p.time_s + 2e-5, encrypted(p, ttl=61)) for p in arrivals[:5]]
    flows = analyzed(capture([*((p.time_s, encrypted(p)) for p in arrivals), *onward]))
    assert flows["capacity_bps"][0] == pytest.approx(1e7, rel=0.02)
    assert flows.attrs["capture"]["duplicates"] < len(arrivals) / 4
