"""Run the state machine beside the flow table, and keep the events that it finds."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Packets
from nettimer_py.flows.samples import Rows
from nettimer_py.flows.stalls import machine, records
from nettimer_py.flows.stalls.records import EVENT, Events
from nettimer_py.flows.state import NEVER, Directions, Slots

KEPT_EVENTS = 1000  # the longest, where not all are asked for
_LOGGED_STALLS = 4096  # between two calls of a kernel
_STALL_KINDS = [records.HANDSHAKE_RETRY, records.CLOSED_WINDOW, records.TIMEOUT, records.BLACK_HOLE]


class StallWatch:
    """`entries` are the connection table's. Set `keeps_all` for more than the longest events."""

    def __init__(self, entries: NDArray[np.void]) -> None:
        self.keeps_all = False
        self._entries = entries
        self._talks = np.zeros(len(entries) + 1, records.CONVERSATION)
        self._sides = np.zeros(2 * len(entries) + 1, records.SPEAKER)
        self._log = records.StallLog(
            np.zeros(_LOGGED_STALLS, records.STALL),
            np.zeros(_LOGGED_STALLS, np.int64),
            np.zeros(1, records.LOG_STATE),
        )
        self._log.state["break_ns"] = NEVER
        self._found = [np.empty(0, EVENT)]

    def follow(self, packets: Packets, trail: NDArray[np.void]) -> None:
        """Take the packets that `track` has just taken, before any entry is removed."""
        stores = self._entries, self._talks, self._sides, self._log
        while len(packets):
            taken = machine.follow(packets, trail, *stores)
            packets, trail = packets[taken:], trail[taken:]
            self._empty_log()

    def finish(self, slots: Slots) -> None:
        slots = slots[self._are_followed(slots)]
        while len(slots):
            slots = slots[machine.finish(slots, self._talks, self._sides, self._log) :]
            self._empty_log()

    def events(self) -> Events:
        """Of the connections that have ended, in no particular order."""
        events = np.concatenate(self._found)
        return events if self.keeps_all else events[longest(events, KEPT_EVENTS)]

    def account(self, rows: Rows, directions: Directions) -> None:
        """Give each row its connection's time. `directions` has one for each row."""
        slots, talks = directions >> 1, self._talks
        is_followed = self._are_followed(slots)
        rows["connection_ns"] = NEVER
        places, slots = np.flatnonzero(is_followed), slots[is_followed]
        spent_ns = talks["spent_ns"][slots]
        is_victim = talks["black_hole_side"][slots] == directions[places] & 1
        for name, values_ns in {
            "connection_ns": talks["last_ns"][slots] - talks["first_ns"][slots],
            "setup_ns": spent_ns[:, records.SETUP],
            "server_wait_ns": spent_ns[:, records.SERVER_WAIT],
            "client_idle_ns": spent_ns[:, records.CLIENT_IDLE] + spent_ns[:, records.LINGERING],
            "stalls_ns": spent_ns[:, _STALL_KINDS].sum(axis=1),
            "timeouts_ns": spent_ns[:, records.TIMEOUT] + spent_ns[:, records.BLACK_HOLE],
            "black_hole_end_ns": talks["black_hole_end_ns"][slots],
            "black_hole_ns": spent_ns[:, records.BLACK_HOLE] * is_victim,
        }.items():
            rows[name][places] = values_ns

    def _are_followed(self, slots: Slots) -> NDArray[np.bool_]:
        followed: NDArray[np.bool_]
        followed = self._talks["opened"][slots] == self._entries["serial"][slots] + 1
        return followed

    def _empty_log(self) -> None:
        if not (count := int(self._log.state["count"][0])):
            return
        self._log.state["count"] = 0
        slots, events = self._log.slots[:count], np.zeros(count, EVENT)
        entries = self._entries[slots]
        events["stall"] = self._log.stalls[:count]
        is_back = events["stall"]["side"] == 1
        events["row"] = 2 * entries["serial"] + is_back
        events["protocol"] = entries["protocol"]
        events["two_ended"] = self._talks["two_ended"][slots]
        events["opened_ns"] = self._talks["first_ns"][slots]
        events["has_syn"] = self._sides["has_syn"][2 * slots]
        for near, far in (("src_high", "dst_high"), ("src_low", "dst_low"), ("sport", "dport")):
            events[near] = np.where(is_back, entries[far], entries[near])
            events[far] = np.where(is_back, entries[near], entries[far])
        self._found.append(events)
        if not self.keeps_all and sum(map(len, self._found)) > 2 * KEPT_EVENTS:
            self._found = [self.events()]


def longest(events: Events, most: int) -> NDArray[np.intp]:
    """Their places. Of equal ones, the earliest are kept."""
    stalls = events["stall"]
    keys = events["row"], stalls["start_ns"], stalls["start_ns"] - stalls["end_ns"]
    return np.lexsort(keys)[:most]
