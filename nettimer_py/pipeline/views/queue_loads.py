"""Loads as results: each queue's from separations, and the narrow link's from a capture."""

import itertools
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nettimer_py.errors import OptionError
from nettimer_py.load import fit, tracker
from nettimer_py.load.tree import MOST_SLOTS, Tree, checked_separations
from nettimer_py.options.checks import check_count
from nettimer_py.results.columns import Columns, Labels, Result

_MOST_OUTCOMES = 1_000_000


def fitted(separations: ArrayLike, tree: Tree, distance: str) -> Result:
    checked = checked_separations(separations, tree)
    load, low, high, notes = zip(*map(astuple, fit.fit(tree, checked, distance)), strict=True)
    columns: Columns = {
        "queue": np.arange(len(tree)),
        "load": np.array(load, float),
        "low": np.array(low, float),
        "high": np.array(high, float),
        "notes": Labels(np.arange(len(tree)), notes),
    }
    return Result("queues", columns, _account(checked))


def tracked(separations: ArrayLike, tree: Tree, distance: str, block: int, weight: float) -> Result:
    check_count("block", block)
    if not 0 < weight <= 1:
        raise OptionError(f"weight must be above 0 and at most 1, not {weight}")
    checked = checked_separations(separations, tree)
    steps = tracker.track(tree, checked, block, weight, distance)
    pairs, loads, margins = (np.array(column) for column in zip(*steps, strict=True))
    low, high = np.clip([loads - margins, loads + margins], 0, 1).reshape(2, -1)
    columns: Columns = {
        "pairs": np.repeat(pairs, len(tree)),
        "queue": np.tile(np.arange(len(tree)), len(pairs)),
        "load": np.where(high - low > fit.WIDEST_LOAD_INTERVAL, np.nan, loads.ravel()),
        "low": low,
        "high": high,
    }
    return Result("track", columns, _account(checked))


def distribution(loads: Sequence[float], tree: Tree, longest: int) -> Result:
    check_count("longest", longest, MOST_SLOTS)
    given = np.asarray(loads, float)
    if given.shape != (len(tree),) or not ((given >= 0) & (given < 1)).all():
        raise OptionError(f"loads must be {len(tree)} numbers, each at least 0 and below 1")
    if longest ** len(tree.leaves) > _MOST_OUTCOMES:
        raise OptionError("that tree has too many outcomes to list; lower `longest`")
    outcomes = np.array([*itertools.product(range(1, longest + 1), repeat=len(tree.leaves))])
    columns: Columns = {f"queue_{leaf}": outcomes[:, n] for n, leaf in enumerate(tree.leaves)}
    columns["probability"] = tree.probabilities(given, outcomes, tree.reach(outcomes))
    return Result("distribution", columns, {"warnings": []})


def _account(separations: Any) -> dict[str, Any]:
    return {"pairs": len(separations), "warnings": []}
