"""Find a change of capacity: within one block, and along the blocks of a long flow."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.blocks import BlockEstimates
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import (
    DIFFERENT_RATE,
    LEAST_MARGIN,
    MEDIUM,
    RATE_NOISE,
    Estimates,
    median,
)
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import FROM_ACK, Blocks, Samples
from nettimer_py.periods.slices import Slices
from nettimer_py.runtime.groups import Groups
from nettimer_py.runtime.kernels import helper, kernel

# Both sides of a change must be at least `medium`, and one must have this probability.
_CERTAIN_PROBABILITY = 0.95
_LEAST_SPLIT_PAIRS = 100  # in a block that is split
_HELD, _GONE = 0.1, 0.25  # a mode has this share of a quarter, and this much of that in another
_BUCKET_PAIRS, _BUCKET_RATIO = 80, 6
_MOST_RISE = 15
_SHARES, _EXACTLY, _KEPT_UP = np.array([2, 3, 4]), 0.015, 0.6
_LEAST_SIDE = 0.1  # of the block
_PARTS_PER_STALL = 50  # one part in so many may have been stamped too fast
_BLIPS = 16  # in a flow of more blocks than this, one block alone at another rate is an error


def splits(batch: Blocks, whole: BlockEstimates) -> tuple[NDArray[np.intp], Blocks]:
    """The blocks where one mode gives way to another, and their two sides as blocks."""
    if whole.choice is None:
        return np.empty(0, np.intp), Blocks(batch.blocks[:0], batch.samples)
    modes, chosen = whole.features.modes, whole.choice.chosen
    first, last = modes["quarters"][:, 0], modes["quarters"][:, -1]
    long_enough = whole.features.series["pairs"][modes["series"]] >= _LEAST_SPLIT_PAIRS
    long_enough &= chosen.series_facts[modes["series"]] & facts.NO_QUEUE == 0  # see `is_real`
    fades = long_enough & (first > _HELD) & (last < _GONE * first)
    rises = long_enough & (last > _HELD) & (first < _GONE * last)
    early, late = (
        _strongest(modes, *way, len(batch.blocks)) for way in ((first, fades), (last, rises))
    )
    # A rate from before a rise is below what the flow carried, so it may be no candidate at all.
    sure = chosen.fitted("chosen")[chosen.probability >= _CERTAIN_PROBABILITY]
    has_risen = np.zeros(len(batch.blocks), bool)
    has_risen[modes["block"][sure[rises[sure]]]] = True
    ratio = modes["ns_per_byte"][early] / modes["ns_per_byte"][late]
    differ = (late >= 0) & _differ(ratio)
    numbers = np.flatnonzero(np.where(early < 0, has_risen, differ))
    blocks, cuts = batch.blocks.take(numbers), np.empty(len(numbers), np.int64)
    _find_cuts(blocks, batch.samples, modes, early[numbers], late[numbers], cuts)
    inside = np.abs(cuts / (blocks["stop"] - blocks["start"]) - 0.5) < 0.5 - _LEAST_SIDE
    sides, cuts = blocks.compress(inside).repeat(2), cuts[inside]
    sides["stop"][::2] = sides["start"][1::2] = sides["start"][::2] + cuts
    sides["earlier"][1::2] = cuts  # a queue that stands after the change shows only against them
    return numbers[inside], Blocks(sides, batch.samples)


def _strongest(
    modes: NDArray[np.void], share: NDArray[np.float32], eligible: NDArray[np.bool_], blocks: int
) -> NDArray[np.intp]:
    """For each block, the place of its eligible mode of greatest share; -1 if it has none."""
    places, strongest = np.flatnonzero(eligible), np.full(blocks, -1)
    places = places[np.argsort(share[places], kind="stable")]
    strongest[modes["block"][places]] = places  # of several, the last stays
    return strongest


@kernel
def _find_cuts(
    blocks: NDArray[np.void],
    all_samples: Samples,
    modes: NDArray[np.void],
    early: NDArray[np.intp],
    late: NDArray[np.intp],
    cuts: NDArray[np.int64],
) -> None:
    """Cut where the early mode is furthest ahead of the late one, each by its share so far."""
    for number in range(len(blocks)):
        samples = all_samples[blocks[number].start : blocks[number].stop]
        before, after, is_unlisted = modes[early[number]], modes[late[number]], early[number] < 0
        befores = afters = 0
        for place in range(len(samples)):
            befores += is_unlisted or _supports(samples[place], before)
            afters += _supports(samples[place], after)
        lead, most = 0.0, -np.inf
        for place in range(len(samples)):
            lead += (is_unlisted or _supports(samples[place], before)) / max(befores, 1)
            lead -= _supports(samples[place], after) / max(afters, 1)
            if lead > most:
                most, cuts[number] = lead, place + 1


@helper
def _supports(sample: Record, mode: Record) -> bool:
    is_near = abs(sample.link_gap_ns / (sample.ip_bytes * mode.ns_per_byte) - 1) <= records.NEAR
    return is_near and (sample.flags & FROM_ACK != 0) == mode.from_acks


def _is_certain(parts: Estimates) -> NDArray[np.bool_]:
    return (parts["confidence"] >= MEDIUM) & (parts["probability"] >= _CERTAIN_PROBABILITY)


def _differ(ratio: NDArray[np.float64], factor: float = DIFFERENT_RATE) -> NDArray[np.bool_]:
    return (ratio > factor) | (ratio < 1 / factor)


def may_be_any(sides: Candidates) -> bool:
    """Whether `is_change` could hold for any two sides with these chosen rates. It seldom can, and
    then they need no estimates. Grading raises a rate by LEAST_MARGIN at the most."""
    rates_bps, probability = np.full((2, len(sides.batch.blocks)), np.nan)
    numbers = sides.modes["block"]
    rates_bps[numbers], probability[numbers] = sides.rate_bps, sides.probability
    is_certain = np.fmax(probability[::2], probability[1::2]) >= np.float32(_CERTAIN_PROBABILITY)
    differ = _differ(rates_bps[::2] / rates_bps[1::2], DIFFERENT_RATE / (1 + LEAST_MARGIN))
    return bool((is_certain & differ).any())


def is_change(whole: Estimates, before: Estimates, after: Estimates) -> NDArray[np.bool_]:
    """Whether two sides are sure of different rates.

    A drop looks just like a shaper's bucket running out. It is taken for a bucket if it comes
    early or from far above.
    """
    ratio = before["capacity_bps"] / after["capacity_bps"]
    sure = np.minimum(before["confidence"], after["confidence"]) >= MEDIUM
    sure &= _is_certain(before) | _is_certain(after)
    bucket = (before["pairs"] < _BUCKET_PAIRS) | (ratio > _BUCKET_RATIO)
    bucket &= whole["notes"] & (notes.SHAPED | notes.POLICED) != 0
    return sure & ~bucket & _differ(ratio)


def are_steps(parts: Estimates) -> NDArray[np.bool_]:
    """Which parts are sure of another rate than their row's sure part before. A row without any
    has at most one of `levels`."""
    sure, is_step = _sure_places(parts), np.zeros(len(parts), bool)
    is_step[sure[1:]] = _steps(parts, sure) & (np.diff(parts["row"][sure]) == 0)
    return is_step


def levels(parts: Estimates) -> list[NDArray[np.intp]]:
    """Runs of a flow's sure parts that agree, in order of time. More than one is a change."""
    sure = _sure_places(parts)
    runs = _runs(parts, sure)
    if len(parts) > _BLIPS:
        runs = _runs(parts, np.concatenate([sure[:0], *(run for run in runs if len(run) > 1)]))
    return runs if _is_certain(parts).any() else []


