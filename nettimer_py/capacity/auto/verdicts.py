"""From blocks to estimates: survey, establish the facts, choose, and say how sure the choice is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts, remarks, streams
from nettimer_py.capacity.auto.buckets import policers, shapers
from nettimer_py.capacity.auto.choice import Choice, choose
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.extract import Features, extract_features
from nettimer_py.capacity.auto.grades import (
    AT_MOST_LOW,
    AT_MOST_MEDIUM,
    DOUBTS,
    HIGH_PROBABILITY,
    LEAST_PROBABILITY,
    MEDIUM_PROBABILITY,
    settle,
)
from nettimer_py.capacity.auto.limits import (
    SAME_RATE,
    has_vanished,
    may_be_a_pace,
    may_be_a_share,
    may_be_the_writer,
    sustained_paces,
)
from nettimer_py.capacity.auto.opposites import doubt_if_acks_waited
from nettimer_py.capacity.causes import rules
from nettimer_py.capacity.estimate import LEAST_MARGIN, Estimates, estimates_for
from nettimer_py.flows.samples import RECEIVER, SENDER, Blocks, Samples

_UNBOUNDED_CHANCE = 0.3  # of a higher capacity: an upper limit would be the lab's, not the flow's
_FEW_ACKS = 10
_FAR, _EVEN_ODDS, _BEYOND_ANY_SHARE = 10, 0.5, 200
_SHAPED_CHANCE = 0.7
_PLAIN_SPREAD = 0.2  # of pairs drawn apart beyond the tap: only a narrower link there does that
_VISIBLE_BURST_PACKETS, _CYCLES = 3, 3
_AHEAD = 1.03  # a total this far above the capacity holds a bucket's burst


@dataclass(frozen=True)
class Verdicts:
    estimates: Estimates  # one for each block
    features: Features
    choice: Choice | None  # for the blocks that have candidates


def weigh_blocks(batch: Blocks) -> tuple[Features, Choice | None]:
    found = extract_features(batch)
    return found, choose(found) if len(found.modes) else None


def judge_blocks(batch: Blocks, found: Features, choice: Choice | None) -> Verdicts:
    """No block ends up with a higher chance than its choice has."""
    estimates = estimates_for(batch)
    own_series = found.series[::2]
    estimates["pairs"], estimates["notes"] = own_series["pairs"], notes.TOO_SHORT
    estimates["notes"][own_series["pairs"] >= remarks.FEW_PAIRS] = notes.UNCLEAR
    if choice:
        modes = found.modes.take(choice.chosen)
        judged, series = modes["block"], found.series.take(modes["series"])
        told, blocks = estimates.take(judged), batch.blocks.take(judged)
        _measure(told, modes, series, found.series)
        told["facts"] = choice.known[modes["series"]]
        _state(told, modes, choice)
        _name_side(told, found.modes, choice.chosen)
        told["rival_bps"] = shapers.faster_rivals(found.modes, choice.chosen)
        _limit_by_facts(told, modes, series, blocks)
        remarks.note_doubts(told, choice)
        is_paced = streams.keep_their_pace(batch, blocks, modes, series, told["facts"])
        _limit_streams(told, is_paced & (told["probability"] >= MEDIUM_PROBABILITY))
        doubt_if_acks_waited(told, modes, series, blocks)
        remarks.note_conditions(told, modes, series)
        _find_shapers(told, modes, series, choice, batch, is_paced)
        estimates.put(judged, told)
    is_shaped = (estimates["notes"] & notes.SHAPED != 0) & (
        estimates["probability"] >= HIGH_PROBABILITY
    )
    estimates["policed_bps"], like_a_policer = policers.find(batch, own_series, is_shaped)
    _limit_by_vantage(estimates, batch.blocks)
    rules.diagnose(estimates, batch, found.series, like_a_policer)
    remarks.note_losses(estimates, estimates["loss_share"] * own_series["data_points"])
    settle(estimates)
    return Verdicts(estimates, found, choice)


def _samples_of(batch: Blocks, number: int) -> Samples:
    return batch.samples[batch.blocks["start"][number] : batch.blocks["stop"][number]]


def _measure(
    told: Estimates,
    modes: NDArray[np.void],
    series: facts.Series,
    all_series: facts.Series,
) -> None:
    told["pairs"], told["support"] = series["pairs"], modes["near"][:, records.PAIRS]
    told["tick_ns"], told["segment_bytes"] = series["tick_ns"], series["segment_bytes"]
    told["cycle_ns"] = series["cycle_ns"]
    with np.errstate(divide="ignore"):
        total_bps = np.where(
            series["mean_ns_per_byte"] > 0, 8e9 / series["mean_ns_per_byte"], np.nan
        )
    told["carried_bytes"] = total_bps * series["duration_ns"] / 8e9
    told["throughput_bps"] = total_bps * series["own_share"]
    told["sustained_bps"] = 8e9 / sustained_paces(all_series)[modes["block"]]


def _state(told: Estimates, modes: NDArray[np.void], choice: Choice) -> None:
    """A bound, and the interval of a guess, begin at what was sustained: `settle` sees to it."""
    rate_bps = 8e9 / modes["ns_per_byte"]
    untold = (choice.probability < LEAST_PROBABILITY) | (
        choice.probability < choice.probability_far
    )
    # Off the lab's paths, a guess so far above a flat total is mostly a burst in the host.
    is_wild = (rate_bps > _FAR * told["sustained_bps"]) & (told["facts"] & facts.FLAT != 0)
    untold |= is_wild & (choice.probability < _EVEN_ODDS)
    # Flows that keep a queue standing get more of their link than this.
    untold |= (
        (rate_bps > _BEYOND_ANY_SHARE * told["sustained_bps"])
        & (told["facts"] & facts.QUEUE_STOOD != 0)
        & modes["from_acks"]
    )
    is_steady = told["facts"] & (facts.FLAT | facts.FULL) == facts.FLAT
    unbounded = (
        untold
        | (choice.probability_above > _UNBOUNDED_CHANCE)
        | (is_steady & (choice.probability < MEDIUM_PROBABILITY))
    )
    told["capacity_bps"], told["probability"] = (
        np.where(untold, np.nan, rate_bps),
        choice.probability,
    )
    told["probability"][untold] = np.minimum(choice.probability[untold], AT_MOST_LOW)
    told["low_bps"] = rate_bps * np.minimum(choice.low, 1 - LEAST_MARGIN)
    high_bps = rate_bps * np.maximum(choice.high, 1 + LEAST_MARGIN)
    told["high_bps"] = np.where(unbounded, np.inf, high_bps)


def _name_side(told: Estimates, modes: NDArray[np.void], chosen: NDArray[np.intp]) -> None:
    """Change the vantage where only the other side's samples show the chosen rate."""
    group = np.searchsorted(modes["block"][chosen], modes["block"])
    own_side = modes["from_acks"] == (told["vantage"] == SENDER)[group]
    agrees = np.abs(modes["ns_per_byte"] / modes["ns_per_byte"][chosen][group] - 1) < SAME_RATE
    overruled = np.bincount(group, own_side & agrees) == 0
    told["vantage"][overruled] = np.where(modes["from_acks"][chosen], SENDER, RECEIVER)[overruled]


