"""Put the two directions of each TCP connection on one clock, where the capture had one for each.

A tap's two ports, or two queues of one card, may stamp by different clocks. The early direction is
shifted as a whole, so its own spacing stays, and so does the round trip. Where that cannot be done
soundly, the connection's packets are left untimed. `leads.py` has the evidence.

Packets are taken in stretches of a fixed count, and each is settled by what is known at the end of
the next one. So the result does not depend on the batches.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nettimer_py.capture.clock.leads import apply_leads, blank_sides, measure_leads
from nettimer_py.capture.clock.sorting import HORIZON_PACKETS
from nettimer_py.capture.clock.steady_time import BEFORE_ALL_NS
from nettimer_py.capture.packets import PACKET, Packets, joined
from nettimer_py.capture.tally import Tally

_STRETCH_PACKETS = 8192
# Two clocks affect a whole capture. Until they show, only some of the later stretches are read.
_FIRST_STRETCHES, _READ_ONE_IN = 16, 16
_HOLD_SHARE = 0.2  # of a live source's patience, which the stages around this one also use
_CLOCKS_DIFFER = (
    "the two directions have different clocks, as when a tap's two ports are merged, and the "
    "offset cannot be taken out"
)


@dataclass
class _Held:
    packets: Packets
    arrived_s: float
    last_ns: int  # before any shift
    settled: int = 0
    is_copy: bool = False


class OneClock:
    """Takes batches in time order, and yields them so. It is called as `TimeOrder` is."""

    def __init__(self, tally: Tally, patience_s: float = math.inf) -> None:
        self._tally, self._patience_s = tally, patience_s
        self._sides = blank_sides()
        self._held: deque[_Held] = deque()
        self._taken = self._settled = 0  # packets
        self._settled_ns = BEFORE_ALL_NS
        self._has_two = False
        self._shifted = np.empty(0, PACKET)  # to beyond the packets that were yielded
        self._shifted_s = 0.0

    def add(self, packets: Packets, now_s: float = 0.0) -> Iterator[Packets]:
        if len(packets):
            self._held.append(_Held(packets, now_s, int(packets["time_ns"][-1])))
        while len(packets):
            stretch, done = divmod(self._taken, _STRETCH_PACKETS)
            part, packets = packets[: _STRETCH_PACKETS - done], packets[_STRETCH_PACKETS - done :]
            if self._has_two or stretch < _FIRST_STRETCHES or stretch % _READ_ONE_IN == 0:
                self._has_two |= measure_leads(part, self._sides, self._settled_ns) > 0
            self._taken += len(part)
            if self._taken % _STRETCH_PACKETS == 0:
                self._settle(self._taken - _STRETCH_PACKETS - self._settled)
        return self._release(now_s - _HOLD_SHARE * self._patience_s, now_s - self._patience_s)

    def finish(self) -> Iterator[Packets]:
        return self._release(math.inf, math.inf)

    def _settle(self, count: int) -> None:
        """Apply what is known to the next so many packets."""
        for held in self._held:
            if count <= 0:
                return
            size = min(count, len(held.packets) - held.settled)
            if not size:
                continue
            self._settled_ns = int(held.packets["time_ns"][held.settled + size - 1])
            if self._has_two:
                if not held.is_copy:
                    held.packets, held.is_copy = joined([held.packets]), True
                part = held.packets[held.settled : held.settled + size]
                has_room = self._patience_s == math.inf and len(self._shifted) < HORIZON_PACKETS
                shift_ns, untimed = apply_leads(part, self._sides, has_room)
                self._tally.direction_shift_ns = max(self._tally.direction_shift_ns, shift_ns)
                if untimed:
                    self._tally.mistimed[_CLOCKS_DIFFER] += untimed
            held.settled += size
            self._settled += size
            count -= size

    def _release(self, overdue_s: float, long_overdue_s: float) -> Iterator[Packets]:
        while self._held:
            held = self._held[0]
            if held.settled < len(held.packets) and held.arrived_s > overdue_s:
                return
            self._settle(len(held.packets) - held.settled)
            self._held.popleft()
            packets = self._in_order(held) if held.is_copy else held.packets
            if len(packets):
                yield packets
        if len(self._shifted) and self._shifted_s <= long_overdue_s:
            packets, self._shifted = self._shifted, self._shifted[:0]
            yield packets

    def _in_order(self, held: _Held) -> Packets:
        """Sort a batch in with the packets shifted before it, and keep those that are not due."""
        packets = joined([self._shifted, held.packets])
        packets = packets.take(np.argsort(packets["time_ns"], kind="stable"))
        due = np.searchsorted(packets["time_ns"], held.last_ns, "right")
        self._shifted, self._shifted_s = packets[due:], held.arrived_s
        return packets[:due]
