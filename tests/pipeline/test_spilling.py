"""What waits in a temporary file changes no result, and takes no memory."""

import random
import tracemalloc
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import behind_nat, limit_temporary_files, links, merged

from nettimer_py.capture.packets import FIN, SYN, UDP, joined
from nettimer_py.diagnosis.lines import ledger
from nettimer_py.errors import NettimerError
from nettimer_py.flows import leaving, seats
from nettimer_py.flows.samples import Blocks
from nettimer_py.flows.table import FlowTable
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.output.frame import to_frame
from nettimer_py.pipeline import shelf
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.views import access, capacity
from nettimer_py.runtime import scratch
from nettimer_py.runtime.scratch import ScratchFile
from nettimer_py.simulator.capture import Packet, write_pcap
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes


def crowd(seed):
    """Both ends of transfers that pause for up to a minute, close, reuse ports and share hosts."""
    rng, ends = random.Random(seed), ([], [])
    for number in range(60):
        hosts = [f"192.0.2.{rng.randint(1, 6)}", "198.51.100.1"]
        rng.shuffle(hosts)
        plan = Transfer(
            segments=rng.choice([1, 8, 20, 200]),
            start_s=2 * number + rng.random(),
            first_seq=rng.randrange(2**32),
            src=hosts[0],
            dst=hosts[1],
            sport=rng.randint(2000, 2006),
        )
        taps = tcp_transfer(links(loss=0.02), plan, seed=seed + number)
        if number % 7 == 0:
            taps = udp_probes(links(), [(plan.start_s + n // 2 / 50, 1000, 64) for n in range(40)])
        pause_s = rng.choice([0, 0, 5, 15, 60])
        from_s = rng.choice(taps[0]).time_s
        for end, packets in zip(ends, (taps[0], taps[-1]), strict=True):
            packets = [replace(p, time_s=p.time_s + pause_s * (p.time_s > from_s)) for p in packets]
            if number % 3 == 0:
                last = {p.src: p for p in packets}.values()
                packets += [replace(p, time_s=p.time_s + 0.1, flags=p.flags | FIN) for p in last]
            end.append(packets)
    return merged(*ends[0]), merged(*ends[1])


@pytest.fixture(scope="module", params=range(3))
def captures(request, tmp_path_factory):
    sent, received = crowd(request.param)
    folder = tmp_path_factory.mktemp("crowd")
    for name, packets in (("sender", sent), ("receiver", received), ("nat", behind_nat(received))):
        write_pcap(folder / name, packets)
    return {
        "sender": Inputs.of(folder / "sender", None, None),
        "receiver": Inputs.of(folder / "receiver", None, None),
        "both": Inputs.of(None, folder / "sender", folder / "nat"),
    }


@pytest.fixture
def cramp(monkeypatch):
    """Call it to leave room for hardly anything. It gives the counts of what files then did."""

    def cramp(most_seats=6):
        monkeypatch.setattr(seats, "MOST_SEATED", 4)
        monkeypatch.setattr(seats, "MOST_SEATS", most_seats)
        monkeypatch.setattr(seats, "COPIED_AT_ONCE", 3)
        monkeypatch.setattr(shelf, "NEAR_RUNS", 3)
        monkeypatch.setattr(leaving, "PART_ENTRIES", 5)
        monkeypatch.setattr(scratch, "MOST_HELD_BYTES", 500)
        monkeypatch.setattr("nettimer_py.capacity.estimate._COPIED_AT_ONCE", 3)
        monkeypatch.setattr("nettimer_py.flows.two_ends.merging._BATCH_PACKETS", 40)
        counts, write = Counter(), ScratchFile.write

        def counted(file, places, records):
            is_written = write(file, places, records)
            kind = "findings" if records.dtype.names else "entries"
            counts[kind if is_written else "refused"] += len(records)
            return is_written

        monkeypatch.setattr(ScratchFile, "write", counted)
        return counts

    return cramp


def frame(view, inputs, **options):
    return to_frame(view(PacketSource(inputs, batch_packets=40), Options(**options)))


@pytest.mark.parametrize(
    ("view", "ends", "options"),
    [
        (capacity.flows, "sender", {}),
        (capacity.flows, "both", {}),
        (capacity.flows, "receiver", {"max_flows": 25}),
        (capacity.flows, "receiver", {"group_by": "hosts", "max_flows": 40}),
        (capacity.flows, "sender", {"method": "nettimer"}),
        (capacity.timeline, "receiver", {"window": 20, "max_flows": 25}),
        (capacity.samples, "both", {}),
        (capacity.modes, "receiver", {}),
        (access.access, "receiver", {}),
    ],
)
def test_every_view_is_the_same(captures, cramp, view, ends, options):
    whole = frame(view, captures[ends], **options)
    written = cramp()
    pd.testing.assert_frame_equal(frame(view, captures[ends], **options), whole, check_exact=True)
    assert len(whole) > 1 and written["entries"] > 20 and written["findings"] > 5


def test_a_new_connection_of_parked_hosts_fills_the_table_at_the_same_packet(captures, cramp):
    def evictions(max_flows):
        table = FlowTable(by_hosts=True, max_flows=max_flows)
        return [
            (bool(list(table.add(packets))), table.evicted)
            for packets in PacketSource(captures["receiver"], batch_packets=1)
        ]

    whole, written = [*map(evictions, (12, 20, 30))], cramp()
    assert [*map(evictions, (12, 20, 30))] == whole and written["entries"] > 20


@pytest.mark.parametrize("ends", ["sender", "both"])
@pytest.mark.parametrize("flight_packets", [40, 150, 10_000])
def test_the_table_gives_the_same_when_its_other_stores_fill(captures, cramp, ends, flight_packets):
    def outputs():
        table = FlowTable(
            by_hosts=False, max_flows=30, log_samples=200, flight_packets=flight_packets
        )
        batches = PacketSource(captures[ends], batch_packets=40)
        found = [*(out for packets in batches for out in table.add(packets)), *table.close()]
        blocks = [out for out in found if isinstance(out, Blocks)]
        rows = joined([out for out in found if not isinstance(out, Blocks)])
        records = joined([b.blocks for b in blocks]), joined([b.samples for b in blocks])
        return [pd.DataFrame(one) for one in (*records, np.sort(rows, order="row"))]

    whole, written = outputs(), cramp()
    for one, other in zip(outputs(), whole, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert written["entries"] > 20


@pytest.mark.parametrize("room_bytes", [None, 0, 3000, 10_000])
def test_nothing_is_lost_where_files_cannot_be_written(captures, cramp, monkeypatch, room_bytes):
    whole = frame(capacity.flows, captures["sender"], max_flows=25)
    written = cramp()
    limit_temporary_files(monkeypatch, room_bytes)
    cramped = frame(capacity.flows, captures["sender"], max_flows=25)
    pd.testing.assert_frame_equal(cramped, whole, check_exact=True)
    assert written["refused"]


@pytest.mark.parametrize("room_bytes", [None, 3000, 10**9])
def test_lines_are_the_same_when_their_flows_are_thinned(captures, cramp, monkeypatch, room_bytes):
    monkeypatch.setattr(ledger, "_MOST_ENTRIES", 32)
    monkeypatch.setattr(leaving, "PART_ENTRIES", 5)
    whole = frame(access.access, captures["receiver"])
    written = cramp()
    limit_temporary_files(monkeypatch, room_bytes)
    cramped = frame(access.access, captures["receiver"])
    pd.testing.assert_frame_equal(cramped, whole, check_exact=True)
    assert "most telling" in whole.attrs["capture"]["warnings"][-1]
    assert bool(written["refused"]) == (room_bytes != 10**9)


@pytest.mark.parametrize(("room_bytes", "stored"), [(10**9, 98), (100, 10), (None, 0)])
def test_a_pile_keeps_its_order(monkeypatch, room_bytes, stored):
    monkeypatch.setattr(scratch, "MOST_HELD_BYTES", 40)
    limit_temporary_files(monkeypatch, room_bytes)
    pile = scratch.Pile(np.dtype("i8"))
    assert [len(part) for part in pile] == [0]
    for part in np.split(np.arange(100), [2, 2, 9, 10, 60, 98]):
        pile.add(part)
    assert len(pile) == 100 and np.concatenate(list(pile)).tolist() == list(range(100))
    assert pile._stored == stored


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("room_bytes", [10**9, 2000])
def test_a_shelf_gives_back_each_finding_once_and_in_order(monkeypatch, seed, room_bytes):
    monkeypatch.setattr(shelf, "NEAR_RUNS", 1 + 3 * seed)
    limit_temporary_files(monkeypatch, room_bytes)
    rng, kind = np.random.default_rng(seed), np.dtype([("row", "i8"), ("turn", "i8")])
    tested, kept, refusals = shelf.Shelf(kind), [], 0
    for turn in range(60):
        found = [(row, turn) for row in sorted(rng.integers(0, 20, rng.integers(1, 9)).tolist())]
        is_stored = tested.put(np.array(found, kind))
        kept, refusals = kept + found * is_stored, refusals + (not is_stored)
        rows = rng.permutation(25)[: 25 if turn == 59 else rng.integers(3)]
        assert tested.take(rows).tolist() == [one for one in kept if one[0] in rows]
        kept = [one for one in kept if one[0] not in rows]
    assert bool(refusals) == (room_bytes == 2000)


def test_a_shelf_takes_no_more_memory_as_its_flows_go_on():
    found = np.arange(1000).view([("row", "i8")])
    tested, held = shelf.Shelf(found.dtype), []
    tracemalloc.start()
    try:
        for _ in range(200):
            assert tested.put(found)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] - held[5] < 200 * len(found)  # less than a byte for each


def parts_of(capture):
    """Each part's flows, by their numbers for `datagram`."""
    parts = [out for out in table_after(capture).close() if not isinstance(out, Blocks)]
    return [sorted((part["sport"] - 1).tolist()) for part in parts]


def test_long_flows_leave_in_smaller_parts_than_short_ones(save, monkeypatch):
    monkeypatch.setattr(leaving, "PART_ENTRIES", 6)
    monkeypatch.setattr("nettimer_py.flows.log.BLOCK_SAMPLES", 10)

    def flows(turns):
        sent = [datagram(n / 1000, n % 6) for n in range(6 * turns)]
        return save([replace(packet, src=f"10.0.1.{packet.sport}") for packet in sent])

    assert parts_of(flows(20)) == [[0, 1, 2, 3, 4, 5]]
    assert parts_of(flows(121)) == [[0, 1], [2, 3], [4, 5]]


@pytest.mark.parametrize(("most", "sizes"), [(30, [30]), (29, [15, 15]), (10, [10, 10, 10])])
def test_too_many_flows_of_two_hosts_leave_by_when_they_began(save, monkeypatch, most, sizes):
    monkeypatch.setattr(leaving, "PART_ENTRIES", 5)
    monkeypatch.setattr(leaving, "MOST_TOGETHER", most)
    flows = random.Random(0).sample(range(30), 30)
    parts = parts_of(save([datagram(turn / 100, flow) for turn, flow in enumerate(flows)]))
    assert parts == [sorted(part) for part in np.split(flows, np.cumsum(sizes)[:-1])]


def table_after(capture):
    table = FlowTable(by_hosts=False, max_flows=10_000)
    for packets in PacketSource(Inputs.of(capture, None, None), batch_packets=10):
        assert not list(table.add(packets))
    return table


def datagram(time_s, flow):
    return Packet(time_s, "10.0.0.1", 1 + flow, "10.0.0.2", 53, 100, UDP)


@pytest.mark.parametrize("gap_s", [0.01, 0])
def test_flows_that_are_over_take_no_seats(save, cramp, gap_s):
    cramp()
    table = table_after(save([datagram(turn * gap_s, turn // 3) for turn in range(3000)]))
    assert table._counters["slots_touched"] == 1000 and table._counters["seats_touched"] < 15


@pytest.mark.parametrize("gap_s", [0.01, 0])
def test_flows_that_take_turns_do_not_go_back_and_forth(save, cramp, gap_s):
    written = cramp(most_seats=100)
    table_after(save([datagram(turn * gap_s, turn % 100) for turn in range(3000)]))
    assert 50 < written["entries"] <= 200


@pytest.mark.parametrize("gap_s", [0.01, 0])
def test_more_flows_than_seats_take_turns_on_a_few_further_ones(save, cramp, gap_s):
    written = cramp(most_seats=60)
    table = table_after(save([datagram(turn * gap_s, turn % 100) for turn in range(3000)]))
    assert table._counters["seats_touched"] <= 60 + 10  # a batch
    assert written["entries"] <= 200 + 3000 * 40 / 100  # the other sixty stay


def test_connections_whose_ports_were_taken_again_take_no_seats(save, cramp):
    cramp()
    syn = Packet(0, "10.0.0.1", 1, "10.0.0.2", 80, flags=SYN)
    syns = [replace(syn, time_s=n / 100, sport=1 + n % 500, seq=10**5 * n) for n in range(1000)]
    table = table_after(save(syns))
    assert table._counters["slots_touched"] == 1000 and table._counters["seats_touched"] < 30


def test_a_file_that_cannot_be_read_back_is_an_error_and_not_a_result():
    file = ScratchFile(np.dtype("i8"))
    assert file.write(np.array([4, 5, 1]), np.array([40, 50, 10]))
    assert file.read(np.array([1, 5, 4, 5])).tolist() == [10, 50, 40, 50]
    file._file.truncate(44)
    with pytest.raises(NettimerError, match=r"temporary file in .* cannot be read back"):
        file.read(np.array([5]))
