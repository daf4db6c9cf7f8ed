"""The estimator: judge each block, split those whose rate changes, and join a row's blocks."""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import joined
from nettimer_py.estimators import notes
from nettimer_py.estimators.auto import changes
from nettimer_py.estimators.auto.buckets import policers, shapers
from nettimer_py.estimators.auto.grades import (
    AT_MOST_MEDIUM,
    DOUBTS,
    HIGH_CHANCE,
    MEDIUM_CHANCE,
    settle,
)
from nettimer_py.estimators.auto.opposites import allow_for_queued_acks
from nettimer_py.estimators.auto.remarks import FEW_PAIRS, note_losses
from nettimer_py.estimators.auto.siblings import borrow
from nettimer_py.estimators.auto.verdicts import Verdicts, judge_blocks, weigh_blocks
from nettimer_py.estimators.causes import rules
from nettimer_py.estimators.estimate import LEAST_PAIRS, Estimates, best_of_each, median
from nettimer_py.flows.samples import SENDER, Blocks, Rows

_AGREE = 0.07  # blocks within this of each other have found the same link
_MOST_ODDS = 200.0  # one block's vote; none is surer than that
_GUESS_WEIGHT = 0.1
_SUREST = 0.8  # the quantile of the agreeing blocks' chances that the flow gets
_UNCONFIRMED_SHARE = 0.25  # of a flow's pairs, after the last block that found its rate
_POLICED_SHARE = 0.25  # of a flow's blocks with loss


class Auto:
    """With `whole_flows`, blocks are the parts of flows. Otherwise each is a window of its own."""

    def __init__(self, whole_flows: bool) -> None:
        self._whole_flows = whole_flows

    def judge(self, batch: Blocks) -> Estimates:
        parts = [verdicts.estimates.compress(kept) for _, verdicts, kept in self.rounds(batch)]
        if len(parts) == 1:
            return parts[0]
        estimates = joined(parts)
        return estimates.take(np.lexsort((estimates["start_ns"], estimates["row"])))

    def rounds(self, batch: Blocks) -> list[tuple[Blocks, Verdicts, NDArray[np.bool_]]]:
        """The blocks, then the sides of those that were split; with which estimates stand."""
        whole = judge_blocks(batch, *weigh_blocks(batch))
        kept = np.ones(len(batch.blocks), bool)
        if not self._whole_flows:
            rules.weigh_against_capacity(whole.estimates, whole.estimates)
            return [(batch, whole, kept)]
        numbers, halves = changes.splits(batch, whole)
        if not (len(numbers) and changes.may_hold_one(*(weighed := weigh_blocks(halves)))):
            return [(batch, whole, kept)]
        sides = judge_blocks(halves, *weighed)
        changed = changes.is_change(
            whole.estimates[numbers], sides.estimates[::2], sides.estimates[1::2]
        )
        kept[numbers[changed]] = False
        return [(batch, whole, kept), (halves, sides, np.repeat(changed, 2))]

    def conclude(self, estimates: Estimates, rows: Rows) -> Estimates:
        chosen = best_of_each(estimates, estimates["pairs"], rows)
        if self._whole_flows:
            starts = np.searchsorted(estimates["row"], rows["row"])
            stops = np.append(starts[1:], len(estimates))
            for number in np.flatnonzero(stops - starts > 1):
                chosen[number] = _join(estimates[starts[number] : stops[number]])
            chosen["throughput_bps"] = rows["throughput_bps"]
            # A few ACKs may all have waited on the way back, and come as a burst.
            few = (chosen["vantage"] == SENDER) & (chosen["pairs"] < FEW_PAIRS)
            chosen["sustained_bps"][few] = np.minimum(
                chosen["sustained_bps"], chosen["throughput_bps"]
            )[few]
            settle(chosen)
            borrow(chosen, rows)
            chosen["round_trip_ns"], chosen["loss_share"] = (
                rows["round_trip_ns"],
                rows["loss_share"],
            )
            note_losses(chosen, rows["lost"])
            rules.conclude(chosen, estimates, rows)
            allow_for_queued_acks(chosen, rows)
        else:
            unjudged = np.isnan(chosen["throughput_bps"])
            chosen["throughput_bps"][unjudged] = rows["throughput_bps"][unjudged]
            silent = ~np.isin(rows["row"], estimates["row"])
            chosen["round_trip_ns"][silent] = rows["round_trip_ns"][silent]
        return chosen


