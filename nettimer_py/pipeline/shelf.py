"""Findings in a temporary file, to be taken out by row.

A row's findings lie in runs, each of which names the run before it. Only each row's latest run is
known in memory, so that memory does not grow with the length of the flows.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import run_bounds
from nettimer_py.capture.packets import joined
from nettimer_py.pipeline.bundles import Findings
from nettimer_py.runtime.scratch import ScratchFile

Numbers = NDArray[np.int64]

_RUN = np.dtype([("start", "i8"), ("size", "i8"), ("before", "i8")])
_NO_RUN = -1
NEAR_RUNS = 1 << 12  # are read at once, with those between them


class Shelf:
    def __init__(self, kind: np.dtype[np.void]) -> None:
        self._findings, self._runs = ScratchFile(kind), ScratchFile(_RUN)
        self._count = self._run_count = 0
        self._rows = self._latest = np.empty(0, np.int64)  # in the order of the rows

    def close(self) -> None:
        self._findings.close()
        self._runs.close()

    def put(self, found: Findings) -> bool:
        """They come sorted by row. False if the files have no room; none is then kept."""
        bounds = run_bounds(found["row"])
        rows, runs = found["row"][bounds[:-1]], np.empty(len(bounds) - 1, _RUN)
        numbers = self._run_count + np.arange(len(runs))
        places, is_known = self._find(rows)
        runs["start"], runs["size"] = self._count + bounds[:-1], np.diff(bounds)
        runs["before"] = _NO_RUN
        runs["before"][is_known] = self._latest[places[is_known]]
        is_stored = self._findings.write(self._count + np.arange(len(found)), found)
        if not (is_stored and self._runs.write(numbers, runs)):
            return False
        self._count, self._run_count = self._count + len(found), self._run_count + len(runs)
        self._latest[places[is_known]] = numbers[is_known]
        self._rows = np.insert(self._rows, places[~is_known], rows[~is_known])
        self._latest = np.insert(self._latest, places[~is_known], numbers[~is_known])
        return True

    def take(self, rows: Numbers) -> Findings:
        """All of these rows', in the order in which they were put."""
        places, is_known = self._find(rows)
        runs = self._back_from(self._latest[taken := places[is_known]])
        self._rows, self._latest = np.delete(self._rows, taken), np.delete(self._latest, taken)
        sizes = runs["size"]
        offsets = np.repeat(runs["start"] - (np.cumsum(sizes) - sizes), sizes)
        return self._findings.read(np.sort(offsets + np.arange(len(offsets))))

    def _find(self, rows: Numbers) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Where each is or would be among the known rows, and whether it is."""
        places = np.searchsorted(self._rows, rows)
        return places, np.searchsorted(self._rows, rows, "right") > places

    def _back_from(self, numbers: Numbers) -> NDArray[np.void]:
        """These runs, and all that lie before them."""
        found = [np.empty(0, _RUN)]
        while len(numbers):
            is_near = numbers > numbers.max() - NEAR_RUNS
            near = numbers[is_near]
            stretch = self._runs.read(np.arange(near.min(), near.max() + 1))
            found.append(runs := stretch.take(near - near.min()))
            numbers = np.append(numbers[~is_near], runs["before"][runs["before"] != _NO_RUN])
        return joined(found)
