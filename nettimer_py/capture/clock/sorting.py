"""Put one capture's packets in the order of a clock that never goes back.

A packet is too late if it is more than HORIZON_NS behind the latest time so far, or behind the
latest time of HORIZON_PACKETS ago. It then stays where it is in the file, untimed. Neither rule
knows of batches, so the result does not depend on them. Batches in order pass without a copy.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.clock.jump_causes import HORIZON_NS
from nettimer_py.capture.clock.steady_time import (
    BEFORE_ALL_NS,
    MOST_CLOCK_STEPS,
    Batch,
    SteadyClock,
    leave_untimed,
)
from nettimer_py.capture.packets import Packets, joined
from nettimer_py.capture.tally import Tally

HORIZON_PACKETS = 1 << 17  # 13 MB; a capture buffer of the usual 2 MB holds far fewer
_PIECE = HORIZON_PACKETS // 4  # of sorted packets: one that stays behind keeps little memory alive


class TimeOrder:
    """Sorts packets by time, holding them for as long as an earlier one may still come.

    No batch is held longer than `patience_s`, so that a live source is not delayed. The caller
    passes the current time, in seconds.
    """

    def __init__(
        self,
        tally: Tally,
        patience_s: float = math.inf,
        horizon_packets: int = HORIZON_PACKETS,
        most_steps: int = MOST_CLOCK_STEPS,
    ) -> None:
        self.clock = SteadyClock(tally, most_steps)
        self._horizon_packets = horizon_packets
        self._tally, self._patience_s = tally, patience_s
        self._held: deque[Packets] = deque()  # in order, within and among themselves
        # The latest time so far at each recent packet, and when its batch arrived.
        self._highs: deque[tuple[NDArray[np.int64], float]] = deque()
        self._highs_count = 0
        self._highest_ns = self._floor_ns = BEFORE_ALL_NS  # nothing can get in below the floor

    def add(self, packets: Packets, now_s: float = 0.0) -> Iterator[Packets]:
        """Take a batch, which may be empty, and yield what need not be held any longer."""
        if len(packets):
            self.clock.add(packets, now_s)
        return self._release(now_s - self._patience_s)

    def finish(self) -> Iterator[Packets]:
        return self._release(math.inf)

    def _release(self, overdue_s: float) -> Iterator[Packets]:
        for batch in self.clock.release(overdue_s):
            self._take(batch)
        hurried = False
        while self._highs and self._highs[0][1] <= overdue_s:
            self._forget(len(self._highs[0][0]))
            hurried = True
        held = self._held
        while held and held[0]["time_ns"][-1] <= self._floor_ns:
            yield held.popleft()
        if hurried and held and held[0]["time_ns"][0] <= self._floor_ns:
            due = np.searchsorted(held[0]["time_ns"], self._floor_ns, "right")
            ready, held[0] = held[0][:due], held[0][due:]
            yield ready

    def _take(self, batch: Batch) -> None:
        packets, times_ns = batch.packets, batch.packets["time_ns"]
        in_order = batch.in_order and times_ns[0] >= self._highest_ns
        highs_ns = times_ns
        if not in_order:
            times_ns = times_ns.copy()
            highs_ns = np.maximum(np.maximum.accumulate(times_ns), self._highest_ns)
        self._highest_ns = int(highs_ns[-1])
        self._highs.append((highs_ns, batch.arrived_s))
        self._highs_count += len(packets)
        floor_ns = self._floor_ns
        forgotten = self._forget(self._highs_count - self._horizon_packets)
        self._floor_ns = max(self._floor_ns, self._highest_ns - HORIZON_NS)
        if in_order:
            self._held.append(packets)
            return
        floors_ns = np.maximum(highs_ns - HORIZON_NS, floor_ns)
        if forgotten:
            old_ns = np.concatenate(forgotten)
            floors_ns[-len(old_ns) :] = np.maximum(floors_ns[-len(old_ns) :], old_ns)
        late = times_ns < floors_ns
        self._tally.reordered += int(np.count_nonzero((times_ns < highs_ns) & ~late))
        if late.any():
            packets = joined([packets])
            leave_untimed(packets, late, self._tally)
            packets["time_ns"][late] = times_ns[late] = highs_ns[late]
        self._merge(packets, times_ns)

    def _forget(self, count: int) -> list[NDArray[np.int64]]:
        """Raise the floor past the oldest so many packets, and return their highs."""
        forgotten = []
        while count > 0:
            highs_ns, arrived_s = self._highs.popleft()
            if len(highs_ns) > count:
                self._highs.appendleft((highs_ns[count:], arrived_s))
            forgotten.append(highs_ns[:count])
            self._floor_ns = max(self._floor_ns, int(forgotten[-1][-1]))
            self._highs_count -= len(forgotten[-1])
            count -= len(highs_ns)
        return forgotten

    def _merge(self, packets: Packets, times_ns: NDArray[np.int64]) -> None:
        """Sort a batch where it lies, as few packets move; then in with those that it overlaps."""
        order = np.argsort(times_ns, kind="stable")
        if len(moved := np.flatnonzero(order != np.arange(len(order)))):
            packets.put(moved, packets.take(order[moved]))
        times_ns = times_ns[order]
        early = np.searchsorted(times_ns, self._held[-1]["time_ns"][-1]) if self._held else 0
        if early:
            self._insert(packets[:early], times_ns[0])
        if early < len(packets):
            self._held.append(packets[early:])

    def _insert(self, packets: Packets, earliest_ns: int) -> None:
        held, parts = self._held, [packets]
        while held and held[-1]["time_ns"][-1] > earliest_ns:
            last = held.pop()
            clear = np.searchsorted(last["time_ns"], earliest_ns, "right")
            parts.append(last[clear:])
            if clear:
                held.append(last[:clear])
        packets = joined(parts[::-1])
        order = np.argsort(packets["time_ns"], kind="stable")
        held.extend(packets.take(order[at : at + _PIECE]) for at in range(0, len(order), _PIECE))


def time_warnings(tally: Tally) -> list[str]:
    """Return the warnings about clock steps, and about disorder that could not be repaired."""
    name, lines = tally.name, []
    if tally.first_step:
        frame, step_ns = tally.first_step
        line = f"{name}: the clock steps {'back' if step_ns < 0 else 'forward'} by about "
        line += f"{abs(step_ns) / 1e9:.6g} s at frame {frame}"
        if tally.clock_steps > 1:
            line += f", the first of {tally.clock_steps} steps"
        line += "; no pair is timed across a step"
        if tally.rewinds:
            line += (
                "; the traffic goes back too, as in files joined in the wrong order, so a flow "
                "may have a row for each part (reordercap sorts such a file)"
            )
        lines.append(line)
    if tally.too_late:
        lines.append(
            f"{name}: too far out of time order, or wrongly stamped: {tally.too_late} of its "
            "packets; they are counted, and not timed"
        )
    return lines