def _join(parts: Estimates) -> np.void:
    """One estimate from a flow's parts. After a change, that of its last level."""
    runs = changes.levels(parts)
    is_bucket = len(runs) == 2 and shapers.is_a_bucket(parts, *runs)
    changed = len(runs) > 1 and (is_bucket or changes.is_real(parts, *runs[-2:]))
    voters = parts[runs[-1]] if changed else parts
    sustained_bps = changes.sustained_bps(voters)
    estimate = _vote(voters, sustained_bps, parts["start_ns"][0])
    estimate["pairs"], estimate["sustained_bps"] = parts["pairs"].sum(), sustained_bps
    if (is_bucket or not changed) and estimate["chance"] >= MEDIUM_CHANCE:
        shapers.measure_large_bucket(estimate, parts, is_bucket)
    elif changed:
        changes.mark(estimate, parts, runs)
        estimate["chance"] = min(estimate["chance"], AT_MOST_MEDIUM)
    estimate["policed_bps"] = _policed_bps(parts)
    estimate["notes"] &= ~np.uint64(notes.POLICED)
    return estimate


def _policed_bps(parts: Estimates) -> float:
    """Of a policer that enough parts show, unless a later part outran it."""
    shows = ~np.isnan(parts["policed_bps"])
    lossy = np.count_nonzero(parts["notes"] & (notes.LOSS | notes.POLICED))
    if np.count_nonzero(shows) <= _POLICED_SHARE * lossy:
        return np.nan
    rate_bps = float(median(parts["policed_bps"][shows]))
    outran = (parts["sustained_bps"] > policers.OUTRUN * rate_bps) & (np.cumsum(shows) > 0) & ~shows
    return np.nan if outran.any() else rate_bps


def _vote(parts: Estimates, sustained_bps: np.float32, began_ns: int) -> np.void:
    """The rate that the surest parts agree on. Their errors are related, so chances do not add."""
    shaped = parts["notes"] & notes.SHAPED != 0
    told = parts[(parts["capacity_bps"] * (1 + _AGREE) >= sustained_bps) | shaped]
    if not len(told):
        return parts[[np.argmax(np.nan_to_num(parts["sustained_bps"]))]][0]
    told = told[np.argsort(told["capacity_bps"], kind="stable")]
    rates_bps, chance = told["capacity_bps"], told["chance"].astype(float)
    odds = chance / np.maximum(1 - chance, 1 / _MOST_ODDS)
    # Against the odds and without pairs behind it, a block's choice is a guess, not a finding.
    odds[(chance < 0.5) & (told["support"] < LEAST_PAIRS)] *= _GUESS_WEIGHT
    sums = np.append(0, np.cumsum(odds))
    first = np.searchsorted(rates_bps, rates_bps * (1 - _AGREE), "left")
    last = np.searchsorted(rates_bps, rates_bps * (1 + _AGREE), "right")
    votes = sums[last] - sums[first]
    winner = int(np.argmax(votes))
    first, last = first[winner], last[winner]
    middle = np.searchsorted(sums, sums[first] + votes[winner] / 2) - 1
    estimate, agreeing = told[[middle]][0], told[first:last]
    surest = np.sort(agreeing["chance"])[math.ceil(_SUREST * (len(agreeing) - 1))]
    estimate["chance"] = min(surest, votes[winner] / sums[-1])
    if estimate["chance"] >= HIGH_CHANCE:
        estimate["notes"] &= ~DOUBTS
        since = parts["pairs"][parts["start_ns"] > agreeing["start_ns"].max()].sum()
        if since > _UNCONFIRMED_SHARE * parts["pairs"].sum():
            estimate["chance"] = AT_MOST_MEDIUM
            estimate["notes"] |= notes.UNCONFIRMED
    elif not estimate["notes"] & DOUBTS:
        estimate["notes"] |= notes.RIVALS
    if 1 - votes[winner] / sums[-1] > 0.05:  # the rivals belong in the interval
        low, high = np.searchsorted(sums, [0.05 * sums[-1], 0.95 * sums[-1]]) - 1
        estimate["low_bps"] = min(estimate["low_bps"], told["low_bps"][low])
        estimate["high_bps"] = max(estimate["high_bps"], told["high_bps"][high])
    bursts = agreeing[agreeing["notes"] & notes.SHAPED != 0]
    if len(bursts) and (
        bursts["start_ns"].min() == began_ns or len(bursts) > max(len(agreeing) / 2, 1)
    ):
        largest = bursts[np.argmax(bursts["burst_bytes"])]
        estimate["burst_bytes"], estimate["peak_bps"] = largest["burst_bytes"], largest["peak_bps"]
        estimate["notes"] |= notes.SHAPED
    else:
        estimate["notes"] &= ~np.uint64(notes.SHAPED)
    return estimate
