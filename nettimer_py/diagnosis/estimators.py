"""The estimators that the pipeline runs: each gives a capacity together with a cause."""

from typing import Protocol

import numpy as np

from nettimer_py.capacity.auto import method as auto
from nettimer_py.capacity.estimate import Estimates, WindowMethod, best_of_each
from nettimer_py.diagnosis import causes
from nettimer_py.diagnosis.reverse_path import allow_for_reverse_transfers
from nettimer_py.flows.samples import Blocks, Rows
from nettimer_py.periods.slices import Findings

_OF_THE_CAUSE = ["cause", "total_bps", "round_trip_ns", "queue_ns", "loss_share", "window_bytes"]


class Estimator(Protocol):
    def estimate_blocks(self, batch: Blocks) -> Findings:
        """Estimates of the blocks. Several threads may call this at once."""

    def aggregate(self, found: Findings, rows: Rows) -> Estimates:
        """One estimate for each row, from what was found for its blocks. All are sorted by row."""


class AutoOnFlows:
    """`auto` on all of each flow. `aggregate` also gives each slice its capacity and its cause."""

    def __init__(self, interval_ns: int | None = None) -> None:
        self._interval_ns = interval_ns

    def estimate_blocks(self, batch: Blocks) -> Findings:
        rounds, slices = auto.estimate_parts(batch, self._interval_ns)
        return Findings(auto.standing_parts(rounds), slices)

    def aggregate(self, found: Findings, rows: Rows) -> Estimates:
        estimates = auto.aggregate_flows(found, rows)
        causes.diagnose_flows(estimates, found.slices, rows)
        allow_for_reverse_transfers(estimates, found.slices, rows)
        return estimates


class AutoOnWindows:
    """`auto` on each block as a window of its own. A row has its last window's estimate."""

    def estimate_blocks(self, batch: Blocks) -> Findings:
        found, slices, windows = auto.estimate_windows(batch)
        causes.name_causes(found.estimates, slices, windows)
        causes.summarise(found.estimates, slices, windows, causes.time_by_cause(slices, windows))
        return Findings(found.estimates)

    def aggregate(self, found: Findings, rows: Rows) -> Estimates:
        estimates = best_of_each(found.records, found.records["pairs"], rows)
        for name in ("throughput_bps", "round_trip_ns"):
            estimates[name] = np.where(np.isnan(estimates[name]), rows[name], estimates[name])
        return estimates


class WithCauses:
    """Another method's capacities, with the causes that `auto` finds in the same windows.

    Windows that slide by less than their length share the cause of one that they overlap.
    """

    def __init__(self, method: WindowMethod) -> None:
        self._method = method

    def estimate_blocks(self, batch: Blocks) -> Findings:
        estimates = self._method.estimate_blocks(batch)
        apart = np.flatnonzero(~batch.blocks["overlaps"])
        by_auto, _ = AutoOnWindows().estimate_blocks(Blocks(batch.blocks[apart], batch.samples))
        by_auto = by_auto.take(np.searchsorted(apart, np.arange(len(estimates))))
        for name in _OF_THE_CAUSE:
            estimates[name] = by_auto[name]
        return Findings(estimates)

    def aggregate(self, found: Findings, rows: Rows) -> Estimates:
        estimates = self._method.aggregate(found.records, rows)
        estimates["round_trip_ns"] = rows["round_trip_ns"]
        return estimates
