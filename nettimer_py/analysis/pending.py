"""What was found for the blocks of rows that are still open."""

import numpy as np

from nettimer_py.analysis.bundles import Findings
from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import Rows
from nettimer_py.runtime import scratch


class Pending:
    """With `spills`, all but the latest wait in a temporary file, if one can be written."""

    def __init__(self, kind: np.dtype[np.void], spills: bool) -> None:
        self._held, self._held_bytes = [np.empty(0, kind)], 0
        self._file, self._spills = scratch.ScratchFile(kind), spills
        self._rows = self._places = np.empty(0, np.int64)  # of those in the file, oldest first

    def close(self) -> None:
        self._file.close()

    def add(self, found: Findings) -> None:
        self._held.append(found)
        self._held_bytes += found.nbytes
        # The more are in the file, the longer it takes to find room there.
        if self._spills and self._held_bytes > max(scratch.MOST_HELD_BYTES, self._places.nbytes):
            self._spill()

    def take(self, rows: Rows) -> Findings:
        """Those of these rows, by row, and each row's in the order in which they came."""
        held = joined(self._held)
        is_held, is_stored = np.isin(held["row"], rows["row"]), np.isin(self._rows, rows["row"])
        found = joined([self._file.read(self._places[is_stored]), held.compress(is_held)])
        self._rows, self._places = self._rows[~is_stored], self._places[~is_stored]
        self._hold(held.compress(~is_held))
        return by_row(found)

    def thin_out(self, most: int) -> None:
        """Of what is in memory, keep only each row's latest."""
        if sum(map(len, self._held)) > most:
            found = by_row(joined(self._held))
            from_last = np.searchsorted(found["row"], found["row"], "right") - np.arange(len(found))
            self._hold(found[from_last <= most])

    def _hold(self, found: Findings) -> None:
        self._held, self._held_bytes = [found], found.nbytes

    def _spill(self) -> None:
        found = by_row(joined(self._held))
        is_free = np.ones(self._places.max(initial=-1) + 1 + len(found), bool)
        is_free[self._places] = False
        places = np.flatnonzero(is_free)[: len(found)]
        self._spills = self._file.write(places, found)
        if self._spills:
            self._rows = np.append(self._rows, found["row"])
            self._places = np.append(self._places, places)
            self._hold(np.empty(0, found.dtype))


def by_row(records: Findings) -> Findings:
    numbers = records["row"]
    if (numbers[1:] >= numbers[:-1]).all():
        return records
    return records.take(np.argsort(numbers, kind="stable"))
