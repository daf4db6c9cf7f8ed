"""A method for probe pairs as an estimator: the pairs' answer, and then what trains add."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nettimer_py.active import trains
from nettimer_py.active.probes import Pairs, sent_together, state, successive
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

Judge = Callable[[Pairs, np.void], None]
_DRAWN_APART = 1.2
_MOST_SQUEEZED, _MOST_SLOWED = 2, 2.5  # what cross traffic does to the rate of a train


@dataclass(frozen=True)
class Probes:
    pairs: Pairs  # all successive packets outside the trains
    trains: list[trains.Train]
    is_tcp: bool = False

    @classmethod
    def of(cls, samples: Samples, vantage: int, is_tcp: bool = False) -> "Probes":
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

    def judge(self, judge_pairs: Judge, estimate: np.void) -> None:
        judge_pairs(self.pairs, estimate)
        if self.is_tcp:
            return
        together = self.pairs[sent_together(self.pairs)]
        if len(together):
            _doubt_if_as_sent(together, estimate)
        if self.trains:
            _add_trains(self.trains, together, estimate)


def _doubt_if_as_sent(together: Pairs, estimate: np.void) -> None:
    """Pairs that no link drew apart show only how fast their host sends."""
    sent_bps = 8e9 * np.median(together.second_bytes / together.sent_gap_ns.clip(1))
    if estimate["capacity_bps"] * _DRAWN_APART > sent_bps:
        estimate["notes"] |= notes.MAYBE_UNFILLED
        estimate["confidence"], estimate["high_bps"] = LOW, np.inf
        estimate["low_bps"] = min(estimate["low_bps"], sent_bps)


def _add_trains(sent: list[trains.Train], pairs: Pairs, estimate: np.void) -> None:
    """The last train is the longest. An earlier one's doubtful shaper stands or falls by it."""
    if bucket := trains.shaper(sent[-1], pairs):
        confidence = HIGH if bucket.is_sure else MEDIUM
        state(estimate, bucket.rate_bps, confidence, sent[-1].sizes_bytes[0])
        estimate["notes"] = notes.SHAPED
    elif bucket := trains.policer(sent[-1]):
        estimate["notes"] |= notes.POLICED
        estimate["policed_bps"] = bucket.rate_bps
    else:
        passed = max((train.unbroken.rush for train in sent), key=lambda one: len(one.sent_ns))
        bucket = trains.Bucket(np.nan, passed.sizes_bytes.sum(), passed.rate_bps)
        estimate["notes"] |= notes.BUCKET_MAY_HIDE
        if len(passed.sent_ns) >= trains.LEAST_RUSH:
            _doubt_if_unlike(estimate, passed.part(slice(len(passed.sent_ns) // 2, None)).rate_bps)
    estimate["burst_bytes"], estimate["peak_bps"] = bucket.burst_bytes, bucket.peak_bps


def _doubt_if_unlike(estimate: np.void, train_bps: float) -> None:
    """A host sends a train faster than a pair; and cross traffic may blur a shaper's beat."""
    if estimate["capacity_bps"] * _MOST_SQUEEZED < train_bps:
        estimate["notes"] |= notes.MAYBE_UNFILLED
        estimate["confidence"], estimate["high_bps"] = LOW, np.inf
    elif estimate["capacity_bps"] > _MOST_SLOWED * train_bps:
        estimate["notes"] |= notes.RIVALS
        estimate["confidence"], estimate["low_bps"] = LOW, train_bps / _MOST_SQUEEZED


@dataclass(frozen=True)
class ProbeMethod:
    """An estimator, from a function that judges one window's pairs."""

    judge_pairs: Judge

    def estimate_blocks(self, batch: Blocks) -> Estimates:
        estimates = estimates_for(batch)
        for block, estimate in zip(batch.blocks, estimates, strict=True):
            samples = batch.samples[block["start"] : block["stop"]]
            probes = Probes.of(samples, block["vantage"], block["is_tcp"])
            if len(pairs := probes.pairs):
                estimate["throughput_bps"] = 8e9 * pairs.second_bytes.sum() / pairs.gap_ns.sum()
            probes.judge(self.judge_pairs, estimate)
        return estimates

    def aggregate(self, estimates: Estimates, rows: Rows) -> Estimates:
        chosen = best_of_each(estimates, estimates["pairs"], rows)
        chosen["throughput_bps"] = carried_bps = rows["throughput_bps"]
        impossible = chosen["capacity_bps"] * (1 + LEAST_MARGIN) < carried_bps
        chosen["notes"][impossible] |= notes.BELOW_THROUGHPUT
        chosen["confidence"][impossible], chosen["high_bps"][impossible] = LOW, np.inf
        return chosen
