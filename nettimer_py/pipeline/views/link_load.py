"""The narrow link's utilisation, and the bandwidth left, for each flow of a capture."""

from dataclasses import astuple

import numpy as np

from nettimer_py.active import probes
from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import CONFIDENCES, ESTIMATE, MEDIUM
from nettimer_py.capture.packets import TCP, joined
from nettimer_py.flows.samples import RECEIVER, Blocks, Rows, Samples
from nettimer_py.load.utilisation import Utilisation, utilisation
from nettimer_py.options.analysis import Options
from nettimer_py.periods.slices import Findings
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.methods import aggregating, estimator_for, last_window
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.spool import gather
from nettimer_py.results.columns import Columns, Labels, Result, identity

_LEAST_BLOCK_SAMPLES = 100
_SAMPLES_OF_A_FLOW = 50_000  # its first: they hold the delay of the empty queue
_MOST_KEPT_SAMPLES = 3_000_000  # 170 MB
_NOT_A_PLAIN_LINK = notes.SHAPED | notes.POLICED | notes.CHANGED | notes.COARSE_CLOCK


class _Keeper:
    """Holds the samples of flows with sent times until their capacity is known."""

    def __init__(self) -> None:
        self.kept: dict[int, list[Samples]] = {}
        self.left_out: set[int] = set()
        self._count = 0

    def take(self, batch: Blocks) -> None:
        blocks = batch.blocks
        timed = (blocks["vantage"] != RECEIVER) & (
            blocks["stop"] - blocks["start"] >= _LEAST_BLOCK_SAMPLES
        )
        for row, start, stop in blocks[["row", "start", "stop"]][timed].tolist():
            if self._count > _MOST_KEPT_SAMPLES:
                self.left_out.add(row)
            elif sum(map(len, parts := self.kept.setdefault(row, []))) < _SAMPLES_OF_A_FLOW:
                parts.append(batch.samples[start:stop].copy())
                self._count += stop - start


def link_load(source: PacketSource, options: Options) -> Result:
    estimator, keeper = estimator_for(options), _Keeper()

    def estimate_blocks(batch: Blocks) -> Findings:
        keeper.take(batch)
        return estimator.estimate_blocks(batch)

    pipeline = Pipeline(options, estimate_blocks, ESTIMATE, last_window(options))
    rows, estimates = gather(aggregating(estimator, pipeline.run(source)))
    has_estimate = ~np.isnan(estimates["low_bps"])
    rows, estimates = rows[has_estimate], estimates[has_estimate]
    found = [astuple(_measure(*flow, keeper)) for flow in zip(rows, estimates, strict=True)]
    share, low, high, pairs = (np.array([one[n] for one in found], float) for n in range(4))
    capacity_bps = estimates["capacity_bps"]
    columns: Columns = {
        **identity(rows, options.group_by == "hosts"),
        "payload_bytes": rows["payload_bytes"],
        "capacity_bps": capacity_bps,
        "confidence": Labels(estimates["confidence"], CONFIDENCES),
        "load": share,
        "low": low,
        "high": high,
        "available_bps": capacity_bps * (1 - share),
        "throughput_bps": estimates["throughput_bps"],
        "samples": pairs.astype(np.int64),
        "notes": Labels(np.arange(len(found)), [one[-1] for one in found]),
    }
    return Layout(source, pipeline, options).result("loads", columns)


def _measure(row: Rows, estimate: np.void, keeper: _Keeper) -> Utilisation:
    if estimate["confidence"] < MEDIUM:
        return Utilisation(notes="needs a capacity of at least medium confidence")
    if estimate["notes"] & _NOT_A_PLAIN_LINK:
        return Utilisation(
            notes="not measurable with a shaper, policer, rate change or coarse clock"
        )
    parts = sorted(keeper.kept.get(int(row["row"]), ()), key=lambda part: part["time_ns"][0])
    if not parts and int(row["row"]) in keeper.left_out:
        return Utilisation(notes="too many flows to hold; choose this one with a filter")
    if not parts:
        return Utilisation(notes="needs sent times: a capture at the sender, or at both ends")
    pairs = probes.successive(joined(parts), int(estimate["vantage"]))
    return utilisation(pairs, float(estimate["capacity_bps"]), bool(row["protocol"] == TCP))
