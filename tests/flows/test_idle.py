"""Idle connections take little memory, and go on as if nothing had been let go."""

from dataclasses import replace

import numpy as np
import pytest
from support import links, merged

from nettimer_py.capture.packets import UDP, joined
from nettimer_py.flows import budget, seats
from nettimer_py.flows.samples import FROM_ACK, ZERO_WINDOW, Blocks
from nettimer_py.flows.table import FlowTable
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.runtime.memory import give_back_pages
from nettimer_py.runtime.workers import WORKERS
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

PAUSE_S = 30


def batches_of(capture, table):
    source = PacketSource(Inputs.of(capture, None, None), batch_packets=100)
    found = [*(out for packets in source for out in table.add(packets)), *table.close()]
    return [out for out in found if isinstance(out, Blocks)]


def datagrams(start_s, count, flows=1):
    return [
        Packet(start_s + n / 1000, "10.0.0.1", 1 + n % flows, "10.0.0.2", 53, 100, UDP)
        for n in range(count)
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shuts", [False, True])
@pytest.mark.parametrize("has_stamps", [False, True])
def test_after_a_long_pause_the_sender_is_known_to_have_heard_the_last_ack(
    save, seed, shuts, has_stamps
):
    plan = Transfer(segments=60)
    sent = tcp_transfer(links(), plan, seed=seed)[0]
    last = max((p for p in sent if p.src == plan.dst), key=lambda p: p.time_s)
    data = [p for p in sent if p.payload_bytes][-1]
    late_s = last.time_s + PAUSE_S
    more = [replace(data, time_s=late_s, seq=last.ack, tsval=data.tsval + 1, tsecr=last.tsval)]
    if shuts:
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

    released = resumed(log_samples=400)  # idle flows are looked at when the log is full
    assert released == resumed() and released["flight_bytes"] == data.payload_bytes
    assert bool(released["flags"] & ZERO_WINDOW) == shuts


def test_connections_that_are_over_give_their_records_back_to_the_pool(save):
    plans = [Transfer(segments=10, start_s=turn, sport=5000 + turn) for turn in range(200)]
    capture = save(merged(*(tcp_transfer(links(), plan)[0] for plan in plans)))
    table = FlowTable(by_hosts=False, max_flows=1000, log_samples=200)
    batches_of(capture, table)
    assert 0 < table._counters["flights_touched"] < len(plans)


def test_batches_give_way_as_the_table_grows_and_hold_the_same_samples(save, monkeypatch):
    monkeypatch.setattr(budget, "_SAMPLES_AT_ONCE", 2000)
    capture = save(datagrams(0, 4000, flows=100))
    large = batches_of(capture, FlowTable(by_hosts=False, max_flows=1000))
    monkeypatch.setattr(budget, "FREE_BYTES", 10_000)
    monkeypatch.setattr(budget, "STEP_BYTES", 1000)
    small = batches_of(capture, FlowTable(by_hosts=False, max_flows=1000))
    assert len(small) == pytest.approx(2 * len(large), abs=1) and len(large) > 5
    one, other = (joined([batch.samples for batch in batches]) for batches in (small, large))
    assert len(one) == 4000 and np.array_equal(one, other)


def test_fewer_blocks_wait_as_the_table_grows_and_all_are_judged(save, monkeypatch):
    monkeypatch.setattr(budget, "_SAMPLES_AT_ONCE", 2000)
    capture = save(datagrams(0, 8000, flows=200))

    def judged():
        kind, waiting = np.dtype([("row", "i8")]), []
        pipeline = Pipeline(Options(), lambda batch: batch.blocks["row"].astype(kind), kind)
        for batch in batches_of(capture, pipeline.table):
            pipeline.feed(batch)
            waiting.append(len(pipeline._running))
        _, found = pipeline.finish(np.arange(400).astype(kind), pipeline.fed)
        pipeline.close()
        return max(waiting), found.tolist()

    many, found = judged()
    monkeypatch.setattr(budget, "FREE_BYTES", 10_000)
    monkeypatch.setattr(budget, "STEP_BYTES", 1000)
    monkeypatch.setattr(budget, "_WAITING_BYTES", 100_000)
    assert judged() == (WORKERS, found) and many > WORKERS and len(found) == 200


def test_seats_give_way_to_entries_and_their_flows_go_on(save, monkeypatch):
    """Each of 3000 flows has three datagrams, and every tenth comes back at the end."""
    ports = [*np.repeat(np.arange(1, 3001), 3).tolist(), *range(1, 3001, 10)]
    capture = save(
        [replace(p, sport=port) for p, port in zip(datagrams(0, 9300), ports, strict=True)]
    )

    def seats_and_rows():
        table, taken = FlowTable(by_hosts=False, max_flows=5000), []
        for packets in PacketSource(Inputs.of(capture, None, None), batch_packets=30):
            assert not list(table.add(packets))
            taken.append(int(table._counters["seats_touched"]))
        return taken, joined([out for out in table.close() if not isinstance(out, Blocks)])

    _, whole = seats_and_rows()
    monkeypatch.setattr(seats, "MOST_SEATED", 240)
    taken, rows = seats_and_rows()
    assert max(taken[:50]) > 240 and max(taken[270:300]) < 100
    assert all(rows[name].tobytes() == whole[name].tobytes() for name in whole.dtype.names)


@pytest.mark.parametrize(("start", "stop"), [(1, 2), (5, 20_000), (9000, 49_999), (7, 7)])
def test_giving_back_pages_spares_their_neighbours(start, stop):
    values = np.ones(50_000, np.uint8)
    give_back_pages(values[start:stop])
    assert values[:start].all() and values[stop:].all()
