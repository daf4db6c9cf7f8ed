"""A map from flows' hashes to values, of bounded size. The least recently set are forgotten."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.two_ends.matching import Hashes
from nettimer_py.flows.two_ends.waiting import ROLE

MOST_MAPPED_FLOWS = 1 << 18
_RECENT_SHARE = 32  # one in so many is kept apart, where adding to them is quick
_SHORT_ROLE = np.dtype([("mark", ROLE["mark"]), ("has_ends", ROLE["has_ends"])])


class _Sorted(NamedTuple):
    flows: Hashes
    turns: NDArray[np.uint32]  # when each was last put
    values: NDArray[Any]

    def columns(self) -> tuple[NDArray[Any], ...]:
        """Under one type: that which mypy infers for the three differs from run to run."""
        return self.flows, self.turns, self.values


class FlowMap:
    def __init__(self, kind: np.dtype[Any], most: int = MOST_MAPPED_FLOWS) -> None:
        self._most = most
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
        self._recent = _merged(
            self._recent, _latest_of_each(_Sorted(flows, turns, values)), self._most
        )
        if len(self._recent.flows) > self._most // _RECENT_SHARE:
            self._older, self._recent = _merged(self._older, self._recent, self._most), self._none


class RoleMap:
    """A map to each flow's ROLE. Addresses are nearly all of a role, and only flows behind a NAT
    have them, so they are kept apart."""

    def __init__(self) -> None:
        self._marks, self._with_ends = FlowMap(_SHORT_ROLE), FlowMap(ROLE)

    def get(self, flows: Hashes) -> NDArray[np.void]:
        marks, roles = self._marks.get(flows), np.zeros(len(flows), ROLE)
        roles["mark"], places = marks["mark"], np.flatnonzero(marks["has_ends"])
        roles.put(places, self._with_ends.get(flows[places]))
        return roles

    def put(self, flows: Hashes, roles: NDArray[np.void]) -> None:
        self._marks.put(flows, roles[["mark", "has_ends"]].astype(_SHORT_ROLE))
        if (has_ends := roles["has_ends"]).any():
            self._with_ends.put(flows[has_ends], roles.compress(has_ends))


def places_in(ordered: Hashes, flows: Hashes) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each flow is among the ordered ones, and whether it is there at all."""
    if not len(ordered):
        return np.zeros(len(flows), np.intp), np.zeros(len(flows), bool)
    places = np.minimum(np.searchsorted(ordered, flows), len(ordered) - 1)
    return places, ordered[places] == flows


def _latest_of_each(given: _Sorted) -> _Sorted:
    flows, from_last = np.unique(given.flows[::-1], return_index=True)
    return _Sorted(flows, given.turns[: len(flows)], given.values.take(-1 - from_last))


def _merged(earlier: _Sorted, later: _Sorted, most: int) -> _Sorted:
    """Nothing as long as `earlier` is sorted, which would take several times its memory."""
    places, is_known = places_in(earlier.flows, later.flows)
    columns = list(zip(earlier.columns(), later.columns(), strict=True))
    for column, newer in columns:
        column.put(places[is_known], newer.compress(is_known))
    before = np.searchsorted(earlier.flows, later.flows[~is_known])
    stays = _newest(np.insert(earlier.turns, before, later.turns[~is_known]), most)
    return _Sorted(*(np.insert(old, before, new[~is_known])[stays] for old, new in columns))


def _newest(turns: NDArray[np.uint32], most: int) -> NDArray[np.bool_] | slice:
    """Those that there is room for."""
    if (excess := len(turns) - most) <= 0:
        return slice(None)
    stays = turns >= (edge := np.partition(turns, excess)[excess])
    stays[np.flatnonzero(turns == edge)[: np.count_nonzero(stays) - most]] = False
    return stays
