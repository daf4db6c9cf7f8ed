"""What a watch holds back, so that it neither holds up packets nor takes much memory."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import SAMPLES, links, merged

import nettimer_py as nt
from nettimer_py.flows import budget, leaving
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.watch import WatchOptions
from nettimer_py.pipeline import bundles, outbox, pipeline
from nettimer_py.pipeline.outbox import Ended, Interval, Outbox
from nettimer_py.pipeline.watch import Watch
from nettimer_py.runtime import scratch
from nettimer_py.simulator.traffic import Transfer, tcp_transfer


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(outbox, "time", clock)
    return clock


def holding(parts, is_endless=True, judged=np.inf):
    box = Outbox(SimpleNamespace(has_judged=lambda fed: fed <= judged), is_endless)
    for number in range(parts):
        assert not list(box.add(Ended(0, np.zeros(10), number)))
    return box


def taken(box, clock, each_s):
    numbers = []
    for item in box.ready():
        numbers.append(item.fed)
        clock.now_s += each_s
    return numbers


def test_packets_get_as_long_as_a_slow_part_took(clock):
    box = holding(3)
    assert taken(box, clock, 0.1) == [0]
    clock.now_s += 0.09
    assert taken(box, clock, 0.1) == []
    clock.now_s += 0.02
    assert taken(box, clock, 0.1) == [1]
    assert [item.fed for item in box.all()] == [2]


def test_a_slow_reader_of_the_rows_does_not_wait_as_long_again(clock):
    box = holding(2)
    assert taken(box, clock, 60) == [0]
    clock.now_s += 0.25
    assert taken(box, clock, 60) == [1]


@pytest.mark.parametrize(("is_endless", "each_s"), [(True, 0.001), (False, 1)])
def test_quick_parts_and_those_of_a_file_go_as_far_as_they_are_judged(clock, is_endless, each_s):
    assert taken(holding(5, is_endless, judged=3), clock, each_s) == [0, 1, 2, 3]


def test_the_oldest_go_unjudged_when_too_much_waits(monkeypatch):
    monkeypatch.setattr(outbox, "MOST_ENDED_ROWS", 35)
    box = holding(3, judged=-1)
    assert [item.fed for item in box.add(Ended(0, np.zeros(20), 3))] == [0, 1]
    pushed = [len(list(box.add(Interval(now_ns, np.zeros(1), [], 0)))) for now_ns in range(6)]
    assert pushed == [0, 0, 0, 0, 3, 1]
    assert [item.now_ns for item in box.all()] == [2, 3, 4, 5]


@pytest.mark.parametrize("most_rows", [1, 10**6])
def test_rows_in_parts_are_the_same_and_each_follows_its_updates(save, monkeypatch, most_rows):
    plans = [Transfer(segments=40, src=f"192.0.2.{n}", start_s=n / 20) for n in range(1, 61)]
    capture = save(merged(*(tcp_transfer(links(), plan)[-1] for plan in plans)))

    def frames():
        return [frame for frame in nt.live(read=capture, interval=0.1, max_flows=30) if len(frame)]

    whole = frames()
    monkeypatch.setattr(leaving, "PART_ENTRIES", 2)
    monkeypatch.setattr(outbox, "MOST_ENDED_ROWS", most_rows)
    parts = frames()
    assert max(frame["final"].sum() for frame in parts) == 4
    assert max(frame["final"].sum() for frame in whole) > 40
    rows, expected = (pd.concat(found, ignore_index=True) for found in (parts, whole))
    flow = ["src", "dst", "start"]
    assert rows.drop_duplicates(flow, keep="last")["final"].all() and not rows["final"].all()
    order = [*flow, "final", "time"]
    pd.testing.assert_frame_equal(
        *(found.sort_values(order, ignore_index=True) for found in (rows, expected))
    )


def test_where_memory_is_short_an_interval_is_judged_as_it_is_cut(save, monkeypatch):
    plans = [Transfer(segments=300, src=f"192.0.2.{n}") for n in range(1, 13)]
    capture = save(merged(*(tcp_transfer(links(), plan)[-1] for plan in plans)))
    roomy, waiting, add = pd.concat(nt.live(read=capture, interval=0.1)), [], Outbox.add

    def noting(box, item):
        if isinstance(item, Interval):
            waiting.append([not bundle.is_done() for bundle, _ in item.judged])
        return add(box, item)

    monkeypatch.setattr(Outbox, "add", noting)
    monkeypatch.setattr(bundles, "FULL_WEIGHT", 0)
    monkeypatch.setattr(pipeline, "WORKERS", 1)
    for name, value in (("FREE_BYTES", -(10**9)), ("_WAITING_BYTES", 0), ("_SAMPLES_AT_ONCE", 200)):
        monkeypatch.setattr(budget, name, value)
    pd.testing.assert_frame_equal(pd.concat(nt.live(read=capture, interval=0.1)), roomy)
    assert max(map(len, waiting)) == len(plans) and max(map(sum, waiting)) <= 1


def test_a_watchs_lines_are_the_same_from_files_however_often_it_is_asked(monkeypatch):
    def lines(is_asked_often):
        inputs = Inputs.of(SAMPLES / "several_flows.pcap", None, None)
        watch = Watch(WatchOptions(inputs, Options(), interval_s=0.05), by_line=True)
        for _ in watch.updates():
            if is_asked_often:
                watch.lines(10)
        return pd.DataFrame(watch.lines(10))

    in_memory = lines(is_asked_often=False)
    monkeypatch.setattr(scratch, "MOST_HELD_BYTES", 600)
    pd.testing.assert_frame_equal(lines(is_asked_often=True), in_memory)
    assert (in_memory["low_bps"] > 0).any()
