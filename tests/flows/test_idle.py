"""Idle connections take little memory, and go on as if nothing had been let go."""

from dataclasses import replace

import numpy as np
import pytest
from support import links, merged

from nettimer_py.capture.packets import UDP, joined
from nettimer_py.flows.samples import FROM_ACK, ZERO_WINDOW, Blocks
from nettimer_py.flows.table import FlowTable
from nettimer_py.options.inputs import Inputs
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

PAUSE_S = 30


def batches_of(capture, table):
    source = PacketSource(Inputs.of(capture, None, None), batch_packets=100)
    found = [*(out for packets in source for out in table.add(packets)), *table.finish()]
    return [out for out in found if isinstance(out, Blocks)]


def datagrams(start_s, count):
    return [
        Packet(start_s + n / 1000, "10.0.0.1", 1, "10.0.0.2", 53, 100, UDP) for n in range(count)
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("zero_window", [False, True])
@pytest.mark.parametrize("has_stamps", [False, True])
def test_after_a_long_pause_the_sender_is_known_to_have_received_the_last_ack(
    save, seed, zero_window, has_stamps
):
    plan = Transfer(segments=60)
    sent = tcp_transfer(links(), plan, seed=seed)[0]
    last = max((p for p in sent if p.src == plan.dst), key=lambda p: p.time_s)
    data = [p for p in sent if p.payload_bytes][-1]
    late_s = last.time_s + PAUSE_S
    more = [replace(data, time_s=late_s, seq=last.ack, tsval=data.tsval + 1, tsecr=last.tsval)]
    if zero_window:
        sent = [*sent, replace(last, time_s=last.time_s + 2, window=0, ip_id=last.ip_id + 1)]
        more.append(replace(last, time_s=late_s - 0.5, ip_id=last.ip_id + 2))
    packets = merged(sent, more, datagrams(late_s - 10, 1000))
    if not has_stamps:
        packets = [replace(p, tsval=None, tsecr=0) for p in packets]
    capture = save(packets)

    def resumed(**sizes):
        batches = batches_of(capture, FlowTable(by_hosts=False, max_flows=10, **sizes))
        samples = joined([batch.samples for batch in batches])
        samples = samples[samples["flags"] & FROM_ACK == 0]
        return samples[samples["time_ns"].argmax()][["flags", "flight_bytes", "window_bytes"]]

    released = resumed(buffer_samples=400)  # idle flows are looked at when the buffer is full
    assert released == resumed() and released["flight_bytes"] == data.payload_bytes
    assert bool(released["flags"] & ZERO_WINDOW) == zero_window


def test_connections_that_are_over_give_their_records_back_to_the_pool(save):
    plans = [Transfer(segments=10, start_s=turn, sport=5000 + turn) for turn in range(200)]
    capture = save(merged(*(tcp_transfer(links(), plan)[0] for plan in plans)))

    def samples(flight_packets):
        sizes = {"buffer_samples": 200, "flight_packets": flight_packets}
        batches = batches_of(capture, FlowTable(by_hosts=False, max_flows=1000, **sizes))
        return joined([batch.samples for batch in batches])

    ample = samples(10_000)
    assert np.array_equal(samples(len(plans)), ample)  # a full pool would lose sent times
    assert not np.array_equal(samples(4), ample)
