"""Where the two directions of each entry are: on a seat in memory, or parked in a file.

They are nine tenths of the flow table, and in a long capture most belong to connections that are
over. Parking changes no result: an entry keeps its slot, and gets a seat for its next packet.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Packets
from nettimer_py.flows.lookup import find, hash_of
from nettimer_py.flows.state import DIRECTION, NOWHERE
from nettimer_py.flows.timing import flight
from nettimer_py.runtime.kernels import kernel
from nettimer_py.runtime.memory import give_back_pages
from nettimer_py.runtime.scratch import ScratchFile

Slots = NDArray[np.int64]
Store = NDArray[np.void]

MOST_SEATED = 1 << 14  # 16 MB; beyond that, only those that are still in use
# The entries themselves stay in memory. So many take as much as a seat, and cost one of the above.
_ENTRIES_A_SEAT, _LEAST_SHARE = 12, 1 / 4
MOST_SEATS = 1 << 16  # 64 MB; an entry on a further seat has it only for one batch of packets
COPIED_AT_ONCE = 1 << 10
# One that had to be fetched back stays until it is silent for so many times as long. So many
# flows that take turns do not go back and forth.
_PATIENCE = 4
_BOTH = np.dtype((np.void, 2 * DIRECTION.itemsize))
_NOTE = np.dtype([("patience_ns", "f4"), ("packets", "u1"), ("has_queues", "?")])


class Copy(NamedTuple):
    """Some entries as a table of their own, and the directions in it that were asked for."""

    entries: Store
    flows: Store
    chosen: NDArray[np.int64]


class Seats:
    def __init__(self, entries: Store, all_counters: Store) -> None:
        self.directions = np.zeros(2 * len(entries), DIRECTION)  # only taken seats take memory
        self.free = np.zeros(len(entries), np.uint32)
        self._entries, self._all_counters, self._counters = entries, all_counters, all_counters[0]
        self._notes = np.zeros(len(entries), _NOTE)
        self._file = ScratchFile(_BOTH)
        self._most = MOST_SEATED

    def close(self) -> None:
        self._file.close()

    def copies(self, directions: NDArray[np.int64]) -> Iterator[Copy]:
        """A few at a time, and at least one. An entry's two directions should be neighbours."""
        for start in range(0, max(len(directions), 1), COPIED_AT_ONCE):
            part = directions[start : start + COPIED_AT_ONCE]
            is_first = np.diff(part >> 1, prepend=-1) != 0
            slots = part[is_first] >> 1
            chosen = 2 * (np.cumsum(is_first) - 1) + (part & 1)
            yield Copy(self._entries.take(slots), self._read(slots).view(DIRECTION), chosen)

    def packets(self, slots: Slots) -> NDArray[np.uint8]:
        """Of both directions together, up to 255."""
        counts, seats = self._notes["packets"][slots], self._entries["seat"][slots]
        both = self.directions["packets"].reshape(-1, 2)
        counts[seats != NOWHERE] = _few(both[seats[seats != NOWHERE]])
        return counts

    def park_idle(self) -> None:
        """When too many are seated, the longest silent make room. If that is not enough, the same
        ones always stay, since flows that take turns would otherwise all go back and forth."""
        if self._seated() > self._most:
            self._park_silent()
        if self._seated() > MOST_SEATS:
            seats = self._entries["seat"][: self._counters["slots_touched"]]
            slots = np.flatnonzero((seats >= MOST_SEATS) & (seats != NOWHERE))
            all(map(self._park, _in_parts(slots)))

    def _park_silent(self) -> None:
        entries = self._entries[: self._counters["slots_touched"]]
        slots = np.flatnonzero(entries["in_use"] & (entries["seat"] != NOWHERE))
        is_due = self._silent_ns(slots) >= self._notes["patience_ns"][slots]
        slots = slots[is_due | entries["replaced"][slots]]
        order = np.argsort(entries["last_ns"][slots], kind="stable")
        allowed = max(MOST_SEATED - len(entries) // _ENTRIES_A_SEAT, MOST_SEATED * _LEAST_SHARE)
        slots = slots[order[: self._seated() - (half := int(allowed) // 2)]]
        is_stored = all(map(self._park, _in_parts(np.sort(slots))))
        self._most = self._seated() + (half if is_stored else self._seated())
        if self._counters["seats_touched"] > self._most + half // 2:
            self._close_ranks()

    def _close_ranks(self) -> None:
        """Move the seated to the first seats, and give back those that will not be needed soon."""
        entries, count = self._entries[: self._counters["slots_touched"]], self._seated()
        slots = np.flatnonzero((entries["seat"] >= count) & (entries["seat"] != NOWHERE))
        free, both = self.free[: self._counters["seats_free"]], self.directions.view(_BOTH)
        for part, seats in zip(_in_parts(slots), _in_parts(free[free < count]), strict=True):
            both.put(seats, both.take(entries["seat"][part]))
            entries["seat"][part] = seats
        give_back_pages(both[self._most :])
        self._counters["seats_touched"], self._counters["seats_free"] = count, 0

    def has_parked(self) -> bool:
        return bool(self._counters["slots_touched"] - self._counters["slots_free"] > self._seated())

    def fetch_for(self, packets: Packets, index: NDArray[np.uint32]) -> None:
        """Seat every entry that these packets belong to."""
        found = np.empty(2 * len(packets), np.int64)
        if count := _find_parked(packets, index, self._entries, self._all_counters, found):
            slots = np.unique(found[:count])
            self._notes["patience_ns"][slots] = _PATIENCE * (self._silent_ns(slots) + 1)
            for part in _in_parts(slots):
                self._seat(part)

    def release(self, slots: Slots, pool: Store, hears_newest: bool = False) -> None:
        """Give the entries' queues back to the pool, as `flight.release` does."""
        is_parked = self._entries["seat"][slots] == NOWHERE
        self._release_seated(slots[~is_parked], pool, hears_newest)
        for part in _in_parts(slots[is_parked & self._notes["has_queues"][slots]]):
            self._seat(part)
            self._release_seated(part, pool, hears_newest)
            self._park(part)

    def forget(self, slots: Slots, pool: Store) -> None:
        """Of entries that retire."""
        is_parked = self._entries["seat"][slots] == NOWHERE
        self._release_seated(slots[~is_parked], pool, False)
        self._vacate(slots[~is_parked])
        for part in _in_parts(slots[is_parked & self._notes["has_queues"][slots]]):
            flows = self._file.read(part).view(DIRECTION)
            flight.release(np.arange(len(flows)), flows, pool, self._all_counters, False)
        self._notes["patience_ns"][slots] = 0

    def _release_seated(self, slots: Slots, pool: Store, hears_newest: bool) -> None:
        places = directions_of(self._entries["seat"][slots].astype(np.int64))
        flight.release(places, self.directions, pool, self._all_counters, hears_newest)

    def _seated(self) -> int:
        return int(self._counters["seats_touched"] - self._counters["seats_free"])

    def _silent_ns(self, slots: Slots) -> NDArray[np.float64]:
        return (self._counters["now_ns"] - self._entries["last_ns"][slots]).astype(float)

    def _read(self, slots: Slots) -> Store:
        seats = self._entries["seat"][slots]
        is_parked = seats == NOWHERE
        both = self.directions.view(_BOTH).take(np.where(is_parked, 0, seats))
        both[is_parked] = self._file.read(slots[is_parked])
        return both

    def _park(self, slots: Slots) -> bool:
        """Where no file can be written, they stay."""
        if not self._file.write(slots, both := self._read(slots)):
            return False
        flows = both.view(DIRECTION)
        has_queue = (flows["oldest"] != NOWHERE) | (flows["unheard"] > 0)
        self._notes["has_queues"][slots] = has_queue[::2] | has_queue[1::2]
        self._notes["packets"][slots] = _few(flows["packets"].reshape(-1, 2))
        self._vacate(slots)
        return True

    def _vacate(self, slots: Slots) -> None:
        free = int(self._counters["seats_free"])
        self.free[free : free + len(slots)] = self._entries["seat"][slots[::-1]]
        self._counters["seats_free"] += len(slots)
        self._entries["seat"][slots] = NOWHERE

    def _seat(self, slots: Slots) -> None:
        free, touched = int(self._counters["seats_free"]), int(self._counters["seats_touched"])
        reused = self.free[max(free - len(slots), 0) : free]
        seats = np.concatenate([reused, touched + np.arange(len(slots) - len(reused))])
        self.directions.view(_BOTH).put(seats, self._file.read(slots))
        self._entries["seat"][slots] = seats
        self._counters["seats_free"] -= len(reused)
        self._counters["seats_touched"] += len(slots) - len(reused)


def directions_of(slots: Slots) -> NDArray[np.int64]:
    return (2 * slots[:, None] + np.arange(2)).ravel()


def _few(packets: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.minimum(packets[:, 0] + packets[:, 1], 255)


def _in_parts(slots: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (slots[at : at + COPIED_AT_ONCE] for at in range(0, len(slots), COPIED_AT_ONCE))


@kernel
def _find_parked(
    packets: Packets, index: NDArray[np.uint32], entries: Store, all_counters: Store, found: Slots
) -> int:
    count, counters = 0, all_counters[0]
    for place in range(len(packets)):
        for kind in range(1 + counters.by_hosts):
            packet, hosts = packets[place], kind == 1
            own, _ = find(packet, hosts, hash_of(packet, hosts, counters), index, entries)
            if own != NOWHERE and entries[own >> 1].seat == NOWHERE:
                found[count], count = own >> 1, count + 1
    return count