def _limit_by_facts(
    told: Estimates, modes: NDArray[np.void], series: facts.Series, blocks: NDArray[np.void]
) -> None:
    # A clock that hides single packets can make a mode of its own at any multiple of its tick.
    packet_ns = modes["ns_per_byte"] * series["segment_bytes"]
    _limit(told, (series["tick_ns"] > 1000) & (series["tick_ns"] > packet_ns / 4), AT_MOST_MEDIUM)
    share = may_be_a_share(modes, series, told["facts"]) & ~np.isnan(told["capacity_bps"])
    ns_per_byte = may_be_a_pace(modes, series, told["facts"]) & (
        told["probability"] >= HIGH_PROBABILITY
    )
    told["notes"] = share * notes.MAYBE_SHARE | ns_per_byte * notes.NEVER_QUEUED
    _limit(told, share | ns_per_byte | has_vanished(modes, told["facts"]), AT_MOST_MEDIUM)
    # One queue on the way back can squeeze a handful of ACKs alike.
    _limit(told, modes["from_acks"] & (series["pairs"] < _FEW_ACKS), AT_MOST_MEDIUM)
    _limit(told, blocks["to_many"] | may_be_the_writer(modes, series, told["facts"]), AT_MOST_LOW)


def _limit_streams(told: Estimates, is_paced: NDArray[np.bool_]) -> None:
    doubt = np.where(told["facts"] & facts.DELAYS_KNOWN, notes.MAYBE_UNFILLED, notes.STEADY)
    told["notes"][is_paced] = (told["notes"] & ~DOUBTS | doubt.astype(np.uint64))[is_paced]
    told["probability"][is_paced], told["high_bps"][is_paced] = AT_MOST_LOW, np.inf


