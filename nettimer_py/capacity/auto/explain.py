"""Why a number was chosen: every candidate of a block, with its probability and its evidence."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts, method
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import ESTIMATE, Estimates
from nettimer_py.flows.samples import SENDER, Blocks
from nettimer_py.periods.slices import NO_SLICES, Findings

SHOWN_MODES = 8
_SAME_ANSWER = 0.1  # two answers this near each other are both right or both wrong
RIVAL = np.dtype(
    [
        ("rate_bps", "f8"),  # 0 in an unused place
        ("probability", "f4"),
        ("pairs", "i4"),
        ("near", "i4", (records.SETS,)),
        ("faster", "i4"),
        ("from_acks", "?"),
        ("chosen", "?"),
    ],
    align=True,
)
EXPLAINED = np.dtype([("row", "i8"), ("estimate", ESTIMATE), ("rivals", RIVAL, (SHOWN_MODES,))])


def explain(batch: Blocks, whole_flows: bool) -> Findings:
    """The estimates of the blocks, each with its likeliest and best supported candidates.

    The blocks are parts of flows with `whole_flows`, and else windows.
    """
    if whole_flows:
        rounds, slices = method.estimate_parts(batch)
    else:
        rounds = [(method.estimate_windows(batch)[0], np.ones(len(batch.blocks), bool))]
        slices = NO_SLICES
    parts = []
    for found, kept in rounds:
        explained = np.zeros(len(kept), EXPLAINED)
        explained["row"], explained["estimate"] = found.estimates["row"], found.estimates
        if found.choice is not None:
            modes = found.features.modes
            rivals = np.zeros(len(modes), RIVAL)
            rivals["rate_bps"], rivals["probability"] = (
                8e9 / modes["ns_per_byte"],
                found.choice.probabilities,
            )
            for name in ("near", "faster", "from_acks"):
                rivals[name] = modes[name]
            rivals["pairs"] = found.features.series["pairs"][modes["series"]]
            rivals["chosen"][found.choice.chosen.fitted("chosen")] = True
            support = modes["near"][:, records.PAIRS] / rivals["pairs"]
            order = np.lexsort(
                (-(rivals["chosen"] * 2 + rivals["probability"] + support), modes["block"])
            )
            blocks = modes["block"][order]
            rank = np.arange(len(order)) - np.searchsorted(blocks, blocks)
            shown = rank < SHOWN_MODES
            explained["rivals"][blocks[shown], rank[shown]] = rivals[order[shown]]
        parts.append(explained[kept])
    explained = np.concatenate(parts)
    order = np.lexsort((explained["estimate"]["start_ns"], explained["row"]))
    return Findings(explained[order], slices)


def allow_for_busy_time(rivals: NDArray[np.void], estimates: Estimates) -> None:
    """Where a flow's capacity is not from pairs, put it in place of the weakest of its `rivals`.

    The others' probabilities are of one block. They get no more than the flow's answer leaves them.
    """
    by_busy_time = estimates["facts"] & facts.BY_BUSY_TIME != 0
    rivals["chosen"][by_busy_time] = False
    busy = np.zeros(np.count_nonzero(by_busy_time), RIVAL)
    busy["rate_bps"] = estimates["capacity_bps"][by_busy_time]
    busy["probability"] = estimates["probability"][by_busy_time]
    others, right = rivals[by_busy_time], busy["probability"][:, None]
    agrees = np.abs(others["rate_bps"] / busy["rate_bps"][:, None] - 1) < _SAME_ANSWER
    left = np.where(agrees, right, 1 - right)
    rivals["probability"][by_busy_time] = np.minimum(others["probability"], left)
    busy["chosen"], busy["from_acks"] = True, estimates["vantage"][by_busy_time] == SENDER
    rivals[by_busy_time, -1] = busy
