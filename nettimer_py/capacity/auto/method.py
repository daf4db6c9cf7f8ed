"""The estimator: estimate each block, split those whose rate changes, and aggregate a flow's."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import aggregation, blocks, changes
from nettimer_py.capacity.auto.blocks import BlockEstimates
from nettimer_py.capacity.auto.grading import grade
from nettimer_py.capacity.auto.remarks import ENOUGH_PAIRS, note_losses
from nettimer_py.capacity.auto.reverse_path import allow_for_reverse_transfers
from nettimer_py.capacity.auto.siblings import borrow
from nettimer_py.capacity.causes import rules
from nettimer_py.capacity.estimate import Estimates, best_of_each
from nettimer_py.capacity.groups import Groups
from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import SENDER, Blocks, Rows


class Auto:
    """With `whole_flows`, blocks are the parts of flows. Otherwise each is a window of its own."""

    def __init__(self, whole_flows: bool) -> None:
        self._whole_flows = whole_flows

    def estimate_blocks(self, batch: Blocks) -> Estimates:
        parts = [found.estimates.compress(kept) for found, kept in self.rounds(batch)]
        if len(parts) == 1:
            return parts[0]
        estimates = joined(parts)
        return estimates.take(np.lexsort((estimates["start_ns"], estimates["row"])))

    def rounds(self, batch: Blocks) -> list[tuple[BlockEstimates, NDArray[np.bool_]]]:
        """The blocks, then the sides of those that were split; each with which estimates stand."""
        whole = blocks.estimate_blocks(batch)
        kept = np.ones(len(batch.blocks), bool)
        if not self._whole_flows:
            rules.weigh_against_capacity(whole.estimates, whole.estimates)
            return [(whole, kept)]
        numbers, halves = changes.splits(batch, whole)
        if not len(numbers):
            return [(whole, kept)]
        sides = blocks.estimate_blocks(halves)
        changed = changes.is_change(
            whole.estimates[numbers], sides.estimates[::2], sides.estimates[1::2]
        )
        kept[numbers[changed]] = False
        return [(whole, kept), (sides, np.repeat(changed, 2))]

    def aggregate(self, estimates: Estimates, rows: Rows) -> Estimates:
        chosen = best_of_each(estimates, estimates["pairs"], rows)
        if self._whole_flows:
            flows = Groups(estimates["row"])
            if (flows.sizes > 1).any():
                whole = aggregation.join(estimates.compress(flows.sizes[flows.owner] > 1))
                chosen.put(np.searchsorted(rows["row"], whole["row"]), whole)
            chosen["throughput_bps"] = rows["throughput_bps"]
            # A few ACKs may all have waited on the way back, and come as a burst.
            few = (chosen["vantage"] == SENDER) & (chosen["pairs"] < ENOUGH_PAIRS)
            chosen["sustained_bps"][few] = np.minimum(
                chosen["sustained_bps"], chosen["throughput_bps"]
            )[few]
            grade(chosen)
            borrow(chosen, rows)
            chosen["round_trip_ns"], chosen["loss_share"] = (
                rows["round_trip_ns"],
                rows["loss_share"],
            )
            note_losses(chosen, rows["lost"])
            rules.aggregate(chosen, estimates, rows)
            allow_for_reverse_transfers(chosen, rows)
        else:
            is_unmeasured = np.isnan(chosen["throughput_bps"])
            chosen["throughput_bps"][is_unmeasured] = rows["throughput_bps"][is_unmeasured]
            silent = ~np.isin(rows["row"], estimates["row"])
            chosen["round_trip_ns"][silent] = rows["round_trip_ns"][silent]
        return chosen
