"""Give any method's estimates their causes, which rest on the default method's measures."""

import numpy as np

from nettimer_py.capacity.auto.method import Auto
from nettimer_py.capacity.estimate import Estimates, Estimator
from nettimer_py.flows.samples import Blocks, Rows

_OF_THE_CAUSE = ["cause", "total_bps", "round_trip_ns", "queue_ns", "loss_share", "window_bytes"]


class Diagnosed:
    """For a method that judges windows. A row has the cause of the window that it rests on.

    Windows that slide by less than their length share the cause of one that they overlap.
    """

    def __init__(self, method: Estimator) -> None:
        self._method, self._general = method, Auto(whole_flows=False)

    def estimate_blocks(self, batch: Blocks) -> Estimates:
        estimates = self._method.estimate_blocks(batch)
        apart = np.flatnonzero(~batch.blocks["overlaps"])
        causes = self._general.estimate_blocks(Blocks(batch.blocks.take(apart), batch.samples))
        causes = causes.take(np.searchsorted(apart, np.arange(len(estimates))))
        for name in _OF_THE_CAUSE:
            estimates[name] = causes[name]
        return estimates

    def aggregate(self, estimates: Estimates, rows: Rows) -> Estimates:
        chosen = self._method.aggregate(estimates, rows)
        chosen["round_trip_ns"] = rows["round_trip_ns"]
        return chosen
