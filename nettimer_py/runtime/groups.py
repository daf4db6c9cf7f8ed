"""Work on many short lists at once, such as each row's estimates, with no loop in Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
Places = NDArray[np.intp]


def first_that_holds(*cases: tuple[NDArray[np.bool_], Any], otherwise: Any) -> NDArray[Any]:
    """For each element, the value of the first case that holds. `np.select` is far slower."""
    for holds, value in reversed(cases):
        otherwise = np.where(holds, value, otherwise)
    return np.asarray(otherwise)


def run_bounds(keys: NDArray[np.integer]) -> NDArray[np.intp]:
    """Where each run of equal keys begins, and then the end."""
    is_bound = np.ones(len(keys) + 1, bool)
    np.not_equal(keys[1:], keys[:-1], out=is_bound[1:-1])
    return is_bound.nonzero()[0]


class Groups:
    """The runs of equal keys. A method takes a value for each key, and gives one for each run."""

    def __init__(self, keys: NDArray[np.integer]) -> None:
        bounds = run_bounds(keys)
        self.starts, self.stops = bounds[:-1], bounds[1:]
        self.sizes = self.stops - self.starts
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)  # of each key

    def span(self, number: int | np.intp) -> slice:
        return slice(self.starts[number], self.stops[number])

    def sum(self, values: Values) -> Values:
        return np.asarray(np.add.reduceat(values, self.starts))

    def max(self, values: Values) -> Values:
        return np.asarray(np.maximum.reduceat(values, self.starts))

    def first_best(self, values: Values) -> Places:
        """The place of the first that is greatest. None may be NaN."""
        best = np.flatnonzero(values == self.max(values)[self.owner])
        return best[np.searchsorted(best, self.starts)]

    def ranked(self, values: Values, ranks: Places) -> Values:
        """The value that has so many smaller ones."""
        return values[np.lexsort((values, self.owner))[self.starts + ranks]]

    def median(self, values: Values, weights: Values) -> Values:
        """The least value that has half of the weight at or under it; NaN if there is no weight."""
        order = np.lexsort((values, self.owner))
        totals = self.sum(weights.astype(float))
        # Whole numbers, so that no group's sums are rounded by another's.
        shares = np.ceil(weights / np.maximum(totals, 1e-9)[self.owner] * (1 << 30)).astype(
            np.int64
        )
        passed = np.cumsum(shares[order])
        middle = passed[self.stops - 1] - self.sum(shares) // 2
        places = np.clip(np.searchsorted(passed, middle), self.starts, self.stops - 1)
        return np.where(totals > 0, values[order[places]], np.nan)

    def places_among(self, ordered: Values, values: Values, side: Any) -> Places:
        """`np.searchsorted` of each value within its own run, as a place among all."""
        return np.searchsorted(self._keyed(ordered), self._keyed(values), side)

    def _keyed(self, values: Values) -> NDArray[np.complex128]:
        """Complex numbers sort by their real part first."""
        keyed = self.owner.astype(complex)
        keyed.imag = values
        return keyed
