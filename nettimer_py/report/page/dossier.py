"""Gather all that a report or a plot shows.

The capture is read twice. The first pass gives every flow its estimate. The second follows only the
main pairs of hosts: it pools each pair's flows, and keeps the evidence of the main flows. So memory
does not grow with the capture.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from nettimer_py.analysis.layout import Layout
from nettimer_py.analysis.methods import conclude, estimator_for, last_window, published_filter
from nettimer_py.analysis.pipeline import Pipeline
from nettimer_py.analysis.sources.captures import PacketSource
from nettimer_py.analysis.spool import gather
from nettimer_py.analysis.views.access import LineSurvey
from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import AFTER_BREAK, Packets, Record
from nettimer_py.estimators import nettimer, notes
from nettimer_py.estimators.auto import explain, facts
from nettimer_py.estimators.auto.method import Auto
from nettimer_py.estimators.estimate import ESTIMATE, LEAST_PAIRS, MEDIUM, Estimates
from nettimer_py.flows.lookup import host_numbers, mix, pair_numbers
from nettimer_py.flows.samples import SAMPLE, Blocks, Rows, Samples, pairs_of
from nettimer_py.flows.windows import Windows
from nettimer_py.options.analysis import TIMELINE_WINDOW, Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.selection import Selection
from nettimer_py.report.cells import Row
from nettimer_py.report.page.provenance import InputFile, describe_inputs, digesting, rereadable
from nettimer_py.results.columns import Columns, Result
from nettimer_py.results.lines import line_rows
from nettimer_py.runtime.kernels import inlined, kernel

MAIN_FLOWS = 6
_MOST_HOSTS = 32
_TIMELINE_POINTS = 80
_LEAST_WINDOW = 20
_LEAST_SHARE = 0.01  # of the largest flow's data
_CELLS = 1 << 12


@dataclass(frozen=True)
class Table:
    """A result, with what its estimates know beyond the public columns."""

    result: Result
    estimates: Estimates


@dataclass
class Evidence:
    place: int  # of the flow in its table
    pairs: Samples = field(default_factory=lambda: np.empty(0, SAMPLE))  # of the deciding block
    scores: nettimer.Scores | None = None
    rivals: NDArray[np.void] = field(default_factory=lambda: np.empty(0, explain.RIVAL))
    timeline: Columns = field(default_factory=dict)
    window: int = 0
    published_bps: float = math.nan


@dataclass(frozen=True)
class Dossier:
    flows: Table
    hosts: Table  # of the main pairs
    host_pairs: int  # that carried data
    lines: list[Row]  # down and then up, for the hosts with most data
    evidence: list[Evidence]  # the largest flow first
    files: list[InputFile]
    selection: Selection
    options: Options


def compile_dossier(
    given: Inputs,
    options: Options,
    main_flows: int = MAIN_FLOWS,
    progress: Callable[[int], None] | None = None,
) -> Dossier:
    with rereadable(given) as inputs, digesting(inputs.files) as begin_digests:
        source = PacketSource(inputs, progress)
        rows, flows, lines = _estimate(source, options, begin_digests)
        worthy = worth_showing(rows["payload_bytes"], flows.estimates)
        judged = np.flatnonzero(worthy & (flows.estimates["pairs"] >= LEAST_PAIRS))
        places = judged[np.argsort(-rows["payload_bytes"][judged], kind="stable")[:main_flows]]
        evidence = [Evidence(place) for place in places.tolist()]
        collectors = [
            _Collector(one, rows[one.place], flows.estimates[one.place], options)
            for one in evidence
        ]
        pairs, host_pairs = _main_pairs(rows, flows.estimates)
        hosts = _look_closer(source.again(), options, rows[[*pairs, *places]], collectors)
        files = describe_inputs(inputs, source.tallies, begin_digests())
    return Dossier(flows, hosts, host_pairs, lines, evidence, files, given.selection, options)


def worth_showing(payload_bytes: NDArray[np.int64], estimates: Estimates) -> NDArray[np.bool_]:
    """Not the chatter beside a transfer, unless it happens to give a good estimate."""
    is_sizeable = payload_bytes >= _LEAST_SHARE * payload_bytes.max(initial=0)
    return is_sizeable | (estimates["confidence"] >= MEDIUM)


def _estimate(
    source: PacketSource, options: Options, when_read: Callable[[], object]
) -> tuple[Rows, Table, list[Row]]:
    """`when_read` is called after the last packet. From then on, a core is mostly idle."""

    def packets() -> Iterator[Packets]:
        yield from source
        when_read()

    estimator = estimator_for(options)
    pipeline = Pipeline(options, estimator.judge, ESTIMATE, last_window(options))
    survey, layout = LineSurvey(pipeline, source.selection), Layout(source, pipeline, options)
    rows, estimates = gather(
        survey.taking(rows, conclude(estimator, rows, found))
        for rows, found in pipeline.run(packets())
    )
    flows = Table(layout.result("flows", layout.flows(rows, estimates)), estimates)
    return rows, flows, line_rows(survey.lines(_MOST_HOSTS))


def _main_pairs(rows: Rows, estimates: Estimates) -> tuple[NDArray[np.intp], int]:
    """A row of each pair of hosts that sent most, first of those that were timed; and how many
    pairs carried data. A pair has one direction and one protocol."""
    carrying = np.flatnonzero((rows["payload_bytes"] > 0) | (estimates["pairs"] > 0))
    ends = (host_numbers(rows[f"{end}_high"], rows[f"{end}_low"]) for end in ("src", "dst"))
    keys = pair_numbers(pair_numbers(*ends), rows["protocol"].astype(np.int64))[carrying]
    _, example, pair = np.unique(keys, return_index=True, return_inverse=True)
    is_timed = np.bincount(pair, estimates["pairs"][carrying]) >= LEAST_PAIRS
    order = np.lexsort((-np.bincount(pair, rows["payload_bytes"][carrying]), ~is_timed))
    return carrying[example[order[:_MOST_HOSTS]]], len(example)


@kernel
def _between(
    packets: Packets, rows: Rows, likely: NDArray[np.bool_], chosen: NDArray[np.bool_]
) -> None:
    """Choose the packets that go either way between the two hosts of any of these rows.

    `likely` starts all false. It spares most packets the comparison with every row.
    """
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


def _look_closer(
    source: PacketSource, options: Options, wanted: Rows, collectors: list["_Collector"]
) -> Table:
    """Feed the collectors, and return the pooled estimates of the hosts of the wanted rows."""
    by_hosts = replace(options, group_by="hosts", community_id=False)
    estimator = estimator_for(by_hosts)
    pooling = Pipeline(by_hosts, estimator.judge, ESTIMATE, last_window(by_hosts))
    pipeline = Pipeline(options, lambda batch: np.empty(0, ESTIMATE), ESTIMATE)
    pipeline.close()  # only its table and its vantage are used
    needs_all = any(collector.shares_its_link for collector in collectors)

    def collect(outputs: Iterator[Blocks | Rows]) -> None:
        for batch in (output for output in outputs if isinstance(output, Blocks)):
            for collector in collectors:
                own = batch.blocks["row"] == pipeline.table.number_of(collector.row)
                if own.any():
                    collector.take(pipeline.ready(Blocks(batch.blocks[own], batch.samples)))

    def chosen() -> Iterator[Packets]:
        for packets in source:
            is_wanted = np.empty(len(packets), bool)
            _between(packets, wanted, np.zeros(_CELLS, bool), is_wanted)
            own = packets.compress(is_wanted | (packets["marks"] & AFTER_BREAK != 0))
            collect(pipeline.table.add(packets if needs_all else own))
            yield own
        collect(pipeline.table.finish())

    rows, estimates = gather(
        (r, conclude(estimator, r, found)) for r, found in pooling.run(chosen())
    )
    layout = Layout(source, pooling, by_hosts)
    for collector in collectors:
        points = np.concatenate(collector.points)
        points = points[points["notes"] & notes.TOO_SHORT == 0]
        collector.evidence.timeline = {
            "time": layout.times(points["end_ns"]),
            **layout.verdict(points),
            "throughput_bps": points["throughput_bps"],
        }
    return Table(layout.result("flows", layout.flows(rows, estimates)), estimates)


class _Collector:
    """Follows one flow's blocks: a thinned timeline, and the block that decided its estimate."""

    def __init__(
        self, evidence: Evidence, row: np.void, estimate: np.void, options: Options
    ) -> None:
        self.evidence, self.row = evidence, row
        self.shares_its_link = bool(estimate["facts"] & facts.SHARED)
        self._covered_ns = -1  # of the deciding block, by the block that is shown
        self.points = [np.empty(0, ESTIMATE)]
        self._estimate, self._options = estimate, options
        pairs = int(estimate["pairs"])
        evidence.window = options.window or min(max(pairs // 4, _LEAST_WINDOW), TIMELINE_WINDOW)
        step = max(pairs // _TIMELINE_POINTS, evidence.window // 10, 1)
        self._sliding, self._last = Windows(evidence.window, step), last_window(options)
        self._published = published_filter(options)
        self._last_published = Windows(self._published.window)
        self._recent = estimator_for(replace(options, window=evidence.window))

    def take(self, batch: Blocks) -> None:
        self.points.append(self._recent.judge(self._sliding.cut(batch)))
        for published in self._published.judge(self._last_published.cut(batch))[-1:]:
            self.evidence.published_bps = float(published["capacity_bps"])
        options, estimate = self._options, self._estimate
        judged = self._last.cut(batch) if self._last else batch
        times_ns = judged.samples["time_ns"]
        covered_ns = np.minimum(times_ns[judged.blocks["stop"] - 1], estimate["end_ns"])
        covered_ns -= np.maximum(times_ns[judged.blocks["start"]], estimate["start_ns"])
        self._covered_ns = covered_ns.max(initial=max(self._covered_ns, 0))
        for block in judged.blocks[covered_ns == self._covered_ns][-1:]:
            own = judged.samples[block["start"] : block["stop"]]
            own = own[
                (own["time_ns"] >= estimate["start_ns"]) & (own["time_ns"] <= estimate["end_ns"])
            ]
            pairs = own[pairs_of(own, estimate["vantage"])]
            whole = replace(self._published, window=max(len(pairs), 1))
            self.evidence.pairs, self.evidence.scores = pairs, whole.explain(pairs)
            if options.method == "auto" and not estimate["method"]:
                method = Auto(whole_flows=options.window is None)
                found = explain.explain(method, Blocks(np.array([block]), judged.samples))
                rivals = found["rivals"][
                    np.argmin(abs(found["estimate"]["end_ns"] - estimate["end_ns"]))
                ]
                self.evidence.rivals = rivals[rivals["rate_bps"] > 0]