def _sure_places(parts: Estimates) -> NDArray[np.intp]:
    return np.flatnonzero(parts["confidence"] >= MEDIUM)


def _steps(parts: Estimates, places: NDArray[np.intp]) -> NDArray[np.bool_]:
    return np.greater(
        np.abs(np.diff(np.log(parts["capacity_bps"][places]))), np.log(DIFFERENT_RATE)
    )


def _runs(parts: Estimates, places: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    return np.split(places, np.flatnonzero(_steps(parts, places)) + 1) if len(places) else []


def sustained_bps(parts: Estimates) -> NDArray[np.float32]:
    """For each row, and not its very fastest parts' rate. One may lie wholly within a large
    bucket's burst, and a few in a long flow follow a stall of the capturing host, which then stamps
    what has waited."""
    flows = Groups(parts["row"])
    ranks = np.maximum(flows.sizes - 2 - flows.sizes // _PARTS_PER_STALL, 0)
    return flows.ranked(np.nan_to_num(parts["sustained_bps"]), ranks)


def is_real(parts: Estimates, before: NDArray[np.intp], after: NDArray[np.intp]) -> bool:
    """A link that is slower for a while builds a queue, and passes no pairs at its faster rate.
    Otherwise it is the flow's share or pace that differs. And the faster rate may be a bucket's
    peak or a later link's, unless the link carried more than the slower one, or both are certain.
    A rise beyond belief is an error in one of the two. So is a slower rate that the link outran."""
    rates_bps = [median(parts["capacity_bps"][run]) for run in (before, after)]
    rose = rates_bps[0] < rates_bps[1]
    slower, faster = (parts[before], parts[after]) if rose else (parts[after], parts[before])
    rivals_bps = slower["rival_bps"][:-1] if rose else slower["rival_bps"][1:]
    was_reached = (np.abs(rivals_bps / max(rates_bps) - 1) < 2 * records.NEAR).any()
    never_queued = (slower["facts"] & facts.NO_QUEUE).all()
    was_carried = (faster["sustained_bps"] > RATE_NOISE * min(rates_bps)).any()
    is_certain = _is_certain(slower).any() and _is_certain(faster).any()
    is_shown = (was_carried or is_certain) and not (was_reached or never_queued)
    meanwhile = parts[before[0] : before[-1] + 1] if rose else parts[after[0] :]
    was_outrun = len(meanwhile) > 1 and sustained_bps(meanwhile)[0] > DIFFERENT_RATE * min(
        rates_bps
    )
    is_shown &= not was_outrun
    is_shown &= not _is_a_fair_share(slower, min(rates_bps), max(rates_bps))
    return bool(is_shown and rates_bps[1] < _MOST_RISE * rates_bps[0])


def _is_a_fair_share(parts: Estimates, rate_bps: float, link_bps: float) -> bool:
    """A fair queue spaces a flow at just a half, a third or a quarter of the link, as rivals come
    and go. A link that was set to such a rate is recognised by the flow's keeping it up."""
    is_a_fraction = (np.abs(_SHARES * rate_bps / link_bps - 1) < _EXACTLY).any()
    return bool(is_a_fraction and not (parts["sustained_bps"] > _KEPT_UP * rate_bps).any())


def mark(estimate: np.void, parts: Estimates, runs: list[NDArray[np.intp]]) -> None:
    """Say in a row's estimate that its capacity changed, and how it did so last."""
    rates_bps = [median(parts["capacity_bps"][run]) for run in runs]
    estimate["earlier_bps"] = rates_bps[-2]
    ended_ns, began_ns = parts["end_ns"][runs[-2][-1]], parts["start_ns"][runs[-1][0]]
    estimate["change_ns"] = ended_ns + (began_ns - ended_ns) // 2
    estimate["low_bps"] = min(estimate["low_bps"], min(rates_bps) * (1 - LEAST_MARGIN))
    estimate["high_bps"] = max(estimate["high_bps"], max(rates_bps) * (1 + LEAST_MARGIN))
    estimate["notes"] |= notes.CHANGED


def rate_slices(estimate: np.void, parts: Estimates, slices: Slices) -> None:
    """Give each slice of a flow whose pairs showed a change the capacity of its level."""
    for run in levels(parts):
        is_later = slices["start_ns"] + slices["end_ns"] > 2 * parts["start_ns"][run[0]]
        is_later |= np.isnan(slices["capacity_bps"])
        slices["capacity_bps"][is_later] = median(parts["capacity_bps"][run])
    estimate["slowest_bps"] = np.fmin.reduce(
        slices["capacity_bps"], initial=estimate["capacity_bps"]
    )
    estimate["fastest_bps"] = np.fmax.reduce(
        slices["capacity_bps"], initial=estimate["capacity_bps"]
    )
