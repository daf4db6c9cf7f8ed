"""Find a change of capacity: within one block, and along the blocks of a long flow."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.estimators import notes
from nettimer_py.estimators.auto import facts
from nettimer_py.estimators.auto.measuring import records
from nettimer_py.estimators.auto.verdicts import Verdicts
from nettimer_py.estimators.estimate import LEAST_MARGIN, Estimates
from nettimer_py.flows.samples import FROM_ACK, Blocks, Samples

SURE, FAIRLY_SURE = 0.95, 0.8  # the chance that one side of a change must have, and the other
DIFFERENT = 1.2  # rates nearer than this are one
_LEAST_PAIRS = 100  # in a block that is split
_HELD, _GONE = 0.1, 0.25  # a mode has this share of a quarter, and this much of that in another
_BUCKET_PAIRS, _BUCKET_RATIO = 80, 6
_MOST_RISE = 15
_LEAST_SIDE = 0.1  # of the block
_BLIPS = 16  # in a flow of more blocks than this, one block alone at another rate is an error


def splits(batch: Blocks, verdicts: Verdicts) -> tuple[NDArray[np.intp], Blocks]:
    """The blocks where one mode gives way to another, and their two sides as blocks."""
    modes = verdicts.survey.modes
    first, last = modes["quarters"][:, 0], modes["quarters"][:, -1]
    long_enough = verdicts.survey.series["pairs"][modes["series"]] >= _LEAST_PAIRS
    early = _strongest(modes, first, long_enough & (first > _HELD) & (last < _GONE * first))
    rises = long_enough & (last > _HELD) & (first < _GONE * last)
    late = _strongest(modes, last, rises)
    # A rate from before a rise is below what the flow carried, so it may be no candidate at all.
    choice = verdicts.choice
    sure = choice.chosen[choice.chance >= SURE] if choice else np.empty(0, np.intp)
    risen = {number for number in modes["block"][sure[rises[sure]]].tolist() if number not in early}
    numbers, sides = [], []
    for number in sorted(risen | (early.keys() & late.keys())):
        before, after, block = early.get(number), late[number], batch.blocks[number]
        if before is not None and 1 / DIFFERENT < before["pace"] / after["pace"] < DIFFERENT:
            continue
        samples = batch.samples[block["start"] : block["stop"]]
        earlier = 1 / len(samples) if before is None else _supports(samples, before)
        lead = np.cumsum(earlier - _supports(samples, after))
        cut = int(np.argmax(lead)) + 1
        if _LEAST_SIDE < cut / len(samples) < 1 - _LEAST_SIDE:
            both = np.array([block, block])
            both["stop"][0] = both["start"][1] = block["start"] + cut
            both["earlier"][1] = cut  # a queue that stands after the change shows only against them
            numbers.append(number)
            sides.append(both)
    return np.array(numbers, np.intp), Blocks(
        np.concatenate([batch.blocks[:0], *sides]), batch.samples
    )


def _strongest(
    modes: NDArray[np.void], share: NDArray[np.float32], eligible: NDArray[np.bool_]
) -> dict[int, np.void]:
    places = np.flatnonzero(eligible)
    places = places[np.argsort(share[places], kind="stable")]
    return dict(zip(modes["block"][places].tolist(), modes[places], strict=True))


def _supports(samples: Samples, mode: np.void) -> NDArray[np.float64]:
    """Each sample's part in a mode; together they make 1."""
    near = np.abs(samples["link_gap_ns"] / (samples["ip_bytes"] * mode["pace"]) - 1) <= records.NEAR
    near &= (samples["flags"] & FROM_ACK != 0) == mode["from_acks"]
    return near / max(near.sum(), 1)


def is_change(whole: Estimates, before: Estimates, after: Estimates) -> NDArray[np.bool_]:
    """Whether two sides are sure of different rates.

    A drop looks just like a shaper's bucket running out. It is taken for a bucket if it comes
    early or from far above.
    """
    ratio = before["capacity_bps"] / after["capacity_bps"]
    chances = np.sort([before["chance"], after["chance"]], axis=0)
    sure = (chances[0] >= FAIRLY_SURE) & (chances[1] >= SURE)
    bucket = (before["pairs"] < _BUCKET_PAIRS) | (ratio > _BUCKET_RATIO)
    bucket &= whole["notes"] & (notes.SHAPED | notes.POLICED) != 0
    return sure & ~bucket & ((ratio > DIFFERENT) | (ratio < 1 / DIFFERENT))


def levels(parts: Estimates) -> list[NDArray[np.intp]]:
    """Runs of a flow's sure parts that agree, in order of time. More than one is a change."""
    sure = np.flatnonzero((parts["chance"] >= FAIRLY_SURE) & ~np.isnan(parts["capacity_bps"]))
    runs = _runs(parts, sure)
    if len(sure) > _BLIPS:
        runs = _runs(parts, np.concatenate([sure[:0], *(run for run in runs if len(run) > 1)]))
    return runs if np.max(parts["chance"][sure], initial=0) >= SURE else []


def _runs(parts: Estimates, places: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    steps = np.abs(np.diff(np.log(parts["capacity_bps"][places]))) > np.log(DIFFERENT)
    return np.split(places, np.flatnonzero(steps) + 1) if len(places) else []


def is_real(parts: Estimates, before: NDArray[np.intp], after: NDArray[np.intp]) -> bool:
    """A link that is slower for a while builds a queue, and passes no pairs at its faster rate.
    Otherwise it is the flow's share or pace that differs.
    A rise beyond belief is an error in one of the two."""
    rates_bps = [np.median(parts["capacity_bps"][run]) for run in (before, after)]
    slower = before[:-1] if rates_bps[0] < rates_bps[1] else after[1:]
    was_reached = np.abs(parts["rival_bps"][slower] / max(rates_bps) - 1) < 2 * records.NEAR
    never_queued = (
        parts["facts"][before if rates_bps[0] < rates_bps[1] else after] & facts.NO_QUEUE
    ).all()
    return not (was_reached.any() or never_queued) and rates_bps[1] < _MOST_RISE * rates_bps[0]


def mark(estimate: np.void, parts: Estimates, runs: list[NDArray[np.intp]]) -> None:
    """Say in a row's estimate that its capacity changed, and how it did so last."""
    rates_bps = [np.median(parts["capacity_bps"][run]) for run in runs]
    estimate["earlier_bps"], estimate["later_bps"] = rates_bps[-2:]
    ended_ns, began_ns = parts["end_ns"][runs[-2][-1]], parts["start_ns"][runs[-1][0]]
    estimate["change_ns"] = ended_ns + (began_ns - ended_ns) // 2
    estimate["low_bps"] = min(estimate["low_bps"], min(rates_bps) * (1 - LEAST_MARGIN))
    estimate["high_bps"] = max(estimate["high_bps"], max(rates_bps) * (1 + LEAST_MARGIN))
    estimate["notes"] |= notes.CHANGED
