"""Work on many short lists at once, such as each row's estimates, with no loop in Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import run_bounds

Values = NDArray[Any]
Places = NDArray[np.intp]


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

    def places_among(self, ordered: Values, values: Values, side: Any) -> Places:
        """`np.searchsorted` of each value within its own run, as a place among all."""
        return np.searchsorted(self._keyed(ordered), self._keyed(values), side)

    def _keyed(self, values: Values) -> NDArray[np.complex128]:
        """Complex numbers sort by their real part first."""
        keyed = self.owner.astype(complex)
        keyed.imag = values
        return keyed
