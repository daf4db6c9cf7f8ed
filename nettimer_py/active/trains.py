"""Token buckets, from trains of probes.

Pairs pass through a bucket at the speed of the wire behind it. A train empties it. Then a shaper
lets the rest out at its own rate, and a policer drops what exceeds its rate and delays nothing.
A train is a rush of large packets, back to back, and then smaller ones that come ever more slowly:
a rush is over too soon to show how often a slow policer lets a packet pass.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import Floats, Pairs

PAUSE_NS = 15e6  # before and after a train, and never within it
LEAST_RUSH = 12  # packets
SURE_GAPS = 8  # at the shaped rate
_RUSH_GAP_NS = 1e6  # pairs leave further apart than this
_LEAST_GAPS = 4
_BACKLOG = 1.3  # a shaper lets packets out this much more slowly than they were sent, or more
_NEARLY_ALL, _FASTER = 0.85, 1.15  # so many pairs, so much faster than a train, prove a bucket
_FAR_FASTER = 2  # or the quickest of them
_UNEVEN = 3  # in place of _FASTER, where the train's gaps vary
_EVEN = 0.1
_LEAST_HEAD = 4  # packets that passed at the peak rate
_POLICED = 0.6  # of the rate before the first loss, at most
_OFF_BEAT = 2.5  # packets by which a policer's output strays from its rate, at most


class Train(NamedTuple):
    """The packets that arrived, in that order. Each end's times are by its own clock."""

    sent_ns: Floats
    arrived_ns: Floats
    sizes_bytes: Floats
    missing: Floats  # how many were lost just before each

    def part(self, chosen: slice | NDArray[np.bool_]) -> "Train":
        return Train(*(column[chosen] for column in self))

    @property
    def rush(self) -> "Train":
        return self.part(self.sizes_bytes == self.sizes_bytes[0])

    @property
    def rate_bps(self) -> float:
        return float(8e9 * self.sizes_bytes[1:].sum() / max(np.ptp(self.arrived_ns), 1))

    @property
    def unbroken(self) -> "Train":
        """Up to the first loss."""
        return self.part(np.cumsum(np.append(0, self.missing[1:])) == 0)


@dataclass(frozen=True)
class Bucket:
    rate_bps: float
    burst_bytes: float
    peak_bps: float  # NaN if the burst is too small to time
    is_sure: bool = False


def find_trains(flow: Train) -> list[slice]:
    """The trains among all the probes of a flow."""
    gaps_ns = np.diff(flow.sent_ns, prepend=-np.inf)
    starts = np.flatnonzero(gaps_ns > PAUSE_NS)
    stops = np.append(starts[1:], len(gaps_ns))
    found = []
    for start, stop in zip(starts[stops - starts > 2], stops[stops - starts > 2], strict=True):
        first = slice(start + 1, min(stop, start + LEAST_RUSH))
        steps = np.clip(flow.missing[first], 0, 1000).astype(int) + 1
        each_ns = np.repeat(gaps_ns[first] / steps, steps)[: LEAST_RUSH - 1]
        if np.count_nonzero(each_ns < _RUSH_GAP_NS) >= LEAST_RUSH - 2:
            found.append(slice(start, stop))
    return found


