"""Queues joined in a path or a multicast tree, and the law of the separations at its leaves."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nettimer_py.errors import OptionError
from nettimer_py.load import queue
from nettimer_py.load.queue import Floats

MOST_QUEUES = 32
MOST_SLOTS = 64  # longer separations are counted together; the work grows with its fourth power
HIGHEST_LOAD = 0.999
_SLACK_SLOTS = 8  # between queues, a pair may have been further apart than any that came out

Arrivals = Callable[[float], ArrayLike]


class Tree:
    """`parents[i]` is the queue before queue i, or -1. `arrivals` gives P(0), P(1), ... arrivals
    in a slot at a load. `delays[i]` is P(0), P(1), ... slots of delay on the link into queue i."""

    def __init__(
        self,
        parents: Sequence[int],
        *,
        arrivals: Arrivals | None = None,
        priority: str = "lowest",
        spacing: int = 1,
        delays: Mapping[int, ArrayLike] | None = None,
    ) -> None:
        self.parents: list[int] = _checked_parents(parents)
        if priority not in ("lowest", "equal"):
            raise OptionError(f"priority must be lowest or equal, not {priority!r}")
        if not isinstance(spacing, numbers.Integral) or not 1 <= spacing <= MOST_SLOTS // 2:
            raise OptionError(f"spacing must be 1 to {MOST_SLOTS // 2} slots, not {spacing!r}")
        if not set(delays or ()) <= set(range(len(self))):
            raise OptionError("delays names a queue that parents does not have")
        self._arrivals: Arrivals = arrivals or queue.poisson
        self._equal: bool = priority == "equal"
        self._spacing: int = int(spacing)
        self._delays: dict[int, Floats] = {
            i: _distribution(law, "a delay") for i, law in (delays or {}).items()
        }
        self._children: dict[int, list[int]] = {
            i: [j for j, parent in enumerate(self.parents) if parent == i]
            for i in range(-1, len(self))
        }
        self.leaves: list[int] = [i for i in range(len(self)) if not self._children[i]]
        self._law: Callable[..., Floats] = functools.lru_cache(4 * len(self))(self._compute_law)

    def __len__(self) -> int:
        return len(self.parents)

    def reach(self, separations: NDArray[np.int64]) -> int:
        """Return the longest separation that the distributions must resolve for these outcomes."""
        return min(max(int(separations.max()), self._spacing) + _SLACK_SLOTS, MOST_SLOTS)

    def probabilities(self, loads: Floats, outcomes: NDArray[np.int64], longest: int) -> Floats:
        """Return the probability of each outcome, which is a separation at each leaf."""

        def below(i: int) -> Floats:
            """For each separation going in, the probability of each outcome's part below."""
            law = self._law(i, float(loads[i]), longest)
            if i in self.leaves:
                return law[:, outcomes[:, self.leaves.index(i)]]
            return law @ functools.reduce(np.multiply, map(below, self._children[i]))

        return np.prod([below(root)[self._spacing] for root in self._children[-1]], axis=0)

    def sum_of_squares(self, loads: Floats, longest: int) -> float:
        """Return the sum of the squared probabilities of all outcomes, without listing them."""

        def below(i: int) -> Floats:
            law = self._law(i, float(loads[i]), longest)
            both = functools.reduce(np.multiply, map(below, self._children[i]), 1.0)  # type: ignore[arg-type]
            return law @ (np.eye(longest + 1) if i in self.leaves else both) @ law.T

        at = self._spacing, self._spacing
        return float(np.prod([float(below(root)[at]) for root in self._children[-1]]))

    def _compute_law(self, i: int, load: float, longest: int) -> Floats:
        arrivals = _distribution(self._arrivals(load), "arrivals")
        if abs(arrivals @ np.arange(len(arrivals)) - load) > 1e-3:
            raise OptionError("arrivals(load) must give a distribution whose mean is the load")
        is_first = self.parents[i] < 0 and i not in self._delays
        law = queue.passage(arrivals, self._spacing if is_first else longest, longest, self._equal)
        return queue.random_delay(self._delays[i], longest) @ law if i in self._delays else law


def _distribution(given: Any, what: str) -> Floats:
    probabilities = np.asarray(given, float)
    if (
        probabilities.ndim != 1
        or not (probabilities >= 0).all()
        or not abs(probabilities.sum() - 1) < 1e-6
    ):
        raise OptionError(f"{what} must be probabilities of 0, 1, 2, ... that add up to 1")
    return probabilities


def _checked_parents(parents: Any) -> list[int]:
    given = np.asarray(parents)
    if given.ndim != 1 or given.dtype.kind not in "iu" or not 0 < len(given) <= MOST_QUEUES:
        raise OptionError(f"parents must be 1 to {MOST_QUEUES} whole numbers, not {parents!r}")
    if not ((given >= -1) & (given < len(given))).all():
        raise OptionError(f"each parent must be -1 or a queue from 0 to {len(given) - 1}")
    above = given.astype(int)
    for _ in given:
        above = np.where(above < 0, -1, given[above])
    if (above >= 0).any():
        raise OptionError("parents must not form a loop")
    return [*map(int, given)]


def checked_separations(separations: ArrayLike, tree: Tree) -> NDArray[np.int64]:
    """Validate a table with a row for each pair and a column for each leaf; cap it at
    MOST_SLOTS.
    """
    try:
        given = np.asarray(separations, float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"separations must be a table of whole numbers: {error}") from error
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not len(given):
        raise OptionError("separations must have a row for each pair of probes, and at least one")
    if given.shape[1] != len(tree.leaves):
        raise OptionError(
            f"separations must have a column for each leaf queue of parents {tree.parents}: "
            f"{len(tree.leaves)}, not {given.shape[1]}"
        )
    wrong = ~np.isfinite(given) | (given < 1) | (given != np.round(given))
    if wrong.any():
        row = int(np.argmax(wrong.any(axis=1)))
        raise OptionError(
            f"separations are whole numbers of slots from 1, but row {row} "
            f"has {given[row][wrong[row]][0]:g}"
        )
    return np.minimum(given, MOST_SLOTS).astype(np.int64)
