"""Why a number was chosen: every candidate of a block, with its probability and its evidence."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.method import Auto
from nettimer_py.capacity.estimate import ESTIMATE
from nettimer_py.flows.samples import Blocks

SHOWN_MODES = 8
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


def explain(method: Auto, batch: Blocks) -> NDArray[np.void]:
    """The estimates of `method`, each with its likeliest and best supported candidates."""
    parts = []
    for found, kept in method.rounds(batch):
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
    return explained[np.lexsort((explained["estimate"]["start_ns"], explained["row"]))]