def shaper(train: Train, pairs: Pairs) -> Bucket | None:
    """`pairs` are the probe pairs that went the same way."""
    rush = train.rush
    if np.count_nonzero(rush.missing[-_LEAST_GAPS:]):  # the gaps there may be those of lost packets
        rush = rush.unbroken
    if len(rush.sent_ns) <= _LEAST_GAPS or not len(pairs):
        return None
    times_ns, size_bytes = rush.arrived_ns - rush.arrived_ns[0], rush.sizes_bytes[0]
    knee = _knee(times_ns)
    gap_ns, is_even = _beat(times_ns[knee:])
    sent_gap_ns = np.ptp(rush.sent_ns) / (len(times_ns) - 1 + rush.missing[1:].sum())
    if gap_ns <= _BACKLOG * sent_gap_ns:
        return None
    rate_bps = 8e9 * size_bytes / gap_ns
    passed = 1 + np.arange(len(times_ns)) + rush.missing[1 : knee + 1].sum()
    burst = float(np.median((passed - times_ns / gap_ns)[knee:]))
    head_bps = 8e9 * size_bytes * (passed[knee] - 2) / max(times_ns[knee - 1], 1)
    peak_bps = head_bps if min(knee, burst) >= _LEAST_HEAD else np.nan
    pairs_bps = 8e9 * pairs.second_bytes / pairs.gap_ns
    sums_ns = 2 * pairs.delay_ns + pairs.gap_ns
    quickest_bps = np.median(pairs_bps[sums_ns <= np.quantile(sums_ns, 0.1)])
    # Cross traffic slows a train too, but unevenly.
    outran = np.mean(pairs_bps > (_FASTER if is_even else _UNEVEN) * rate_bps) >= _NEARLY_ALL
    if not (outran or (is_even and np.fmax(quickest_bps, peak_bps) >= _FAR_FASTER * rate_bps)):
        return None
    is_sure = is_even and len(times_ns) - knee > SURE_GAPS
    peak_bps = np.fmax(peak_bps, quickest_bps) if quickest_bps > rate_bps else peak_bps
    return Bucket(rate_bps, max(burst, 1) * size_bytes, float(peak_bps), is_sure)


def _knee(times_ns: Floats) -> int:
    """The first packet that kept to the rate of the last ones."""
    places = np.arange(len(times_ns))
    bend = int(np.argmax(places - times_ns * places[-1] / max(times_ns[-1], 1)))
    bend = min(bend, len(times_ns) - 1 - _LEAST_GAPS)
    lead = places - times_ns / _beat(times_ns[bend:])[0]
    return min(int(np.argmax(lead >= np.median(lead[bend:]) - 0.25)), bend + 1)


def _beat(times_ns: Floats) -> tuple[float, bool]:
    """The usual gap, and whether most are near it. A late timer moves few of the strides."""
    stride = max((len(times_ns) - 1) // 4, 1)
    gap_ns = max(float(np.median(times_ns[stride:] - times_ns[:-stride])) / stride, 1)
    return gap_ns, bool(np.mean(np.abs(np.diff(times_ns) / gap_ns - 1) <= _EVEN) >= 0.6)


def policer(train: Train) -> Bucket | None:
    """A packet that passes right after a loss leaves the bucket empty, so those give its rate."""
    head, after_loss = train.unbroken, 1 + np.flatnonzero(train.missing[1:])
    # The first small packet may leave what was too little for a large one.
    marks = after_loss[after_loss != len(train.rush.sent_ns)]
    if len(marks) < 3 or len(head.sent_ns) < 2:
        return None
    held = train.part(slice(marks[0], marks[-1] + 1))
    passed_bytes = np.cumsum(held.sizes_bytes)
    lead_bytes = passed_bytes - held.rate_bps / 8e9 * (held.arrived_ns - held.arrived_ns[0])
    delays_ns = train.arrived_ns - train.sent_ns
    queued_ns = delays_ns[[len(head.sent_ns) - 1, marks[-1]]] - delays_ns[0]
    # A queue that overflows loses packets in the same way, but stays full while it does.
    is_drained = queued_ns[1] < queued_ns[0] / 2 + np.diff(held.arrived_ns).mean()
    most_bps = head.rate_bps * (_POLICED if is_drained else _POLICED / 4)
    if held.rate_bps > most_bps or np.ptp(lead_bytes) > _OFF_BEAT * held.sizes_bytes[0]:
        return None
    # The tokens for such a packet were there half a gap sooner, on average.
    ends = marks[[0, -1]]
    early_ns = (train.sent_ns[ends] - train.sent_ns[ends - 1]) / (train.missing[ends] + 1) / 2
    rate_bps = held.rate_bps / (1 - min((early_ns[1] - early_ns[0]) / np.ptp(held.arrived_ns), 0.3))
    earned_bytes = rate_bps / 8e9 * np.ptp(head.arrived_ns)
    return Bucket(rate_bps, head.sizes_bytes.sum() - earned_bytes, head.rate_bps)
