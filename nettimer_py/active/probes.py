"""What the methods for probe pairs share: the pairs, and their delays with clock skew removed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import (
    LEAST_MARGIN,
    LOW,
    MEDIUM,
)
from nettimer_py.flows.samples import ADJACENT, FROM_ACK, SENDER, SENT, Samples

Floats = NDArray[np.float64]

CAPPROBE_WINDOW_GAPS = 20_000  # in one block, counting those within pairs and those between them
_MOST_PROBE_SKEW = 3e-4  # 300 ppm: a steeper trend in the delays is a queue, not the clocks
_HULL_INTERVALS = 200  # of time: only the least delay in each can touch the line under them all
_BETWEEN_PAIRS_RATIO = 4  # gaps between probe pairs are at least this many times those within
# By which the interval reaches to either side of the capacity.
_INTERVAL_FACTORS = {LOW: 2.0, MEDIUM: 1.15}


@dataclass(frozen=True)
class Pairs:
    """Every two successive packets. Times count from the first; delays hold the clocks' offset."""

    sent_ns: Floats  # of each first packet
    delay_ns: Floats  # likewise; NaN without sent times
    gap_ns: Floats
    sent_gap_ns: Floats  # NaN likewise
    first_bytes: Floats
    second_bytes: Floats
    segments: Floats  # in the second
    round_trips: bool  # the delays are RTTs, measured at the sender

    def __len__(self) -> int:
        return len(self.gap_ns)

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "Pairs":
        columns = [value[chosen] for value in vars(self).values() if isinstance(value, np.ndarray)]
        return Pairs(*columns, self.round_trips)  # type: ignore[call-arg, arg-type]


def successive(samples: Samples, vantage: int) -> Pairs:
    """Return the pairs of successive packets among one flow's samples."""
    own = samples.compress((samples["flags"] & FROM_ACK != 0) == (vantage == SENDER))
    second = np.flatnonzero((own["flags"][1:] & ADJACENT != 0) & (own["gap_ns"][1:] > 0)) + 1
    one, two = own.take(second - 1), own.take(second)
    origin_ns = own["time_ns"][0] if len(own) else 0
    known = (one["flags"] & SENT != 0) & (two["sent_gap_ns"] >= 0)
    # Flows pooled by hosts interleave, and then the sample before is not the pair's first.
    known &= one["frame"] == two["frame"] - two["frames_back"]
    return Pairs(
        np.where(known, one["sent_ns"] - origin_ns, np.nan),
        np.where(known, one["time_ns"] - one["sent_ns"], np.nan),
        two["gap_ns"].astype(float),
        np.where(known, two["sent_gap_ns"], np.nan).astype(float),
        one["ip_bytes"].astype(float),
        two["ip_bytes"].astype(float),
        two["segments"].astype(float),
        vantage == SENDER,
    )


def sent_together(pairs: Pairs) -> NDArray[np.bool_]:
    """Say which gaps lie within a probe pair. None do unless gaps are clearly short or long."""
    gaps_ns = pairs.gap_ns if np.isnan(pairs.sent_gap_ns).all() else pairs.sent_gap_ns
    known = gaps_ns[~np.isnan(gaps_ns)]
    if len(known) < 2:
        return np.zeros(len(pairs), bool)
    short_ns, long_ns = np.quantile(known, [0.35, 0.7])
    return (gaps_ns < long_ns / _BETWEEN_PAIRS_RATIO) & (long_ns > _BETWEEN_PAIRS_RATIO * short_ns)


def without_skew(sent_ns: Floats, delay_ns: Floats) -> Floats:
    """Return each packet's queueing delay, with the skew between the two clocks removed.

    That is its height above the line that lies closest under all delays: the edge of their lower
    convex hull at the mean time.
    """
    stretch = np.floor((sent_ns - sent_ns.min()) / (np.ptp(sent_ns) + 1) * _HULL_INTERVALS)
    order = np.lexsort((delay_ns, stretch))
    lowest = order[np.diff(stretch[order], prepend=-1) != 0]
    times, delays, middle = sent_ns[lowest], delay_ns[lowest], sent_ns.mean()
    left, slope = times <= middle, 0.0
    if left.any() and not left.all():
        t0, d0 = times[left, None], delays[left, None]
        slopes = (delays[~left] - d0) / (times[~left] - t0)
        slope = slopes.flat[np.argmin(d0 + slopes * (middle - t0))]
    level = delay_ns - np.clip(slope, -_MOST_PROBE_SKEW, _MOST_PROBE_SKEW) * (sent_ns - middle)
    return level - level.min()


def longest_dispersion_ns(probes: Pairs) -> float:
    """Return an upper bound on the narrow link's dispersion, and so a lower one on its capacity.

    On average, queues spread pairs more than they compress them. So the bound is the mean gap,
    plus 5% and four standard errors.
    """
    return float(1.05 * probes.gap_ns.mean() + 4 * probes.gap_ns.std() / np.sqrt(len(probes)))


def set_capacity(
    estimate: np.void, capacity_bps: float, confidence: int, segment_bytes: float
) -> None:
    """Write a capacity into `estimate`, with the interval that goes with its confidence."""
    margin = _INTERVAL_FACTORS.get(confidence, 1 + LEAST_MARGIN)
    estimate["capacity_bps"], estimate["confidence"] = capacity_bps, confidence
    estimate["low_bps"], estimate["high_bps"] = capacity_bps / margin, capacity_bps * margin
    estimate["segment_bytes"] = segment_bytes
