"""The packet pair filter of Lai and Baker, "Nettimer: A Tool for Measuring Bottleneck Link
Bandwidth" (USITS 2001): f(x) over the last w samples.

x is a pair's received rate and s(x) its sent rate, both in bits a second. Where there is no sent
rate, s(x) is NaN: such a sample passes the x = y cut and gets p(x) = 0.

The equations stand here one by one, and give each pair's scores. `sliding_filter` finds only the
greatest, for many windows at once.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import (
    Estimates,
    best_of_each,
    estimates_for,
)
from nettimer_py.capacity.sliding_filter import LINE_TOLERANCE, estimate_windows
from nettimer_py.flows.samples import Blocks, Rows, Samples

Rates: TypeAlias = NDArray[np.float64]

WINDOW = 2000  # pairs; the paper leaves it to the user
KERNEL_WIDTH = 0.10  # the paper's: the kernel reaches this share of x to either side
WEIGHTS = (0.4, 0.3, 0.3)  # of d(x), p(x) and r(x)


@dataclass(frozen=True)
class Scores:
    """Each sample's d, p, r and f; NaN for those above the x = y line."""

    d: Rates
    p: Rates
    r: Rates
    f: Rates


def below_line(received: Rates, sent: Rates) -> NDArray[np.bool_]:
    """Say which pairs pass the x = y cut.

    A pair that arrived faster than it left was compressed after the narrow link.
    """
    return ~(received > sent * (1 + LINE_TOLERANCE))


def density(received: Rates, width: float = KERNEL_WIDTH) -> Rates:
    """d(x), equations 5 and 6: a triangular kernel that reaches `width` * x to either side.

    The sum is divided by the number of all samples. Divided by the number near x, as the paper
    words it, a lone sample would get the highest density.
    """
    order = np.argsort(received)
    x = received[order]
    reach = width * x
    sums = np.concatenate([[0], np.cumsum(x)])
    first = np.searchsorted(x, x - reach, "left")
    middle = np.arange(len(x))
    last = np.searchsorted(x, x + reach, "right")
    distance_below = (middle - first) * x - (sums[middle] - sums[first])
    distance_above = (sums[last] - sums[middle]) - (last - middle) * x
    d = np.empty(len(x))
    d[order] = (last - first - (distance_below + distance_above) / reach) / len(x)
    return d


def sent_ratio(received: Rates, sent: Rates) -> Rates:
    """p(x), equation 7: how much the path slowed the pair."""
    with np.errstate(divide="ignore", invalid="ignore"):  # ln s(x) is 0 at one bit a second
        return np.where(sent > 1, 1 - np.log(received) / np.log(sent), 0)


def received_ratio(received: Rates) -> Rates:
    """r(x), equation 8: the place of x between the slowest and the fastest; 1 if all agree."""
    logs = np.log(received)
    span = logs.max() - logs.min()
    return (logs - logs.min()) / span if span > 0 else np.ones(len(logs))


def compose(d: Rates, p: Rates, r: Rates, weights: tuple[float, float, float] = WEIGHTS) -> Rates:
    """Return f(x), equation 9: the weighted sum of the three scores."""
    return weights[0] * d / d.max() + weights[1] * p + weights[2] * r


def score(
    received: Rates,
    sent: Rates,
    width: float = KERNEL_WIDTH,
    weights: tuple[float, float, float] = WEIGHTS,
) -> Scores:
    """Return d, p, r and f for the samples of one window."""
    kept = below_line(received, sent)
    d, p, r, f = np.full((4, len(received)), np.nan)
    if kept.any():
        x = received[kept]
        d[kept], p[kept], r[kept] = density(x, width), sent_ratio(x, sent[kept]), received_ratio(x)
        f[kept] = compose(d[kept], p[kept], r[kept], weights)
    return Scores(d, p, r, f)


def rates(pairs: Samples) -> tuple[Rates, Rates]:
    """Return each pair's received and sent rate, by equations 2 and 3.

    Packets that left in one TSO segment have an infinite sent rate.
    """
    bits = 8e9 * pairs["ip_bytes"]
    sent_gap_ns = np.where(pairs["sent_gap_ns"] < 0, np.nan, pairs["sent_gap_ns"].astype(float))
    with np.errstate(divide="ignore"):
        return bits / pairs["gap_ns"], bits / sent_gap_ns


@dataclass(frozen=True)
class PublishedFilter:
    """An estimator that picks the pair with the greatest f(x) in each window.

    The filter cannot tell when it is wrong, so its confidence is always `low`.
    """

    window: int = WINDOW
    width: float = KERNEL_WIDTH
    weights: tuple[float, float, float] = WEIGHTS

    def estimate_blocks(self, batch: Blocks) -> Estimates:
        """Return an estimate for each block, taking the block as one window."""
        estimates = estimates_for(batch)
        settings = np.array([self.width, *self.weights], float)
        estimate_windows(batch, settings, self.window, estimates)
        estimates["notes"][batch.blocks["one_way"]] |= notes.ONE_WAY
        return estimates

    def aggregate(self, estimates: Estimates, rows: Rows) -> Estimates:
        """Return one estimate for each row, and note those that its throughput contradicts."""
        chosen = best_of_each(estimates, estimates["pairs"], rows)
        chosen["throughput_bps"] = rows["throughput_bps"]
        impossible = chosen["capacity_bps"] * (1 + self.width) < rows["throughput_bps"]
        chosen["notes"][impossible] |= notes.BELOW_THROUGHPUT
        return chosen

    def explain(self, pairs: Samples) -> Scores:
        """Every pair's scores, window by window back from the last."""
        received, sent = rates(pairs)
        stages = np.empty((4, len(pairs)))
        for stop in range(len(pairs), 0, -self.window):
            part = slice(max(stop - self.window, 0), stop)
            scores = score(received[part], sent[part], self.width, self.weights)
            stages[:, part] = scores.d, scores.p, scores.r, scores.f
        return Scores(*stages)