def _limit(estimates: Estimates, chosen: NDArray[np.bool_], most_chance: float) -> None:
    estimates["probability"][chosen] = np.minimum(estimates["probability"][chosen], most_chance)


def _find_shapers(
    told: Estimates,
    modes: NDArray[np.void],
    series: facts.Series,
    choice: Choice,
    batch: Blocks,
    is_paced: NDArray[np.bool_],
) -> None:
    likely = (choice.probability_shaped > _SHAPED_CHANCE) | (
        modes["ns_per_byte"] > _AHEAD * series["mean_ns_per_byte"]
    )
    # A radio or a grant runs ahead of its rate in every cycle. A bucket must do far more than that.
    cycle_bytes = series["cycle_ns"] / modes["ns_per_byte"] * (told["facts"] & facts.IN_BURSTS != 0)
    least_bytes = np.fmax(_VISIBLE_BURST_PACKETS * series["segment_bytes"], _CYCLES * cycle_bytes)
    for n in np.flatnonzero(likely & (choice.probability >= MEDIUM_PROBABILITY) & ~is_paced):
        mode, estimate = modes[n], told[n]
        samples = _samples_of(batch, mode["block"])
        burst_bytes, peak_bps = shapers.shaper_burst(
            samples, mode["from_acks"], mode["ns_per_byte"]
        )
        if burst_bytes >= least_bytes[n]:
            estimate["burst_bytes"], estimate["peak_bps"] = burst_bytes, peak_bps
            estimate["notes"] |= notes.SHAPED


def _limit_by_vantage(estimates: Estimates, blocks: NDArray[np.void]) -> None:
    """The narrow link may lie beyond the tap: if the ACKs say so against the user's word, or if
    there are none, above all at the source. What passed the tap then proves nothing."""
    told = ~np.isnan(estimates["low_bps"])
    misplaced = (blocks["vantage"] == RECEIVER) & (blocks["spread"] > _PLAIN_SPREAD)
    estimates["notes"][misplaced] |= notes.MISPLACED
    estimates["throughput_bps"][misplaced] = np.nan
    one_way = blocks["one_way"] & ~blocks["near_target"] & told
    # Senders do not take turns at an exact pace. A full link before the tap makes them.
    in_turn = np.uint16(facts.SHARED | facts.FLAT)
    past_a_link = (estimates["facts"] & in_turn == in_turn) & (
        estimates["probability"] >= HIGH_PROBABILITY
    )
    at_source = one_way & blocks["near_source"] & ~past_a_link
    estimates["notes"][blocks["to_many"]] |= notes.BROADCAST
    estimates["notes"][one_way] |= notes.ONE_WAY
    estimates["notes"][at_source] |= notes.NOT_DELIVERED
    _limit(estimates, one_way, AT_MOST_MEDIUM)
    _limit(estimates, misplaced | at_source, AT_MOST_LOW)
    estimates["sustained_bps"][(misplaced | at_source) & told] = 0
