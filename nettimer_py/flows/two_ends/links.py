"""Remember one value for each of very many flows. The longest unused are forgotten."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.two_ends.matching import Hashes
from nettimer_py.flows.two_ends.waiting import ROLE

MOST_LINKS = 1 << 18
_RECENT_SHARE = 32  # one in so many is kept apart, where adding to them is quick
_MARK = np.dtype([("mark", ROLE["mark"]), ("has_ends", ROLE["has_ends"])])


class _Sorted(NamedTuple):
    flows: Hashes
    turns: NDArray[np.uint32]  # when each was last put
    values: NDArray[Any]


class Links:
    def __init__(self, kind: np.dtype[Any]) -> None:
        self._none = _Sorted(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0, kind))
        self._older = self._recent = self._none
        self._turn = 0

    def get(self, flows: Hashes) -> NDArray[Any]:
        """Zeros for an unknown flow."""
        values = np.zeros(len(flows), self._none.values.dtype)
        for kept in (self._older, self._recent):
            places, is_kept = places_in(kept.flows, flows)
            values.put(np.flatnonzero(is_kept), kept.values.take(places[is_kept]))
        return values

    def put(self, flows: Hashes, values: NDArray[Any]) -> None:
        """Of several values for a flow, the last stands."""
        self._turn += 1
        turns = np.full(len(flows), self._turn, np.uint32)
        self._recent = _merged(self._recent, _Sorted(flows, turns, values))
        if len(self._recent.flows) > MOST_LINKS // _RECENT_SHARE:
            self._older, self._recent = _merged(self._older, self._recent), self._none


class Roles:
    """Links to each flow's ROLE. Its ends are nearly all of that, and most flows have none."""

    def __init__(self) -> None:
        self._marks, self._with_ends = Links(_MARK), Links(ROLE)

    def get(self, flows: Hashes) -> NDArray[np.void]:
        marks, roles = self._marks.get(flows), np.zeros(len(flows), ROLE)
        roles["mark"], places = marks["mark"], np.flatnonzero(marks["has_ends"])
        roles.put(places, self._with_ends.get(flows[places]))
        return roles

    def put(self, flows: Hashes, roles: NDArray[np.void]) -> None:
        self._marks.put(flows, roles[["mark", "has_ends"]].astype(_MARK))
        if (has_ends := roles["has_ends"]).any():
            self._with_ends.put(flows[has_ends], roles.compress(has_ends))


def places_in(ordered: Hashes, flows: Hashes) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each flow is among the ordered ones, and whether it is there at all."""
    if not len(ordered):
        return np.zeros(len(flows), np.intp), np.zeros(len(flows), bool)
    places = np.minimum(np.searchsorted(ordered, flows), len(ordered) - 1)
    return places, ordered[places] == flows


def _merged(earlier: _Sorted, later: _Sorted) -> _Sorted:
    flows, turns = np.append(earlier.flows, later.flows), np.append(earlier.turns, later.turns)
    order = np.argsort(flows, kind="stable")
    order = order[np.append(np.diff(flows[order]) != 0, True)]
    if len(order) > MOST_LINKS:
        order = order[np.sort(np.argsort(turns[order], kind="stable")[-MOST_LINKS:])]
    flows, turns, is_later = flows[order], turns[order], order >= len(earlier.flows)
    # Joining the two first would hold the values three times over.
    values = (earlier if len(earlier.flows) else later).values.take(order, mode="clip")
    values.put(np.flatnonzero(is_later), later.values.take(order[is_later] - len(earlier.flows)))
    return _Sorted(flows, turns, values)
