"""Find token buckets (shapers and policers) with trains of probes.

A pair passes through a bucket at the speed of the link behind it. A train empties the bucket.
Then a shaper lets the rest out at its own rate, while a policer drops what exceeds its rate and
delays nothing.

A train is a burst of large packets, back to back, and then smaller ones at growing intervals.
Those are needed because the burst is over too soon to show a slow policer's rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import Floats, Pairs

PAUSE_NS = 15e6  # before and after a train, and never within it
LEAST_BURST_PACKETS = 12  # packets
SURE_GAPS = 8  # so many even gaps at the shaped rate make a shaper certain
_BURST_GAP_NS = 1e6  # packets of a burst leave closer than this; separate pairs do not
_LEAST_GAPS = 4  # at the end of a burst: the median of fewer is no rate
_BACKLOG = 1.3  # a shaper lets packets out this much more slowly than they were sent, or more
_NEARLY_ALL = 0.85  # the share of pairs that must be faster than a train to prove a bucket
_PAIR_TO_TRAIN_RATIO = 1.15  # by how much they must be faster, where the train's gaps are even
# The least delayed pairs prove a bucket alone if they are this much faster.
_PEAK_TO_TRAIN_RATIO = 2
_PAIR_TO_UNEVEN_TRAIN_RATIO = 3  # where the gaps vary, cross traffic may have slowed the train
_EVEN_GAP_SHARE = 0.1  # a gap within this share of the typical one counts as even
_LEAST_PEAK_PACKETS = 4  # so many must pass before the bucket empties to time its peak rate
_MOST_POLICED_SHARE = 0.6  # of the rate before the first loss: a smaller drop may be a full queue
_MOST_STRAY_PACKETS = 2.5  # a policer's output keeps this close to a steady rate


class Train(NamedTuple):
    """The packets that arrived, in that order. Each end's times are by its own clock."""

    sent_ns: Floats
    arrived_ns: Floats
    sizes_bytes: Floats
    missing: Floats  # how many were lost just before each

    def part(self, chosen: slice | NDArray[np.bool_]) -> "Train":
        return Train(*(column[chosen] for column in self))

    @property
    def burst(self) -> "Train":
        """The large packets that were sent back to back, without the small ones behind them."""
        return self.part(self.sizes_bytes == self.sizes_bytes[0])

    @property
    def rate_bps(self) -> float:
        return float(8e9 * self.sizes_bytes[1:].sum() / max(np.ptp(self.arrived_ns), 1))

    @property
    def before_loss(self) -> "Train":
        """The packets up to the first loss."""
        return self.part(np.cumsum(np.append(0, self.missing[1:])) == 0)


@dataclass(frozen=True)
class Bucket:
    """A token bucket: its sustained rate, its size, and the rate at which a burst passes it."""

    rate_bps: float
    burst_bytes: float
    peak_bps: float  # NaN if the burst is too small to time
    is_sure: bool = False


def find_trains(flow: Train) -> list[slice]:
    """Return the position of each train among all the probes of a flow."""
    gaps_ns = np.diff(flow.sent_ns, prepend=-np.inf)
    starts = np.flatnonzero(gaps_ns > PAUSE_NS)
    stops = np.append(starts[1:], len(gaps_ns))
    found = []
    for start, stop in zip(starts[stops - starts > 2], stops[stops - starts > 2], strict=True):
        first = slice(start + 1, min(stop, start + LEAST_BURST_PACKETS))
        steps = np.clip(flow.missing[first], 0, 1000).astype(int) + 1
        each_ns = np.repeat(gaps_ns[first] / steps, steps)[: LEAST_BURST_PACKETS - 1]
        if np.count_nonzero(each_ns < _BURST_GAP_NS) >= LEAST_BURST_PACKETS - 2:
            found.append(slice(start, stop))
    return found


