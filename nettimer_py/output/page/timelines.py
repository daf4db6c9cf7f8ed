"""One flow's estimates over time, for its plot, gathered block by block in the second pass."""

import math
from dataclasses import replace

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto import method as auto
from nettimer_py.capacity.estimate import ESTIMATE, Estimates, has_note
from nettimer_py.capture.packets import joined
from nettimer_py.diagnosis.causes import diagnose_flows
from nettimer_py.diagnosis.estimators import AutoOnFlows
from nettimer_py.diagnosis.intervals import by_interval
from nettimer_py.flows.samples import Blocks
from nettimer_py.flows.windows import Windows
from nettimer_py.options.analysis import TIMELINE_WINDOW, Options
from nettimer_py.periods.slices import NO_SLICES, Findings
from nettimer_py.periods.states import SECOND_NS
from nettimer_py.periods.tallies import SLICE_NS
from nettimer_py.pipeline.methods import estimator_for

_TIMELINE_POINTS = 80
_LEAST_WINDOW = 20
_SHORT_INTERVALS_NS = [10**6 * ms for ms in (10, 20, 50, 100, 250, 500)]
_LEAST_INTERVAL_PAIRS = 20  # on average; with fewer, the throughput jumps by whole packets
_MOST_SECONDS = 3600  # that are drawn one by one


class ByInterval:
    """The periods from which the flow's own row was made, as `timeline --interval` gives them."""

    def __init__(self, row: np.void, estimate: np.void) -> None:
        self._rows, self._estimates = np.array([row]), np.array([estimate])
        length_ns = int(row["end_ns"] - row["start_ns"])
        intervals = min(_TIMELINE_POINTS, max(estimate["pairs"] / _LEAST_INTERVAL_PAIRS, 1))
        # Within a round trip, a flow that does not fill its link sends in bursts.
        least_ns = np.fmax(length_ns / intervals, row["round_trip_ns"])
        if estimate["facts"] & facts.BY_BUSY_TIME:  # less holds too few of a radio's slots
            least_ns = max(least_ns, SLICE_NS)
        seconds = max(math.ceil(length_ns / SECOND_NS / _MOST_SECONDS), 1)
        fitting = (ns for ns in _SHORT_INTERVALS_NS if ns >= least_ns)
        self.interval_ns = next(fitting, seconds * SECOND_NS)
        self._estimator = AutoOnFlows(self.interval_ns)
        self._found = [Findings(np.empty(0, ESTIMATE), NO_SLICES)]

    def take(self, batch: Blocks) -> None:
        self._found.append(self._estimator.estimate_blocks(batch))

    def finish(self) -> Estimates:
        rows, estimates = self._rows, self._estimates
        parts, slices = (joined(list(kind)) for kind in zip(*self._found, strict=True))
        if not len(slices):
            return estimates[:0]
        parts["row"] = slices["row"] = rows["row"][0]  # each pass has its own numbers
        has_moved = has_note(estimates, notes.CHANGED | notes.VARYING)
        if has_moved[0] or estimates["facts"][0] & facts.BY_BUSY_TIME:
            auto.aggregate_flows(Findings(parts, slices), rows)
        else:  # the first pass may have had help from other flows
            slices["capacity_bps"] = estimates["capacity_bps"][0]
        diagnose_flows(estimates, slices, rows)
        return by_interval(estimates, slices, rows, self.interval_ns)


class ByWindow:
    """A sliding window of pairs, for the methods that know no periods."""

    def __init__(self, estimate: np.void, options: Options) -> None:
        pairs = int(estimate["pairs"])
        self.window = options.window or min(max(pairs // 4, _LEAST_WINDOW), TIMELINE_WINDOW)
        self._sliding = Windows(self.window, max(pairs // _TIMELINE_POINTS, self.window // 10, 1))
        self._estimator = estimator_for(replace(options, window=self.window))
        self._points = [np.empty(0, ESTIMATE)]

    def take(self, batch: Blocks) -> None:
        self._points.append(self._estimator.estimate_blocks(self._sliding.cut(batch)).records)

    def finish(self) -> Estimates:
        points = np.concatenate(self._points)
        return points[~has_note(points, notes.TOO_SHORT)]
