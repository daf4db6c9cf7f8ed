"""The packets of one capture that wait for their copies in the other."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import DEPARTURE, PACKET, Packets, joined
from nettimer_py.flows.two_ends.matching import (
    SOURCE_FIELDS,
    TARGET_FIELDS,
    Hashes,
    distinct,
    hashes_and_lots,
)
from nettimer_py.runtime.kernels import kernel

# What a flow's packets become in the merged stream. With a `mark` of 0 they stay as they are.
ROLE = np.dtype([(name, "u8") for name in ("mark", *SOURCE_FIELDS, *TARGET_FIELDS)])
Times = NDArray[np.int64]


@dataclass(frozen=True)
class _Part:
    """A batch, in time order. What is found out about it is kept, since it may wait long."""

    packets: Packets
    hashes: Hashes  # of its flows
    flow: NDArray[np.int32]  # each packet's place among those
    lots: NDArray[np.uint8]
    roles: NDArray[np.void]  # of its flows


class Waiting:
    def __init__(self) -> None:
        self._parts: list[_Part] = []

    def __len__(self) -> int:
        return sum(len(part.packets) for part in self._parts)

    def add(self, packets: Packets) -> None:
        hashes, lots = hashes_and_lots(packets)
        hashes, flow = distinct(hashes)
        self._parts.append(_Part(packets, hashes.copy(), flow, lots, np.zeros(len(hashes), ROLE)))

    def cast(self, roles_of: Callable[[Hashes], NDArray[np.void]], anew: bool) -> None:
        """Ask for the roles of the flows that have none yet, or `anew` of all."""
        for part in self._parts:
            if len(places := np.flatnonzero((part.roles["mark"] == 0) | anew)):
                part.roles.put(places, roles_of(part.hashes[places]))

    def time_at(self, place: int) -> int:
        for part in self._parts:
            if place < len(part.packets):
                break
            place -= len(part.packets)
        return int(part.packets["time_ns"][place])

    def drawn(self, with_role: int, without: int) -> Packets:
        """The packets whose lots are under the one limit or the other."""
        chosen = [np.empty(0, PACKET)]
        for part in self._parts:
            limits = np.where(part.roles["mark"], with_role, without)
            if limits.any():
                places = np.empty(len(part.lots), np.intp)
                count = _draw(part.lots, part.flow, limits, places)
                chosen.append(part.packets.take(places[:count]))
        return joined(chosen)

    def let_go(
        self, until_ns: int, lead_ns: int, offset_ns: int, out: Packets, keys: Times
    ) -> tuple[int, int]:
        """Move the departures up to `until_ns` to `out`, and the others up to `lead_ns` before it.

        They get their roles and lose the offset, and `keys` their order. Returns how many they are,
        and the payload that departed.
        """
        count = departed = 0
        for number, part in enumerate(self._parts):
            if part.packets["time_ns"][0] > until_ns:
                break
            stays = np.empty(len(part.packets), bool)
            times = until_ns, lead_ns, offset_ns
            moved, payload = _move(
                part.packets, part.roles, part.flow, *times, stays, out, keys, count
            )
            count, departed = moved, departed + payload
            if not stays.all():
                rest = part.packets.compress(stays)
                rest_part = replace(
                    part, packets=rest, flow=part.flow[stays], lots=part.lots[stays]
                )
                self._parts[number] = rest_part
        self._parts = [part for part in self._parts if len(part.packets)]
        return count, departed


@kernel
def _draw(
    lots: NDArray[np.uint8],
    flow: NDArray[np.int32],
    limits: NDArray[np.int64],
    places: NDArray[np.intp],
) -> int:
    count = 0
    for place in range(len(lots)):
        places[count] = place
        count += lots[place] < limits[flow[place]]
    return count


@kernel
def _move(
    packets: Packets,
    roles: NDArray[np.void],
    flow: NDArray[np.int32],
    until_ns: int,
    lead_ns: int,
    offset_ns: int,
    stays: NDArray[np.bool_],
    out: Packets,
    keys: Times,
    count: int,
) -> tuple[int, int]:
    departed = 0
    for place in range(len(packets)):
        role = roles[flow[place]]
        key = packets[place].time_ns + (0 if role.mark == DEPARTURE else lead_ns)
        stays[place] = key > until_ns
        if key <= until_ns:
            out[count], keys[count] = packets[place], key
            packet, count = out[count], count + 1
            packet.time_ns -= offset_ns
            if role.mark:
                packet.marks |= role.mark
                packet.src_high, packet.src_low = role.src_high, role.src_low
                packet.dst_high, packet.dst_low = role.dst_high, role.dst_low
                packet.sport, packet.dport = role.sport, role.dport
                departed += packet.payload_bytes if role.mark == DEPARTURE else 0
    return count, departed