def shaper(train: Train, pairs: Pairs) -> Bucket | None:
    """Return the shaper that delayed this train, or None if none shows.

    A shaper shows as a train that ends far more slowly than it was sent, and than `pairs`, the
    probe pairs that took the same path, arrived.
    """
    burst = train.burst
    if np.count_nonzero(
        burst.missing[-_LEAST_GAPS:]
    ):  # the gaps there may be those of lost packets
        burst = burst.before_loss
    if len(burst.sent_ns) <= _LEAST_GAPS or not len(pairs):
        return None
    times_ns, size_bytes = burst.arrived_ns - burst.arrived_ns[0], burst.sizes_bytes[0]
    knee = _knee(times_ns)
    gap_ns, is_even = _typical_gap(times_ns[knee:])
    sent_gap_ns = np.ptp(burst.sent_ns) / (len(times_ns) - 1 + burst.missing[1:].sum())
    if gap_ns <= _BACKLOG * sent_gap_ns:
        return None
    rate_bps = 8e9 * size_bytes / gap_ns
    passed = 1 + np.arange(len(times_ns)) + burst.missing[1 : knee + 1].sum()
    burst_packets = float(np.median((passed - times_ns / gap_ns)[knee:]))
    head_bps = 8e9 * size_bytes * (passed[knee] - 2) / max(times_ns[knee - 1], 1)
    peak_bps = head_bps if min(knee, burst_packets) >= _LEAST_PEAK_PACKETS else np.nan
    pairs_bps = 8e9 * pairs.second_bytes / pairs.gap_ns
    sums_ns = 2 * pairs.delay_ns + pairs.gap_ns
    quickest_bps = np.median(pairs_bps[sums_ns <= np.quantile(sums_ns, 0.1)])
    # Cross traffic slows a train too, but unevenly.
    pairs_are_faster = (
        np.mean(
            pairs_bps
            > (_PAIR_TO_TRAIN_RATIO if is_even else _PAIR_TO_UNEVEN_TRAIN_RATIO) * rate_bps
        )
        >= _NEARLY_ALL
    )
    if not (
        pairs_are_faster
        or (is_even and np.fmax(quickest_bps, peak_bps) >= _PEAK_TO_TRAIN_RATIO * rate_bps)
    ):
        return None
    is_sure = is_even and len(times_ns) - knee > SURE_GAPS
    peak_bps = np.fmax(peak_bps, quickest_bps) if quickest_bps > rate_bps else peak_bps
    return Bucket(rate_bps, max(burst_packets, 1) * size_bytes, float(peak_bps), is_sure)


def _knee(times_ns: Floats) -> int:
    """Return the index of the first packet at the final rate: there the bucket ran empty."""
    places = np.arange(len(times_ns))
    bend = int(np.argmax(places - times_ns * places[-1] / max(times_ns[-1], 1)))
    bend = min(bend, len(times_ns) - 1 - _LEAST_GAPS)
    lead = places - times_ns / _typical_gap(times_ns[bend:])[0]
    return min(int(np.argmax(lead >= np.median(lead[bend:]) - 0.25)), bend + 1)


def _typical_gap(times_ns: Floats) -> tuple[float, bool]:
    """Return the typical gap in nanoseconds, and whether most gaps are near it.

    It is measured over strides of several packets, of which a late timer moves only a few.
    """
    stride = max((len(times_ns) - 1) // 4, 1)
    gap_ns = max(float(np.median(times_ns[stride:] - times_ns[:-stride])) / stride, 1)
    return gap_ns, bool(np.mean(np.abs(np.diff(times_ns) / gap_ns - 1) <= _EVEN_GAP_SHARE) >= 0.6)


def policer(train: Train) -> Bucket | None:
    """Return the policer that dropped packets of this train, or None if none shows.

    A packet that passes right after a loss leaves the bucket empty. So the bytes that pass
    between two such packets are the tokens earned in that time, which gives the rate.
    """
    head, after_loss = train.before_loss, 1 + np.flatnonzero(train.missing[1:])
    # The first small packet may leave what was too little for a large one.
    refills = after_loss[after_loss != len(train.burst.sent_ns)]
    if len(refills) < 3 or len(head.sent_ns) < 2:
        return None
    policed = train.part(slice(refills[0], refills[-1] + 1))
    passed_bytes = np.cumsum(policed.sizes_bytes)
    lead_bytes = passed_bytes - policed.rate_bps / 8e9 * (
        policed.arrived_ns - policed.arrived_ns[0]
    )
    delays_ns = train.arrived_ns - train.sent_ns
    queued_ns = delays_ns[[len(head.sent_ns) - 1, refills[-1]]] - delays_ns[0]
    # A queue that overflows loses packets in the same way, but stays full while it does.
    is_drained = queued_ns[1] < queued_ns[0] / 2 + np.diff(policed.arrived_ns).mean()
    most_bps = head.rate_bps * (_MOST_POLICED_SHARE if is_drained else _MOST_POLICED_SHARE / 4)
    if (
        policed.rate_bps > most_bps
        or np.ptp(lead_bytes) > _MOST_STRAY_PACKETS * policed.sizes_bytes[0]
    ):
        return None
    # The tokens for such a packet were there half a gap sooner, on average.
    ends = refills[[0, -1]]
    early_ns = (train.sent_ns[ends] - train.sent_ns[ends - 1]) / (train.missing[ends] + 1) / 2
    rate_bps = policed.rate_bps / (
        1 - min((early_ns[1] - early_ns[0]) / np.ptp(policed.arrived_ns), 0.3)
    )
    earned_bytes = rate_bps / 8e9 * np.ptp(head.arrived_ns)
    return Bucket(rate_bps, head.sizes_bytes.sum() - earned_bytes, head.rate_bps)
