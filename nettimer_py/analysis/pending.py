"""What was found for the blocks of rows that are still open."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.analysis.bundles import Findings
from nettimer_py.analysis.shelf import Shelf
from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import Rows
from nettimer_py.runtime import scratch


class Pending:
    """With `spills`, all but the latest wait in a temporary file, if one can be written."""

    def __init__(self, kind: np.dtype[np.void], spills: bool) -> None:
        self._held, self._held_bytes = [np.empty(0, kind)], 0
        self._shelf, self._spills = Shelf(kind), spills

    def close(self) -> None:
        self._shelf.close()

    def add(self, found: Findings) -> None:
        self._held.append(found)
        self._held_bytes += found.nbytes
        if self._spills and self._held_bytes > scratch.MOST_HELD_BYTES:
            self._spill()

    def take(self, rows: Rows) -> Findings:
        """Those of these rows, by row, and each row's in the order in which they came."""
        held = joined(self._held)
        is_held = np.isin(held["row"], rows["row"])
        found = joined([self._shelf.take(rows["row"]), held.compress(is_held)])
        self._hold(held.compress(~is_held))
        return by_row(found)

    def thin_out(self, most: int, most_in_all: int) -> None:
        """Of what is in memory, keep only each row's latest.

        `most_in_all` leaves out one for each row, so that short flows cost a long one nothing.
        """
        rows = np.concatenate([found["row"] for found in self._held])
        counts = np.unique(rows, return_counts=True)[1]
        if len(rows) - len(counts) > most_in_all:
            most = min(most, _fair_share(counts, most_in_all // 2))
        if counts.max(initial=0) > most:
            found = by_row(joined(self._held))
            from_last = np.searchsorted(found["row"], found["row"], "right") - np.arange(len(found))
            self._hold(found[from_last <= most])

    def _hold(self, found: Findings) -> None:
        self._held, self._held_bytes = [found], found.nbytes

    def _spill(self) -> None:
        found = by_row(joined(self._held))
        self._spills = self._shelf.put(found)
        if self._spills:
            self._hold(np.empty(0, found.dtype))


def _fair_share(counts: NDArray[np.intp], room: int) -> int:
    """The highest limit on each count at which all, but for their first, fit the room."""
    longer = len(counts) - np.cumsum(np.bincount(counts))[1:]  # than 1, than 2, and so on
    return 1 + int(np.searchsorted(np.cumsum(longer), room, "right"))


def by_row(records: Findings) -> Findings:
    numbers = records["row"]
    if (numbers[1:] >= numbers[:-1]).all():
        return records
    return records.take(np.argsort(numbers, kind="stable"))
