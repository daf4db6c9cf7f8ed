"""Follow loads that drift or step.

As in the paper's section 6, the observed distribution forgets exponentially, block by block, and
the estimate takes a little of a descent after each block. The steps are Gauss-Newton's, since
steepest descent zigzags along the valley between queues in series.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from nettimer_py.load.fit import LEVEL, Objective, covariance
from nettimer_py.load.queue import Floats
from nettimer_py.load.tree import Tree

_STEPS_PER_BLOCK = 3  # of descent: the last block's loads are already near the minimum
_FORGOTTEN = 0.01  # an outcome that weighs less than this much of a pair is dropped


def track(
    tree: Tree, separations: NDArray[np.int64], block: int, weight: float, distance: str
) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield after each block the number of pairs so far, the loads, and their margins.

    The margins hold if the loads are constant over the blocks that still have weight.
    """
    outcomes, kinds = np.unique(separations, axis=0, return_inverse=True)
    counts, variance = np.zeros(len(outcomes)), 0.0
    loads = np.full(len(tree), 0.5)
    for start in range(0, len(separations), block):
        fresh = kinds.ravel()[start : start + block]
        counts = (1 - weight) * counts + np.bincount(fresh, minlength=len(outcomes))
        variance = (1 - weight) ** 2 * variance + len(fresh)
        kept = counts >= _FORGOTTEN
        worth = counts[kept] * counts.sum() / variance  # as so many pairs of equal weight
        objective = Objective(tree, outcomes[kept], worth, distance)
        loads, _, jacobian = objective.descend(
            loads, steps=_STEPS_PER_BLOCK if start else 10 * _STEPS_PER_BLOCK
        )
        if distance != "kl":
            _, _, jacobian = Objective(tree, outcomes[kept], worth, "kl").descend(loads, steps=1)
        margins = stats.norm.isf((1 - LEVEL) / 2) * np.sqrt(np.diag(covariance(jacobian)))
        yield start + len(fresh), loads, margins
