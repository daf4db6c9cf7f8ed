from dataclasses import replace

import numpy as np
import pytest
from support import behind_nat, links, main_flow, merged, offloaded

import nettimer_py as nt
from nettimer_py.capture.packets import PACKET, TCP, joined
from nettimer_py.flows.two_ends import merging
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.output.frame import to_frame
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.views import capacity
from nettimer_py.simulator.capture import Clock
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes


@pytest.fixture(scope="module")
def taps():
    return tcp_transfer(links(load=0.3, loss=0.01), Transfer(segments=800))


def delay_error_ns(pairs, taps):
    """How far the delays stray from the simulator's, once the clocks' offset is taken out."""
    sent_s = {p.ip_id: p.time_s for p in taps[0] if p.payload_bytes}
    arrived = [taps[-1][frame - 1] for frame in pairs["frame"]]
    truth_ns = [(packet.time_s - sent_s[packet.ip_id]) * 1e9 for packet in arrived]
    errors_ns = (pairs["delay_ns"] - truth_ns).dropna()
    assert len(errors_ns) > 700
    return errors_ns.max() - errors_ns.min()


@pytest.mark.parametrize("offset_s", [0, -3.2, 86400.5])
@pytest.mark.parametrize("at_sender", [list, offloaded])
@pytest.mark.parametrize("at_receiver", [list, behind_nat])
def test_packets_are_matched_through_clocks_tso_and_nat(
    save, taps, offset_s, at_sender, at_receiver
):
    sender = save(at_sender(taps[0]))
    receiver = save(at_receiver(taps[-1]), Clock(offset_s))
    assert delay_error_ns(nt.samples(sender=sender, receiver=receiver), taps) <= 3
    flows = nt.analyze(sender=sender, receiver=receiver)
    assert list(flows["src"]) == ["192.0.2.1", "198.51.100.1"]
    assert list(flows["vantage"]) == ["both", "both"]
    assert flows["payload_bytes"][0] == sum(p.payload_bytes for p in taps[0])
    assert flows["capacity_bps"][0] == pytest.approx(10e6, rel=0.002)


@pytest.mark.parametrize("method", ["auto", "nettimer"])
@pytest.mark.parametrize("skew_ppm", [-150, 150])
def test_skew_does_not_move_the_estimate(save, taps, skew_ppm, method):
    receiver = save(taps[-1], Clock(7, skew_ppm, tick_ns=1000))
    row = main_flow(sender=save(taps[0]), receiver=receiver, method=method)
    assert row["capacity_bps"] == pytest.approx(10e6, rel=0.005)


