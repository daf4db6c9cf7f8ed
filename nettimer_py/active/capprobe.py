"""CapProbe (Kapoor and others, SIGCOMM 2004): the pair with the least sum of delays met no queue.

The paper's test of convergence asks that this sum be within 1% of the two packets' own least
delays. With two clocks that would depend on their offset, so here the excess is measured against
the pair's dispersion. The second packet's delay counts from when the first was sent, so that the
sender's own jitter between the two does not enter.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import (
    Floats,
    Pairs,
    longest_dispersion_ns,
    sent_together,
    set_capacity,
    without_skew,
)
from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import HIGH, LEAST_PAIRS, LOW, MEDIUM

CONVERGENCE_PAIRS = 40  # the paper's n: so many pairs must bring no lower delay
# Of the dispersion, which is far shorter than the delays that the paper takes 1% of.
_EXCESS_SHARE = 0.03
_NEAR_LEAST_SHARE = 0.1  # of the dispersion: a delay sum this near the least counts as unqueued
_PAIRS_AGREE_SHARE = 0.05  # rates of unqueued pairs differ by less than this, through jitter
_LEAST_AGREEING_PAIRS = 3  # for `high`: a single pair may hold both least delays although it queued
_SPACED_RATIO = 2  # a pair that arrived this much further apart than it left was spaced by a link
_MOST_PROBING_SHARE = 0.2  # of the time lies within pairs, for probes; a transfer takes more
_SAME_SIZE_SHARE = 0.02  # packets whose sizes differ by less have about the same delay
_MOST_SIZES = 24  # only the commonest are tried, which bounds the work
_LEAST_GAP_NS = 20_000  # hosts stamp packets a few microseconds late


@dataclass(frozen=True)
class Run:
    """The result of CapProbe for pairs of one size."""

    capacity_bps: float
    holds: bool  # the minimum delay sum condition
    converged: bool  # it has held, and the least delays have stood, for the last 40 pairs
    agreeing_pairs: int  # of nearly the least sum; 0 if those disagree on the rate
    spread: float  # the ratio of the fastest pair to the slowest
    best: int  # the place of the pair with the least sum


def estimate_run(sent_ns: NDArray[np.int64], arrived_ns: NDArray[np.int64], size_bytes: int) -> Run:
    """Apply CapProbe while probing. Each row has a pair's two times, by that end's own clock."""
    times_ns = (sent_ns[:, 0] - sent_ns[0, 0]).astype(float)
    delays_ns = arrived_ns[:, 0] - sent_ns[:, 0]
    queued_ns = without_skew(times_ns, (delays_ns - delays_ns[0]).astype(float))
    gaps_ns = np.maximum(arrived_ns[:, 1] - arrived_ns[:, 0], 1).astype(float)
    return least_delay_sum(queued_ns, gaps_ns, np.full(len(gaps_ns), float(size_bytes)))


def least_delay_sum(first_ns: Floats, gaps_ns: Floats, sizes_bytes: Floats) -> Run:
    """Take the capacity from the pair with the least delay sum, and test for convergence.

    `first_ns` is the delay of each pair's first packet, with any constant offset.
    """
    second_ns, rates_bps = first_ns + gaps_ns, 8e9 * sizes_bytes / gaps_ns
    sums_ns = first_ns + second_ns
    best = int(np.argmin(sums_ns))
    slack_ns = _EXCESS_SHARE * gaps_ns[best]
    holds = bool(sums_ns[best] - first_ns.min() - second_ns.min() <= slack_ns)
    is_stable = len(sums_ns) > CONVERGENCE_PAIRS and all(
        delays[:-CONVERGENCE_PAIRS].min() - delays.min() <= slack_ns
        for delays in (first_ns, second_ns, sums_ns)
    )
    near = sums_ns - sums_ns[best] <= _NEAR_LEAST_SHARE * gaps_ns[best]
    agreeing = np.abs(rates_bps[near] / rates_bps[best] - 1) <= _PAIRS_AGREE_SHARE
    # Of pairs that are as good as each other, the middle one: jitter picks the least too fast.
    capacity_bps = float(np.median(rates_bps[near][agreeing]))
    agreeing_pairs = int(agreeing.sum()) if agreeing.mean() >= 0.6 else 0
    spread = float(rates_bps.max() / rates_bps.min())
    return Run(capacity_bps, holds, holds and is_stable, agreeing_pairs, spread, best)


def estimate_pairs(pairs: Pairs, estimate: np.void) -> None:
    """Fill in `estimate` by CapProbe. Each packet size is a run, since delay depends on size."""
    if len(pairs) >= LEAST_PAIRS and np.isnan(pairs.delay_ns).all():
        estimate["notes"] = notes.NEEDS_DELAYS
        return
    together = sent_together(pairs)
    spread = _SPACED_RATIO * pairs.sent_gap_ns <= pairs.gap_ns
    are_probes = bool(together.sum() > 0.4 * len(pairs) and pairs.segments.max() == 1)
    # A transfer's packets come in twos as well, but keep a queue of their own.
    are_probes = (
        are_probes and pairs.gap_ns[together].sum() < _MOST_PROBING_SHARE * pairs.gap_ns.sum()
    )
    alike = np.abs(pairs.second_bytes - pairs.first_bytes) <= _SAME_SIZE_SHARE * pairs.second_bytes
    usable = (together if are_probes else spread) & (alike | pairs.round_trips)
    usable &= ~np.isnan(pairs.delay_ns)
    estimate["pairs"] = np.count_nonzero(usable)
    sizes, counts = np.unique(pairs.second_bytes[usable], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_SIZES]
    runs = [
        _grade(pairs, usable & (pairs.second_bytes == size), are_probes)
        for size in sizes[commonest][counts[commonest] >= LEAST_PAIRS]
    ]
    if not runs:
        estimate["notes"] = notes.TOO_SHORT if len(pairs) < LEAST_PAIRS else notes.NEEDS_PAIRS
        return
    confidence = max(grade for grade, _, _ in runs)
    surest = [(rate, size) for grade, rate, size in runs if grade == confidence]
    capacity_bps, size_bytes = sorted(surest)[len(surest) // 2] if confidence > LOW else surest[0]
    sizes_disagree = any(
        abs(rate / capacity_bps - 1) > 2 * _PAIRS_AGREE_SHARE for rate, _ in surest
    )
    if sizes_disagree and confidence > LOW:
        confidence -= 1
    set_capacity(estimate, capacity_bps, confidence, size_bytes)
    estimate["notes"] = {HIGH: 0, MEDIUM: notes.FEW_CLEAN, LOW: notes.NOT_CONVERGED}[confidence]
    if confidence == LOW and are_probes:  # the best pair may have been squeezed by a later link
        own = pairs[usable]
        least_bps = 8e9 * own.second_bytes.mean() / longest_dispersion_ns(own)
        estimate["low_bps"] = min(estimate["low_bps"], least_bps)


def _grade(pairs: Pairs, chosen: NDArray[np.bool_], are_probes: bool) -> tuple[int, float, float]:
    """Return the confidence, the capacity and the packet size of the `chosen` pairs of one size."""
    own = pairs[chosen]
    size_bytes = float(own.second_bytes[0] / own.segments[0])
    # The least delay is sought among all packets of the size, not only those that lead a pair.
    same_size = (
        ~np.isnan(pairs.delay_ns) & (pairs.first_bytes >= 0.98 * size_bytes)
        if not are_probes
        else chosen
    )
    same_size |= chosen
    delays_ns = pairs.delay_ns[same_size] - pairs.delay_ns[same_size].min()
    queued_ns = (
        delays_ns if pairs.round_trips else without_skew(pairs.sent_ns[same_size], delays_ns)
    )
    queued_ns = queued_ns[chosen[same_size]]
    run = least_delay_sum(queued_ns, own.gap_ns, own.second_bytes)
    gap_ns = own.gap_ns[run.best]
    is_clean = run.holds and queued_ns[run.best] <= _NEAR_LEAST_SHARE * gap_ns
    is_sharp = gap_ns >= _LEAST_GAP_NS or run.agreeing_pairs >= 10 * _LEAST_AGREEING_PAIRS
    was_spaced = _SPACED_RATIO * own.sent_gap_ns[run.best] <= gap_ns
    confidence = LOW
    if is_clean and is_sharp and run.agreeing_pairs >= 2:
        confidence = (
            HIGH
            if run.agreeing_pairs >= _LEAST_AGREEING_PAIRS and are_probes and was_spaced
            else MEDIUM
        )
    return confidence, run.capacity_bps, size_bytes
