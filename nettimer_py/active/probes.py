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

WINDOW = 20_000  # gaps, within pairs and between them
_MOST_SKEW = 3e-4
_STRETCHES = 200  # only each one's least delay can touch the line under them all
_APART = 4  # the gaps between probe pairs are this many times those within them, or more
_MARGINS = {LOW: 2.0, MEDIUM: 1.15}  # of the interval, as a factor


@dataclass(frozen=True)
class Pairs:
    """Successive packets. Times count from the first; delays hold the clocks' offset."""

    sent_ns: Floats  # of each first packet
    delay_ns: Floats  # likewise; NaN without sent times
    gap_ns: Floats
    sent_gap_ns: Floats  # NaN likewise
    first_bytes: Floats
    second_bytes: Floats
    segments: Floats  # in the second
    round_trips: bool

    def __len__(self) -> int:
        return len(self.gap_ns)

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "Pairs":
        columns = [value[chosen] for value in vars(self).values() if isinstance(value, np.ndarray)]
        return Pairs(*columns, self.round_trips)  # type: ignore[call-arg, arg-type]


def successive(samples: Samples, vantage: int) -> Pairs:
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
    """The probe pairs among gaps that are by turns short and long; none if they are not."""
    gaps_ns = pairs.gap_ns if np.isnan(pairs.sent_gap_ns).all() else pairs.sent_gap_ns
    known = gaps_ns[~np.isnan(gaps_ns)]
    if len(known) < 2:
        return np.zeros(len(pairs), bool)
    short_ns, long_ns = np.quantile(known, [0.35, 0.7])
    return (gaps_ns < long_ns / _APART) & (long_ns > _APART * short_ns)


def without_skew(sent_ns: Floats, delay_ns: Floats) -> Floats:
    """Delays above the line that lies closest under them all: the lower hull at the mean time."""
    stretch = np.floor((sent_ns - sent_ns.min()) / (np.ptp(sent_ns) + 1) * _STRETCHES)
    order = np.lexsort((delay_ns, stretch))
    lowest = order[np.diff(stretch[order], prepend=-1) != 0]
    times, delays, middle = sent_ns[lowest], delay_ns[lowest], sent_ns.mean()
    left, slope = times <= middle, 0.0
    if left.any() and not left.all():
        t0, d0 = times[left, None], delays[left, None]
        slopes = (delays[~left] - d0) / (times[~left] - t0)
        slope = slopes.flat[np.argmin(d0 + slopes * (middle - t0))]
    level = delay_ns - np.clip(slope, -_MOST_SKEW, _MOST_SKEW) * (sent_ns - middle)
    return level - level.min()


def longest_dispersion_ns(probes: Pairs) -> float:
    """A bound on the narrow link's: on average, queues draw pairs apart more than they squeeze."""
    return float(1.05 * probes.gap_ns.mean() + 4 * probes.gap_ns.std() / np.sqrt(len(probes)))


def state(estimate: np.void, capacity_bps: float, confidence: int, segment_bytes: float) -> None:
    margin = _MARGINS.get(confidence, 1 + LEAST_MARGIN)
    estimate["capacity_bps"], estimate["confidence"] = capacity_bps, confidence
    estimate["low_bps"], estimate["high_bps"] = capacity_bps / margin, capacity_bps * margin
    estimate["segment_bytes"] = segment_bytes