def in_small_rounds(view, sender, receiver, round_packets):
    inputs = Inputs.of(None, sender, receiver)
    source = PacketSource(inputs, batch_packets=round_packets // 4, round_packets=round_packets)
    return to_frame(view(source, Options()))


@pytest.mark.parametrize("offset_s", [-500, 500])
def test_matching_holds_across_many_small_rounds(save, taps, offset_s):
    ends = save(taps[0]), save(behind_nat(taps[-1]), Clock(offset_s))
    assert delay_error_ns(in_small_rounds(capacity.samples, *ends, 50), taps) <= 3
    assert len(in_small_rounds(capacity.flows, *ends, 50)) == 2


def test_the_merge_does_not_depend_on_how_the_input_was_cut(save, taps):
    def batches(pieces):
        sides = [
            tuple(save(list(part), clock) for part in np.array_split(packets, pieces))
            for packets, clock in ((taps[0], Clock()), (taps[-1], Clock(5, 90)))
        ]
        source = PacketSource(Inputs(tuple(sides)), batch_packets=64, round_packets=200)
        return [batch[["time_ns", "seq", "ack", "marks"]].tolist() for batch in source]

    assert len(whole := batches(1)) > 5 and whole == batches(37)


def test_a_stalled_stream_holds_up_the_other_only_for_a_while():
    packets, ends = np.zeros(10, PACKET), merging.TwoEnds()
    packets["time_ns"] = 10**9 * np.arange(10)
    ends.add(merging.FIRST, packets)
    assert not len(joined([*ends.release()]))
    waited = joined([*ends.release(patience_ns=4_500_000_000)])
    assert list(waited["time_ns"] // 10**9) == [0, 1, 2, 3, 4] and not waited["marks"].any()


def test_flows_with_the_same_sequence_numbers_are_not_confused_by_a_nat(save):
    runs = [
        tcp_transfer(links(rate), Transfer(sport=sport))
        for sport, rate in ((40001, 4e6), (40002, 9e6))
    ]
    flows = nt.analyze(
        sender=save(merged(*(run[0] for run in runs))),
        receiver=save(behind_nat(merged(*(run[-1] for run in runs))), Clock(2)),
    )
    carrying = flows[flows["payload_bytes"] > 0]
    assert dict(zip(carrying["sport"], carrying["capacity_bps"], strict=True)) == pytest.approx(
        {40001: 4e6, 40002: 9e6}, rel=0.002
    )


@pytest.mark.parametrize("rewrite", [list, behind_nat])
def test_a_sample_of_the_packets_links_flows_and_follows_the_clock(save, taps, rewrite):
    ends = save(taps[0]), save(rewrite(taps[-1]), Clock(-40))
    assert delay_error_ns(in_small_rounds(capacity.samples, *ends, 400), taps) <= 3
    assert list(in_small_rounds(capacity.flows, *ends, 400)["vantage"]) == ["both", "both"]


def test_a_flow_with_its_own_addresses_in_both_is_not_linked_to_a_replay_of_it():
    def packets(source, numbers):
        made = np.zeros(len(numbers), PACKET)
        made["protocol"], made["src_low"], made["payload_bytes"] = TCP, source, 1000
        made["seq"], made["time_ns"] = 1000 * numbers, 10**9 * numbers
        return made

    ends, out = merging.TwoEnds(), []
    early, late = np.arange(10), np.arange(10, 20)
    for first, second in ((packets(1, early),) * 2, (packets(1, late), packets(2, late))):
        ends.add(merging.FIRST, first)
        ends.add(merging.SECOND, second)
        out += ends.release(patience_ns=-(10**12))
    assert np.count_nonzero(joined(out)["src_low"] == 2) == len(late)


def test_datagrams_are_matched_past_losses(save):
    plan = [(n * 0.02, 1000, 64) for n in range(500) for _ in range(2)]
    taps = udp_probes(links(loss=0.05), plan)
    ends = {"sender": save(taps[0]), "receiver": save(behind_nat(taps[-1]), Clock(-9))}
    assert delay_error_ns(nt.samples(**ends), taps) <= 3
    assert main_flow(**ends)["packets"] == 1000


def test_a_flow_in_one_capture_only_is_measured_from_there(save, taps):
    other = tcp_transfer(links(3e6), Transfer(src="192.0.2.77"))[-1]
    flows = nt.analyze(sender=save(taps[0]), receiver=save(merged(taps[-1], other), Clock(5)))
    row = flows[flows["src"] == "192.0.2.77"].iloc[0]
    assert (row["vantage"], row["capacity_bps"]) == ("receiver", pytest.approx(3e6, rel=0.002))


@pytest.mark.parametrize("same_ttl", [False, True])
def test_swapped_captures_are_reported_and_measured_rightly(save, taps, same_ttl):
    ends = [[replace(p, ttl=64) if same_ttl else p for p in taps[tap]] for tap in (0, -1)]
    with pytest.warns(nt.NettimerWarning, match="swapped"):
        row = main_flow(sender=save(ends[1], Clock(3)), receiver=save(ends[0]))
    assert row["capacity_bps"] == pytest.approx(10e6, rel=0.002)


def test_captures_of_different_traffic_are_refused(save, taps):
    other = tcp_transfer(links(), Transfer(first_seq=5_000_000))[-1]
    with pytest.raises(nt.NettimerError, match="share no packet"):
        nt.analyze(sender=save(taps[0]), receiver=save(other))
    with pytest.raises(nt.NettimerError, match="share no packet"):
        nt.analyze(sender=save(taps[0]), receiver=save([]))


def test_one_capture_given_twice_is_refused(save, taps):
    with pytest.raises(nt.NettimerError, match="one capture, not two ends"):
        nt.analyze(sender=save(taps[0]), receiver=save(taps[0]))
