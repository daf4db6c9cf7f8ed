"""Gather all that a report or a plot shows.

The capture is read twice. The first pass gives every flow and every pair of hosts its estimate.
The second keeps the evidence of the main flows alone, so memory does not grow with the capture.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.analysis.layout import Layout
from nettimer_py.analysis.methods import conclude, estimator_for, last_window, published_filter
from nettimer_py.analysis.pipeline import Finished, Pipeline
from nettimer_py.analysis.sources.captures import PacketSource
from nettimer_py.analysis.views.access import LineSurvey
from nettimer_py.analysis.views.capacity import gather
from nettimer_py.capture.packets import Packets
from nettimer_py.estimators import nettimer, notes
from nettimer_py.estimators.auto import explain
from nettimer_py.estimators.auto.method import Auto
from nettimer_py.estimators.estimate import ESTIMATE, LEAST_PAIRS, MEDIUM, Estimates
from nettimer_py.flows.samples import SAMPLE, Blocks, Samples, pairs_of
from nettimer_py.flows.windows import Windows
from nettimer_py.options.analysis import TIMELINE_WINDOW, Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.selection import Selection
from nettimer_py.report.cells import Row
from nettimer_py.report.page.provenance import InputFile, describe_inputs, rereadable
from nettimer_py.results.columns import Columns, Result
from nettimer_py.results.lines import line_rows

MAIN_FLOWS = 6
_MOST_HOSTS = 32
_TIMELINE_POINTS = 80
_LEAST_WINDOW = 20
_LEAST_SHARE = 0.01  # of the largest flow's data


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
    hosts: Table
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
    with rereadable(given) as inputs:
        source = PacketSource(inputs, progress)
        (flows, hosts), lines = _estimate(
            source, [options, replace(options, group_by="hosts", community_id=False)]
        )
        payload_bytes: Any = flows.result.columns["payload_bytes"]
        worthy = worth_showing(payload_bytes, flows.estimates)
        judged = np.flatnonzero(worthy & (flows.estimates["pairs"] >= LEAST_PAIRS))
        places = judged[np.argsort(-payload_bytes[judged], kind="stable")[:main_flows]]
        evidence = [Evidence(place) for place in places.tolist()]
        if evidence:
            _collect(PacketSource(inputs, progress), options, flows.estimates, evidence)
        files = describe_inputs(inputs, source.tallies)
    return Dossier(flows, hosts, lines, evidence, files, given.selection, options)


def worth_showing(payload_bytes: NDArray[np.int64], estimates: Estimates) -> NDArray[np.bool_]:
    """Not the chatter beside a transfer, unless it happens to give a good estimate."""
    is_sizeable = payload_bytes >= _LEAST_SHARE * payload_bytes.max(initial=0)
    return is_sizeable | (estimates["confidence"] >= MEDIUM)


def _estimate(source: PacketSource, groupings: list[Options]) -> tuple[list[Table], list[Row]]:
    """A table for each grouping, and the lines by the first."""
    estimators = [estimator_for(options) for options in groupings]
    pipelines = [
        Pipeline(options, estimator.judge, ESTIMATE, last_window(options))
        for options, estimator in zip(groupings, estimators, strict=True)
    ]
    survey = LineSurvey(pipelines[0], source.selection)
    parts: list[list[Finished]] = [[] for _ in groupings]
    try:
        for packets in _then_none(source):
            for estimator, pipeline, part in zip(estimators, pipelines, parts, strict=True):
                outputs = (
                    pipeline.table.finish() if packets is None else pipeline.table.add(packets)
                )
                part += [(r, conclude(estimator, r, found)) for r, found in pipeline.take(outputs)]
    finally:
        for pipeline in pipelines:
            pipeline.close()
    for rows, estimates in parts[0]:
        survey.taking(rows, estimates)
    tables = []
    for options, pipeline, part in zip(groupings, pipelines, parts, strict=True):
        layout, (rows, estimates) = Layout(source, pipeline, options), gather(part)
        tables.append(Table(layout.result("flows", layout.flows(rows, estimates)), estimates))
    return tables, line_rows(survey.lines(_MOST_HOSTS))


def _then_none(source: PacketSource) -> Iterator[Packets | None]:
    yield from source
    yield None


def _collect(
    source: PacketSource, options: Options, estimates: Estimates, evidence: list[Evidence]
) -> None:
    pipeline = Pipeline(options, lambda batch: np.empty(0, ESTIMATE), ESTIMATE)
    pipeline.close()  # only its table and its vantage are used
    collectors = [_Collector(one, estimates[one.place], options) for one in evidence]
    for packets in _then_none(source):
        for output in pipeline.table.finish() if packets is None else pipeline.table.add(packets):
            if not isinstance(output, Blocks):
                continue
            for collector in collectors:
                blocks = output.blocks[output.blocks["row"] == collector.row]
                if len(blocks):
                    collector.take(pipeline.ready(Blocks(blocks, output.samples)))
    layout = Layout(source, pipeline, options)
    for collector in collectors:
        points = np.concatenate(collector.points)
        points = points[points["notes"] & notes.TOO_SHORT == 0]
        collector.evidence.timeline = {
            "time": layout.times(points["end_ns"]),
            **layout.verdict(points),
            "throughput_bps": points["throughput_bps"],
        }


class _Collector:
    """Follows one flow's blocks: a thinned timeline, and the block that decided its estimate."""

    def __init__(self, evidence: Evidence, estimate: np.void, options: Options) -> None:
        self.evidence, self.row = evidence, estimate["row"]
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
        holds = times_ns[judged.blocks["start"]] <= estimate["start_ns"]
        holds &= times_ns[judged.blocks["stop"] - 1] >= estimate["end_ns"]
        for block in judged.blocks[holds][-1:]:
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
