"""The estimate of each block: its chosen rate, its interval, its notes and any token bucket."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import bursts, conditions, facts, grading, remarks, rules
from nettimer_py.capacity.auto.buckets import policers, shapers
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.capacity.auto.choice import Choice, choose
from nettimer_py.capacity.auto.features.extract import Features, extract_features
from nettimer_py.capacity.estimate import (
    HIGH,
    HIGH_PROBABILITY,
    LEAST_MARGIN,
    MEDIUM,
    MEDIUM_PROBABILITY,
    SAME_RATE,
    Estimates,
    estimates_for,
    has_note,
)
from nettimer_py.flows.samples import RECEIVER, SENDER, Blocks
from nettimer_py.periods.slices import Slices, slice_blocks
from nettimer_py.runtime.groups import Groups

# With this probability of a higher capacity, an upper limit would be the lab's and not the flow's.
_OPEN_ENDED_PROBABILITY = 0.3
_SHAPED_PROBABILITY = 0.7
# A rate that most pairs of one quarter had has faded where under this part of as many have it.
_DOMINANT_MODE_SHARE, _FADED_MODE_RATIO = 0.5, 0.15
_CLEAR_BUSY_LEAD = 0.2  # of the time: ACKs show the queues on both sides, so they must show more
_VISIBLE_BURST_PACKETS, _VISIBLE_BURST_CYCLES = 3, 3  # a smaller bucket looks like a plain link


@dataclass(frozen=True)
class BlockEstimates:
    estimates: Estimates  # one for each block
    features: Features
    choice: Choice | None  # None if no block has a candidate
    like_a_policer: facts.Holds  # for each block: a token bucket would explain its losses


def choose_rates(batch: Blocks) -> tuple[Features, Choice | None]:
    features = extract_features(batch)
    return features, choose(batch, features) if len(features.modes) else None


def estimate_blocks(batch: Blocks, features: Features, choice: Choice | None) -> BlockEstimates:
    """From what `choose_rates` found."""
    estimates, own_series = estimates_for(batch), features.series[::2]
    estimates["pairs"], estimates["notes"] = own_series["pairs"], notes.TOO_SHORT
    estimates["notes"][own_series["pairs"] >= remarks.ENOUGH_PAIRS] = notes.UNCLEAR
    if choice:
        numbers = choice.chosen.modes["block"]
        estimates.put(numbers, _with_choice(estimates.take(numbers), choice))
    is_shaped = has_note(estimates, notes.SHAPED) & (estimates["confidence"] == HIGH)
    like_a_policer = policers.find(estimates, batch, own_series, is_shaped)
    remarks.note_vantage(estimates, batch.blocks)
    grading.grade(estimates)
    return BlockEstimates(estimates, features, choice, like_a_policer)


def add_periods(
    batch: Blocks, found: BlockEstimates, interval_ns: int | None = None
) -> tuple[Slices, Groups]:
    """Cut the blocks into slices of time, and give each estimate its loss and its round trip."""
    blocks, estimates, features = batch.blocks, found.estimates, found.features
    # In mid-path, the link lies on the side where the queue is.
    own, other = np.nan_to_num(features.series["overall_busy_share"]).reshape(-1, 2).T
    by_acks = blocks["vantage"] == SENDER
    acks_lead = np.where(by_acks, own - other, other - own)
    is_plain = blocks["either_side"] & (np.maximum(own, other) > _CLEAR_BUSY_LEAD)
    by_acks = np.where(is_plain, acks_lead > _CLEAR_BUSY_LEAD, by_acks)
    slices, block = slice_blocks(
        batch, by_acks, features.queued_ns, found.like_a_policer, interval_ns
    )
    groups = Groups(block)
    lost, packets = (groups.sum(slices["sums"][name]) for name in ("lost", "packets"))
    is_counted = blocks["counts_loss"] & (packets > 0)
    estimates["loss_share"] = lost / np.where(is_counted, packets, np.nan)
    estimates["round_trip_ns"] = blocks["round_trip_ns"]
    remarks.note_losses(estimates, lost)
    return slices, groups


def _with_choice(estimates: Estimates, choice: Choice) -> Estimates:
    c = choice.chosen
    _copy_measures(estimates, c)
    _name_vantage(estimates, c)
    estimates["notes"], estimates["probability"] = 0, c.probability
    estimates["rules"] = choice.fallbacks
    estimates["rules"] |= rules.fired(rules.BLOCK_RULES, c)
    effects = grading.effects_on(estimates)
    estimates["confidence"] = grading.confidence_of(estimates, effects)
    _set_interval(estimates, c)
    remarks.note_doubts(estimates, c, effects["open_ended"])
    remarks.note_timing(estimates, c)
    _find_shapers(estimates, c)
    _take_bursts(estimates, bursts.queued_bursts_bps(c, estimates["confidence"] < MEDIUM))
    return estimates


def _take_bursts(estimates: Estimates, rates_bps: NDArray[np.float64]) -> None:
    """In place of a candidate that is only a guess."""
    found = ~np.isnan(rates_bps)
    estimates["capacity_bps"][found], estimates["probability"][found] = rates_bps[found], np.nan
    estimates["rules"][found] = estimates["support"][found] = 0
    estimates["notes"][found] &= ~np.uint64(notes.OF_THE_PAIRS)
    estimates["facts"][found] |= facts.BY_BURSTS


def _copy_measures(estimates: Estimates, c: Candidates) -> None:
    for name in ("pairs", "tick_ns", "segment_bytes", "cycle_ns"):
        estimates[name] = c.series(name)
    estimates["capacity_bps"], estimates["sustained_bps"] = c.rate_bps, c.sustained_bps
    estimates["support"], estimates["facts"] = c.support, c.facts
    quarters = c.modes["quarters"]
    best = quarters.max(axis=1, keepdims=True)
    has_faded = (best > _DOMINANT_MODE_SHARE) & (quarters < _FADED_MODE_RATIO * best)
    has_faded &= c.has(facts.FULL)[:, None]  # or the sender may only have begun to pace
    estimates["unconfirmed_share"] = np.cumprod(has_faded[:, ::-1], axis=1).mean(axis=1)
    estimates["rival_bps"] = shapers.faster_rivals(c.features.modes, c.fitted("chosen"))
    ns_per_byte = c.series("mean_ns_per_byte")
    total_bps = 8e9 / np.where(ns_per_byte > 0, ns_per_byte, np.nan)
    estimates["carried_bytes"] = total_bps * c.series("duration_ns") / 8e9
    estimates["throughput_bps"] = total_bps * c.series("own_share")


def _set_interval(estimates: Estimates, c: Candidates) -> None:
    """As the model gives it. `grading.grade` then holds it to what was sustained."""
    is_sure = c.probability >= HIGH_PROBABILITY
    low = np.where(is_sure, c.fitted("low"), c.fitted("surely"))
    estimates["low_bps"] = c.rate_bps * np.minimum(low, 1 - LEAST_MARGIN)
    may_be_paced = c.has(facts.FLAT) & ~c.has(facts.FULL) & (estimates["confidence"] < MEDIUM)
    is_open_ended = may_be_paced | (c.fitted("probability_above") > _OPEN_ENDED_PROBABILITY)
    high_bps = c.rate_bps * np.maximum(c.fitted("high"), 1 + LEAST_MARGIN)
    estimates["high_bps"] = np.where(is_open_ended, np.inf, high_bps)


def _name_vantage(estimates: Estimates, c: Candidates) -> None:
    """In mid-path both the data and the ACKs are tried. Name the other of the two where it alone
    shows the chosen rate."""
    modes = c.features.modes
    block = np.searchsorted(c.modes["block"], modes["block"])
    is_own_side = modes["from_acks"] == (estimates["vantage"] == SENDER)[block]
    agrees = np.abs(modes["ns_per_byte"] / c.modes["ns_per_byte"][block] - 1) < SAME_RATE
    is_other = np.bincount(block, is_own_side & agrees) == 0
    estimates["vantage"][is_other] = np.where(c.from_acks, SENDER, RECEIVER)[is_other]


def _find_shapers(estimates: Estimates, c: Candidates) -> None:
    ns_per_byte = c.modes["ns_per_byte"]
    ran_ahead = ns_per_byte > (1 + LEAST_MARGIN) * c.series("mean_ns_per_byte")
    is_suspect = ran_ahead | (c.fitted("probability_shaped") > _SHAPED_PROBABILITY)
    is_suspect &= (c.probability >= MEDIUM_PROBABILITY) | (estimates["confidence"] >= MEDIUM)
    is_suspect &= ~conditions.paced_datagrams(c) & ~c.block("is_thinned")
    # A radio or a grant runs ahead of its rate in every cycle. A bucket must do far more than that.
    cycle_bytes = c.series("cycle_ns") / ns_per_byte * c.has(facts.IN_BURSTS)
    least_bytes = np.fmax(
        _VISIBLE_BURST_PACKETS * c.series("segment_bytes"), _VISIBLE_BURST_CYCLES * cycle_bytes
    )
    starts, stops = c.block("start"), c.block("stop")
    for n in np.flatnonzero(is_suspect):
        samples, estimate = c.batch.samples[starts[n] : stops[n]], estimates[n]
        burst_bytes, peak_bps = shapers.shaper_burst(samples, c.from_acks[n], ns_per_byte[n])
        if burst_bytes >= least_bytes[n]:
            estimate["burst_bytes"], estimate["peak_bps"] = burst_bytes, peak_bps
            estimate["notes"] |= notes.SHAPED
