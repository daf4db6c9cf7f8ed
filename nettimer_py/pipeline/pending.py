"""The findings for the blocks of rows that are still open, held until those rows end."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import Rows

_PART_BYTES = 1 << 21  # what is held is copied a part at a time


class Pending:
    def __init__(self, kind: np.dtype[np.void]) -> None:
        self._kind, self._held = kind, [np.empty(0, kind)]

    def add(self, found: NDArray[np.void]) -> None:
        self._held.append(found)

    def take(self, rows: Rows) -> NDArray[np.void]:
        """Those of these rows, by row, and each row's in the order in which they came."""
        found = [np.empty(0, self._kind)]
        self._remove(np.isin(self._rows_held(), rows["row"]), into=found)
        return by_row(joined(found))

    def thin_out(self, most: int, most_in_all: int) -> None:
        """Keep only each row's latest: `most` of a row, and fewer if all exceed `most_in_all`.

        `most_in_all` leaves out one for each row, so that short flows cost a long one nothing.
        """
        rows = self._rows_held()
        counts = np.unique(rows, return_counts=True)[1]
        if len(rows) - len(counts) > most_in_all:
            most = min(most, _fair_share(counts, most_in_all // 2))
        if counts.max(initial=0) > most:
            order, is_old = np.argsort(rows, kind="stable"), np.empty(len(rows), bool)
            is_old[order] = np.repeat(np.cumsum(counts), counts) - np.arange(len(rows)) > most
            self._remove(is_old)

    def _remove(
        self, is_chosen: NDArray[np.bool_], into: list[NDArray[np.void]] | None = None
    ) -> None:
        """Of all that is held, in order."""
        bounds = np.cumsum([len(part) for part in self._held])[:-1]
        for place, is_gone in enumerate(np.split(is_chosen, bounds)):
            if is_gone.any():
                if into is not None:
                    into.append(self._held[place].compress(is_gone))
                self._held[place] = self._held[place].compress(~is_gone)

    def _rows_held(self) -> NDArray[np.int64]:
        """The row of each. Small neighbours are joined first, so that the parts stay few."""
        groups, room = list[list[NDArray[np.void]]](), 0
        for part in self._held:
            if not groups or part.nbytes > room:
                groups.append([])
                room = _PART_BYTES
            groups[-1].append(part)
            room -= part.nbytes
        self._held = [joined(group) if len(group) > 1 else group[0] for group in groups]
        return np.concatenate([part["row"] for part in self._held])


def _fair_share(counts: NDArray[np.intp], room: int) -> int:
    """The highest limit on each count at which all, but for their first, fit the room."""
    longer = len(counts) - np.cumsum(np.bincount(counts))[1:]  # than 1, than 2, and so on
    return 1 + int(np.searchsorted(np.cumsum(longer), room, "right"))


def by_row(records: NDArray[np.void]) -> NDArray[np.void]:
    numbers = records["row"]
    if (numbers[1:] >= numbers[:-1]).all():
        return records
    return records.take(np.argsort(numbers, kind="stable"))
