from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import SAMPLES, links, main_flow, merged, offloaded

import nettimer_py as nt
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.flows.samples import Blocks
from nettimer_py.flows.table import FlowTable
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.output.frame import to_frame
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.views import capacity
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes

METHODS = ["nettimer", "auto"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tap", range(5))
@pytest.mark.parametrize("capacity_bps", [64e3, 10e6, 10e9])
def test_capacity_and_vantage_from_every_tap(save, capacity_bps, tap, method):
    row = main_flow(save(tcp_transfer(links(capacity_bps))[tap]), method=method)
    assert row["capacity_bps"] == pytest.approx(capacity_bps, rel=0.001)
    assert row["vantage"] == ("sender" if tap <= 2 else "receiver")


def test_the_user_can_override_the_vantage(save):
    before = save(tcp_transfer(links())[2])
    row = main_flow(before, vantage="receiver", method="nettimer")
    assert (row["vantage"], row["capacity_bps"]) == ("receiver", pytest.approx(50e6, rel=0.001))
    row = main_flow(save(tcp_transfer(links())[-1]), vantage="sender")
    assert (row["vantage"], row["capacity_bps"]) == ("sender", pytest.approx(10e6, rel=0.001))


def test_a_row_for_each_direction_counts_all_that_was_captured(save):
    packets = tcp_transfer(links(loss=0.03), Transfer(segments=200))[0]
    flows = nt.analyze(save(packets))
    assert list(flows["src"]) == ["192.0.2.1", "198.51.100.1"]
    assert list(flows["dport"]) == [443, 40000]
    for _, row in flows.iterrows():
        own = [packet for packet in packets if packet.src == row["src"]]
        assert row["packets"] == len(own)
        assert row["payload_bytes"] == sum(packet.payload_bytes for packet in own)
        span_s = (row["end"] - row["start"]).value / 1e9
        assert span_s == pytest.approx(own[-1].time_s - own[0].time_s, abs=2e-9)
    assert flows["payload_bytes"][0] > 200 * 1448
    assert flows["notes"][1] == "no data in this direction"


@pytest.mark.parametrize("tap", [0, -1])
@pytest.mark.parametrize("sack", [True, False])
def test_loss_makes_no_pair_that_reads_too_fast(save, tap, sack):
    packets = tcp_transfer(links(loss=0.03), Transfer(segments=1000))[tap]
    pairs = nt.samples(save([p if sack else replace(p, sack=None) for p in packets]))
    assert len(pairs) > 20
    assert pairs["received_bps"].max() == pytest.approx(10e6, rel=0.001)


def test_the_delayed_ack_timer_makes_no_pair(save):
    pairs = nt.samples(save(tcp_transfer(links(), Transfer(segments=9))[0]))
    assert list(pairs["received_bps"]) == pytest.approx([10e6] * 3, rel=0.001)
    assert list(pairs["size_bytes"]) == [3000] * 3


def test_a_smaller_second_packet_makes_no_pair(save):
    plan = [(n * 0.1, size, 64) for n in range(20) for size in (1500, 1500, 300)]
    pairs = nt.samples(save(udp_probes(links(), plan)[-1]))
    assert set(pairs["size_bytes"]) == {1500}
    assert pairs["received_bps"].max() == pytest.approx(10e6, rel=0.001)


@pytest.mark.parametrize("tap", [0, -1])
def test_sequence_numbers_wrap(save, tap):
    plain, wrapping = (
        nt.samples(save(tcp_transfer(links(), Transfer(first_seq=first))[tap]))
        for first in (1000, 2**32 - 200 * 1448 - 7)
    )
    pd.testing.assert_frame_equal(plain, wrapping)


@pytest.mark.parametrize("mss", [536, 1360, 1448, 8948])
@pytest.mark.parametrize("handshake", [True, False])
def test_an_ack_is_sized_with_a_header_for_each_segment(save, mss, handshake):
    packets = tcp_transfer(links(), Transfer(mss=mss, ack_every=4))[0]
    pairs = nt.samples(save(packets if handshake else packets[3:]))
    assert set(pairs["size_bytes"][pairs["size_bytes"] > 3 * (mss + 52)]) == {4 * (mss + 52)}


def test_tso_at_the_sender_leaves_the_ack_samples_as_they_were(save):
    packets = tcp_transfer(links(load=0.3))[0]
    large = offloaded(packets)
    assert max(packet.payload_bytes for packet in large) == 14480
    columns = ["time", "size_bytes", "received_bps", "sent_bps", "delay_ns"]
    pd.testing.assert_frame_equal(*(nt.samples(save(p))[columns] for p in (packets, large)))


@pytest.mark.parametrize("method", METHODS)
def test_ipv6_and_udp(save, method):
    six = tcp_transfer(links(), Transfer(src="2001:db8::1", dst="2001:db8:1::2", mss=1428))[0]
    plan = [(n * 0.02, 1200, 64) for n in range(40) for _ in range(4)]
    flows = nt.analyze(save(merged(six, udp_probes(links(3e6), plan)[-1])), method=method)
    carrying = flows.dropna(subset="capacity_bps")
    assert list(carrying["src"]) == ["2001:db8::1", "192.0.2.1"]
    assert list(carrying["protocol"]) == ["tcp", "udp"]
    assert list(carrying["capacity_bps"]) == pytest.approx([10e6, 3e6], rel=0.001)


@pytest.mark.parametrize("method", METHODS)
def test_short_flows_get_a_reason_and_pool_by_hosts(save, method):
    transfers = [Transfer(segments=4, sport=40000 + n, start_s=n) for n in range(30)]
    capture = save(merged(*(tcp_transfer(links(), transfer)[-1] for transfer in transfers)))
    flows = nt.analyze(capture, method=method)
    assert len(flows) == 60 and flows["capacity_bps"].isna().all()
    assert set(flows["confidence"]) == {"none"}
    assert flows["notes"][0].startswith("too short")
    hosts = nt.analyze(capture, method=method, group_by="hosts")
    assert len(hosts) == 2 and hosts["sport"].isna().all()
    assert hosts["packets"].sum() == flows["packets"].sum()
    assert hosts["capacity_bps"][0] == pytest.approx(10e6, rel=0.001)


def test_throughput_is_what_the_link_delivered(save):
    taps = tcp_transfer([Link(1e9), Link(2e6, 0.001)], Transfer(segments=600))
    for tap in (0, -1):
        assert main_flow(save(taps[tap]))["throughput_bps"] == pytest.approx(2e6, rel=0.01)


@pytest.mark.parametrize("view", [capacity.flows, capacity.timeline, capacity.samples])
@pytest.mark.parametrize(
    "sides",
    [[["several_flows.pcap"]], [["sender.pcap"]], [["pair_sender.pcap"], ["pair_receiver.pcap"]]],
)
def test_the_same_result_for_any_batch_size(view, sides):
    inputs = Inputs(tuple(tuple(SAMPLES / name for name in side) for side in sides))
    whole, *others = (
        to_frame(view(PacketSource(inputs, batch_packets=size), Options()))
        for size in (1 << 20, 1, 7, 500)
    )
    assert len(whole) > 1
    for other in others:
        pd.testing.assert_frame_equal(other, whole, check_exact=True)


def test_a_full_buffer_loses_no_sample():
    def samples_by_row(buffer_samples):
        table = FlowTable(by_hosts=False, max_flows=10, buffer_samples=buffer_samples)
        (packets,) = read_packets([SAMPLES / "several_flows.pcap"], Tally())
        frames = {}
        for out in [*table.add(packets), *table.finish()]:
            for block in out.blocks if isinstance(out, Blocks) else ():
                part = out.samples["frame"][block["start"] : block["stop"]]
                frames.setdefault(block["row"], []).extend(part)
        return frames

    assert samples_by_row(100) == samples_by_row(100_000) != {}


def test_a_flood_of_new_flows_is_counted_and_spares_the_transfer(save):
    transfer = tcp_transfer(links())[-1]
    times_s = np.linspace(0.1, 0.4, 3000)
    flood = [Packet(t, "10.0.0.1", n + 1, "10.0.0.2", 80) for n, t in enumerate(times_s)]
    with pytest.warns(nt.NettimerWarning, match="more than 100 flows"):
        flows = nt.analyze(save(merged(transfer, flood)), max_flows=100)
    assert len(flows) == 3002 and flows["packets"].sum() == 3000 + len(transfer)
    assert flows.attrs["capture"]["flows_evicted"] > 2800
    assert flows["capacity_bps"][0] == main_flow(save(transfer))["capacity_bps"]


def test_in_a_full_table_a_connection_that_has_just_begun_outlasts_the_idle(save):
    plans = [Transfer(segments=20, start_s=turn / 100, sport=5000 + turn) for turn in range(400)]
    capture = save(merged(*(tcp_transfer(links(), plan)[-1] for plan in plans)))
    with pytest.warns(nt.NettimerWarning, match="more than 100 flows"):
        flows = nt.analyze(capture, max_flows=100)
    assert flows["packets"].tolist() == nt.analyze(capture)["packets"].tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("tap", "mss"), [(0, 1448), (-1, 1448), (-1, 536)])
def test_the_link_layer_rate_adds_each_packets_framing(save, method, tap, mss):
    capture = save(tcp_transfer(links(100e6, overhead_bytes=38), Transfer(mss=mss))[tap])
    assert "link_capacity_bps" not in nt.analyze(capture)
    for overhead in ("ethernet", 38):
        row = main_flow(capture, method=method, link_overhead=overhead)
        assert row["capacity_bps"] == pytest.approx(100e6 * (mss + 52) / (mss + 90), rel=0.001)
        assert row["link_capacity_bps"] == pytest.approx(100e6, rel=0.001)
        assert row["link_low_bps"] < 100e6 < row["link_high_bps"]
