"""A report's second pass: pool the flows of each main pair of hosts, and collect the evidence of
the main flows.

It stops after those hosts' last packet. One flow table is keyed by connection and one by pair of
hosts, each in its own thread.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import explain, facts
from nettimer_py.capacity.estimate import ESTIMATE
from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import AFTER_BREAK, Packets, Record
from nettimer_py.flows.lookup import mix
from nettimer_py.flows.samples import Blocks, Rows, pairs_of
from nettimer_py.flows.windows import Windows
from nettimer_py.options.analysis import Options
from nettimer_py.output.page.contents import Evidence, Table
from nettimer_py.output.page.timelines import ByInterval, ByWindow
from nettimer_py.periods.slices import Findings
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.methods import aggregating, estimator_for, last_window, published_filter
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.spool import gather
from nettimer_py.runtime.kernels import inlined, kernel
from nettimer_py.runtime.threads import ahead
from nettimer_py.runtime.workers import WORKERS

_CELLS = 1 << 12
_BATCHES_AHEAD = 3
_SECOND_PASS_BATCHES = (
    1 + WORKERS
)  # work batches: two tables keep the cores busy, and need the memory


def run_second_pass(
    first: PacketSource, options: Options, wanted: Rows, counted: int, collectors: list["Collector"]
) -> Table:
    """Read the capture again, feed the collectors, and return a pooled row for each pair of hosts
    in `wanted`.

    `counted` is how many packets the first pass found between those hosts.
    """
    source, by_hosts = first.again(), replace(options, group_by="hosts", community_id=False)
    estimator = estimator_for(by_hosts)
    windows = last_window(by_hosts)
    pooling = Pipeline(
        by_hosts, estimator.estimate_blocks, ESTIMATE, windows, most_queued=_SECOND_PASS_BATCHES
    )
    chosen = follow_flows(source, options, wanted, counted, collectors)
    finished = pooling.run(ahead(chosen, depth=_BATCHES_AHEAD))
    pooled, estimates = gather(aggregating(estimator, finished))
    layout = Layout(source, pooling, by_hosts)
    for collector in collectors:
        collector.finish(layout)
    return Table(layout.result("flows", layout.flows(pooled, estimates)), estimates)


def follow_flows(
    source: PacketSource,
    options: Options,
    wanted: Rows,
    counted: int,
    collectors: Sequence["Collector"],
) -> Iterator[Packets]:
    """Yield the packets between the `wanted` hosts, and meanwhile feed the collectors."""
    pipeline = Pipeline(options, lambda batch: Findings(np.empty(0, ESTIMATE)), ESTIMATE)
    pipeline.close()  # only its table and its vantage are used
    pipeline.table.buffer.only_for = np.array(
        [collector.row for collector in collectors], wanted.dtype
    )
    needs_all = any(collector.shares_its_link for collector in collectors)
    is_counted = not (needs_all or source.two_ended)  # a row leaves out the second capture's copies
    left = counted if is_counted else math.inf

    def collect(outputs: Iterator[Blocks | Rows]) -> None:
        for batch in (output for output in outputs if isinstance(output, Blocks)):
            for collector in collectors:
                own = batch.blocks["row"] == pipeline.table.connections.number_of(collector.row)
                if own.any():
                    collector.take(pipeline.ready(Blocks(batch.blocks[own], batch.samples)))

    for packets in source:
        is_wanted = are_between(packets, wanted)
        left -= int(np.count_nonzero(is_wanted))
        is_wanted |= packets["marks"] & AFTER_BREAK != 0
        own = packets if is_wanted.all() else packets.compress(is_wanted)
        yield own
        collect(pipeline.table.add(packets if needs_all else own))
        if left <= 0:
            break
    collect(pipeline.table.finish())


def are_between(records: Packets | Rows, rows: Rows) -> NDArray[np.bool_]:
    """Which packets or rows are between the two hosts of any of `rows`, in either direction."""
    _between(records, rows, np.zeros(_CELLS, bool), chosen := np.empty(len(records), bool))
    return chosen


@kernel
def _between(
    packets: Packets, rows: Rows, likely: NDArray[np.bool_], chosen: NDArray[np.bool_]
) -> None:
    """`likely` is a Bloom filter of the rows, all false at first. Most packets fail it, and so are
    not compared with every row."""
    for number in range(len(rows)):
        likely[_cell_of(rows[number])] = True
    for place in range(len(packets)):
        packet, chosen[place] = packets[place], False
        if likely[_cell_of(packet)]:
            for number in range(len(rows)):
                row = rows[number]
                if (packet.src_low == row.src_low) | (packet.src_low == row.dst_low):
                    chosen[place] |= packet.src_low ^ packet.dst_low == row.src_low ^ row.dst_low


@inlined
def _cell_of(ends: Record) -> int:
    return mix(signed(ends.src_low + ends.dst_low), signed(0)) & _CELLS - 1


class Collector:
    """Follows one flow's blocks: its timeline, and the block that decided its estimate."""

    def __init__(
        self, evidence: Evidence, row: np.void, estimate: np.void, options: Options
    ) -> None:
        self.evidence, self.row = evidence, row
        self.shares_its_link = bool(estimate["facts"] & facts.SHARED)
        self._covered_ns = -1  # how long the block kept so far overlaps the deciding one
        self._estimate, self._options = estimate, options
        self.timeline: ByInterval | ByWindow
        if options.method == "auto" and options.window is None and not estimate["method"]:
            self.timeline = ByInterval(row, estimate)
            evidence.interval_ns = self.timeline.interval_ns
        else:
            self.timeline = ByWindow(estimate, options)
            evidence.window = self.timeline.window
        self._last = last_window(options)
        self._published = published_filter(options)
        self._last_published = Windows(self._published.window)

    def finish(self, layout: Layout) -> None:
        points = self.timeline.finish()
        times = layout.times(points["end_ns"])
        self.evidence.timeline = {"time": times, **layout.estimated(points)}

    def take(self, batch: Blocks) -> None:
        self.timeline.take(batch)
        for published in self._published.estimate_blocks(self._last_published.cut(batch))[-1:]:
            self.evidence.published_bps = float(published["capacity_bps"])
        options, estimate = self._options, self._estimate
        estimated = self._last.cut(batch) if self._last else batch
        times_ns = estimated.samples["time_ns"]
        covered_ns = np.minimum(times_ns[estimated.blocks["stop"] - 1], estimate["end_ns"])
        covered_ns -= np.maximum(times_ns[estimated.blocks["start"]], estimate["start_ns"])
        self._covered_ns = covered_ns.max(initial=max(self._covered_ns, 0))
        for block in estimated.blocks[covered_ns == self._covered_ns][-1:]:
            own = estimated.samples[block["start"] : block["stop"]]
            own = own[
                (own["time_ns"] >= estimate["start_ns"]) & (own["time_ns"] <= estimate["end_ns"])
            ]
            pairs = own[pairs_of(own, estimate["vantage"])]
            whole = replace(self._published, window=max(len(pairs), 1))
            self.evidence.pairs, self.evidence.scores = pairs, whole.explain(pairs)
            if options.method == "auto" and not estimate["method"]:
                deciding = Blocks(np.array([block]), estimated.samples)
                found, _ = explain.explain(deciding, whole_flows=options.window is None)
                explain.allow_for_busy_time(found["rivals"], np.repeat(estimate, len(found)))
                rivals = found["rivals"][
                    np.argmin(abs(found["estimate"]["end_ns"] - estimate["end_ns"]))
                ]
                self.evidence.rivals = rivals[rivals["rate_bps"] > 0]
