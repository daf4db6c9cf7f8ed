"""Wrap a method for probe pairs as an estimator, and correct its answer by the probe trains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nettimer_py.active import trains
from nettimer_py.active.probes import Pairs, sent_together, set_capacity, successive
from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import (
    HIGH,
    LEAST_MARGIN,
    LOW,
    MEDIUM,
    Estimates,
    best_of_each,
    estimates_for,
)
from nettimer_py.flows.samples import BOTH, SENT, Blocks, Rows, Samples

PairMethod = Callable[[Pairs, np.void], None]
_LEAST_SPACING_RATIO = 1.2  # pairs slowed by less than this may show only the sender's rate
_MOST_TRAIN_SPEEDUP = 2  # cross traffic compresses a train by less than this factor
_MOST_TRAIN_SLOWDOWN = 2.5  # and slows it by less than this


@dataclass(frozen=True)
class Probes:
    """One flow's probes, divided into pairs and trains."""

    pairs: Pairs  # all successive packets outside the trains
    trains: list[trains.Train]
    is_tcp: bool = False

    @classmethod
    def of(cls, samples: Samples, vantage: int, is_tcp: bool = False) -> "Probes":
        """Divide a flow's samples. Trains can be found only in UDP that was captured at both
        ends.
        """
        if is_tcp or vantage != BOTH or not (len(samples) and np.all(samples["flags"] & SENT)):
            return cls(successive(samples, vantage), [], is_tcp)
        times_ns = (samples[name] - samples[name][0] for name in ("sent_ns", "time_ns"))
        columns = *times_ns, samples["ip_bytes"], samples["seq"]
        flow = trains.Train(*(column.astype(float) for column in columns))
        places, outside = trains.find_trains(flow), np.ones(len(samples), bool)
        for place in places:
            outside[place] = False
        pairs = successive(samples.compress(outside), vantage)
        if places and not sent_together(pairs).any():  # bursts of some other program
            return cls(successive(samples, vantage), [])
        return cls(pairs, [flow.part(place) for place in places])

    def fill_in(self, estimate_pairs: PairMethod, estimate: np.void) -> None:
        """Fill in `estimate` from the pairs, and then from the trains."""
        estimate_pairs(self.pairs, estimate)
        if self.is_tcp:
            return
        together = self.pairs[sent_together(self.pairs)]
        if len(together):
            _downgrade_if_unspaced(together, estimate)
        if self.trains:
            _add_trains(self.trains, together, estimate)


def _downgrade_if_unspaced(together: Pairs, estimate: np.void) -> None:
    """Make it a lower bound if no link spaced the pairs: they then show only the sender's rate."""
    sent_bps = 8e9 * np.median(together.second_bytes / together.sent_gap_ns.clip(1))
    if estimate["capacity_bps"] * _LEAST_SPACING_RATIO > sent_bps:
        estimate["notes"] |= notes.MAYBE_UNFILLED
        estimate["confidence"], estimate["high_bps"] = LOW, np.inf
        estimate["low_bps"] = min(estimate["low_bps"], sent_bps)


def _add_trains(sent: list[trains.Train], pairs: Pairs, estimate: np.void) -> None:
    """Add the shaper or policer that the last and longest train shows.

    If it shows none, record the largest burst that passed: a larger bucket would be missed.
    """
    if bucket := trains.shaper(sent[-1], pairs):
        confidence = HIGH if bucket.is_sure else MEDIUM
        set_capacity(estimate, bucket.rate_bps, confidence, sent[-1].sizes_bytes[0])
        estimate["notes"] = notes.SHAPED
    elif bucket := trains.policer(sent[-1]):
        estimate["notes"] |= notes.POLICED
        estimate["policed_bps"] = bucket.rate_bps
        estimate["policer_burst_bytes"] = bucket.burst_bytes
    else:
        passed = max((train.before_loss.burst for train in sent), key=lambda one: len(one.sent_ns))
        bucket = trains.Bucket(np.nan, passed.sizes_bytes.sum(), passed.rate_bps)
        estimate["notes"] |= notes.BUCKET_MAY_HIDE
        if len(passed.sent_ns) >= trains.LEAST_BURST_PACKETS:
            _downgrade_if_train_differs(
                estimate, passed.part(slice(len(passed.sent_ns) // 2, None)).rate_bps
            )
    estimate["burst_bytes"], estimate["peak_bps"] = bucket.burst_bytes, bucket.peak_bps


def _downgrade_if_train_differs(estimate: np.void, train_bps: float) -> None:
    """Lower the confidence if a train's rate contradicts the pairs.

    A much faster train means that the sender limited the pairs. A much slower one may have met a
    shaper whose even gaps cross traffic blurred.
    """
    if estimate["capacity_bps"] * _MOST_TRAIN_SPEEDUP < train_bps:
        estimate["notes"] |= notes.MAYBE_UNFILLED
        estimate["confidence"], estimate["high_bps"] = LOW, np.inf
    elif estimate["capacity_bps"] > _MOST_TRAIN_SLOWDOWN * train_bps:
        estimate["notes"] |= notes.RIVALS
        estimate["confidence"], estimate["low_bps"] = LOW, train_bps / _MOST_TRAIN_SPEEDUP


@dataclass(frozen=True)
class ProbeMethod:
    """An estimator that applies a function to the probe pairs of each block."""

    estimate_pairs: PairMethod

    def estimate_blocks(self, batch: Blocks) -> Estimates:
        estimates = estimates_for(batch)
        for block, estimate in zip(batch.blocks, estimates, strict=True):
            samples = batch.samples[block["start"] : block["stop"]]
            probes = Probes.of(samples, block["vantage"], block["is_tcp"])
            if len(pairs := probes.pairs):
                estimate["throughput_bps"] = 8e9 * pairs.second_bytes.sum() / pairs.gap_ns.sum()
            probes.fill_in(self.estimate_pairs, estimate)
        return estimates

    def aggregate(self, estimates: Estimates, rows: Rows) -> Estimates:
        chosen = best_of_each(estimates, estimates["pairs"], rows)
        chosen["throughput_bps"] = carried_bps = rows["throughput_bps"]
        impossible = chosen["capacity_bps"] * (1 + LEAST_MARGIN) < carried_bps
        chosen["notes"][impossible] |= notes.BELOW_THROUGHPUT
        chosen["confidence"][impossible], chosen["high_bps"][impossible] = LOW, np.inf
        return chosen
