"""Take the steps out of a capture's clock, so that everything later sees time go on.

After a step, packets get steady time: the capture's own plus a shift, which puts the first of
them a short pause after all earlier ones. `own_times` turns steady time back for the user.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.clock import jump_causes
from nettimer_py.capture.clock.jump_causes import CONTEXT_PACKETS, Jump
from nettimer_py.capture.packets import AFTER_BREAK, REWOUND, UNTIMED, Packets, joined
from nettimer_py.capture.tally import Tally

MOST_CLOCK_STEPS = 100_000  # a clock that steps more often measures nothing: the rest is not timed
_MAX_SHIFT_NS = 1 << 61  # 73 years; keeps steady time within int64
_RARELY_NS = 60_000_000_000  # clocks are set less often than this; blocks of records come faster
BEFORE_ALL_NS = -(1 << 63)


class Batch(NamedTuple):
    packets: Packets
    in_order: bool  # known to be, within itself; otherwise they are a copy, which may be changed
    arrived_s: float


class SteadyClock:
    """Holds a batch back only if it has a jump, and until the packets that explain it have come."""

    def __init__(self, tally: Tally, most_steps: int) -> None:
        self._tally, self._most_steps = tally, most_steps
        self._waiting: deque[Batch] = deque()
        self._waiting_packets = 0
        self._before: deque[Packets] = deque()  # the latest to have left, with their own times
        self._before_packets = 0
        self._previous_ns: int | None = None  # own time
        self._highest_ns = self._barred_ns = self._unclear_ns = BEFORE_ALL_NS  # steady time
        self._from_ns, self._shifts_ns = [BEFORE_ALL_NS], [0]
        self._given_up = False
        self.was_smooth = True  # so far: every packet had a time, and none was a jump

    def add(self, packets: Packets, now_s: float) -> None:
        times_ns = packets["time_ns"]
        previous_ns = int(times_ns[0]) if self._previous_ns is None else self._previous_ns
        smooth = jump_causes.is_smooth(packets, previous_ns)
        if not smooth:
            self.was_smooth = False
            packets = _with_blanks_filled(packets, previous_ns)
        self._previous_ns = int(packets["time_ns"][-1])
        self._waiting.append(Batch(packets, smooth, now_s))
        self._waiting_packets += len(packets)

    def release(self, overdue_s: float) -> Iterator[Batch]:
        """Yield the batches whose jumps can be classified, and any that arrived by `overdue_s`."""
        while self._waiting:
            packets, smooth, arrived_s = self._waiting[0]
            following = self._waiting_packets - len(packets)
            if not smooth and following < CONTEXT_PACKETS and arrived_s > overdue_s:
                return
            self._waiting.popleft()
            self._waiting_packets = following
            pieces = [self._shifted(packets, True)] if smooth else self._cut_at_jumps(packets)
            self._remember(packets)
            yield from (Batch(piece, smooth, arrived_s) for piece in pieces if len(piece))

    def own_times(self, steady_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        """What the capture's clock read at these instants."""
        if len(self._shifts_ns) == 1:
            return steady_ns
        stretch = np.searchsorted(self._from_ns, steady_ns, "right") - 1
        return steady_ns - np.array(self._shifts_ns)[stretch]

    def _remember(self, packets: Packets) -> None:
        self._before.append(packets[-CONTEXT_PACKETS:])
        self._before_packets += len(self._before[-1])
        while self._before_packets - len(self._before[0]) >= CONTEXT_PACKETS:
            self._before_packets -= len(self._before.popleft())

    def _cut_at_jumps(self, packets: Packets) -> list[Packets]:
        after = (batch.packets[:CONTEXT_PACKETS] for batch in self._waiting)
        around = joined([*self._before, packets, *after])
        start, stop = self._before_packets, self._before_packets + len(packets)
        pieces = []
        for place, jump in list(jump_causes.find_jumps(around, start, stop)):
            pieces.append(self._shifted(around[start:place], False))
            self._follow(jump, around, place)
            start = place
        return [*pieces, self._shifted(around[start:stop], False)]

    def _follow(self, jump: Jump, around: Packets, place: int) -> None:
        """Act on the jump at `place`: shift later times, or leave the packets behind it untimed."""
        if jump is Jump.GLITCH:
            self._barred_ns = self._highest_ns
            return
        if jump is Jump.UNCLEAR:
            again = self._highest_ns - self._unclear_ns < _RARELY_NS
            self._unclear_ns = self._highest_ns
            if again:  # neither sorting nor shifting is safe
                self._barred_ns = self._highest_ns
                return
        previous_ns, own_ns = around["time_ns"][place - 1 : place + 1].tolist()
        steady_ns = self._highest_ns + jump_causes.pause_ns(around, place)
        self._given_up |= self._tally.clock_steps == self._most_steps
        self._given_up |= max(abs(steady_ns - own_ns), abs(steady_ns) // 4) >= _MAX_SHIFT_NS
        if self._given_up:
            return
        self._shifts_ns.append(steady_ns - own_ns)  # first, as another thread may be asking
        self._from_ns.append(self._highest_ns + 1)
        around["marks"][place] |= AFTER_BREAK | (REWOUND if jump is Jump.REWIND else 0)
        self._tally.has_breaks = True
        self._tally.clock_steps += 1
        self._tally.rewinds += jump is Jump.REWIND
        if self._tally.first_step is None:
            self._tally.first_step = int(around["frame"][place]), own_ns - previous_ns

    def _shifted(self, packets: Packets, in_order: bool) -> Packets:
        if not len(packets):
            return packets
        shift_ns = self._shifts_ns[-1]
        earliest_ns = int(packets["time_ns"][0] if in_order else packets["time_ns"].min())
        if shift_ns or self._given_up or earliest_ns < self._barred_ns:
            packets = joined([packets])
            packets["time_ns"] += shift_ns
            barred = packets["time_ns"] < self._barred_ns
            packets["time_ns"][barred] = self._barred_ns  # keeps them from being sorted back
            leave_untimed(packets, barred | self._given_up, self._tally)
        latest_ns = packets["time_ns"][-1] if in_order else packets["time_ns"].max()
        self._highest_ns = max(self._highest_ns, int(latest_ns))
        return packets


def leave_untimed(packets: Packets, chosen: NDArray[np.bool_], tally: Tally) -> None:
    """Mark and count packets whose place in time cannot be restored."""
    tally.too_late += int(np.count_nonzero(packets["marks"][chosen] & UNTIMED == 0))
    packets["marks"][chosen] |= UNTIMED


def _with_blanks_filled(packets: Packets, previous_ns: int) -> Packets:
    """Records that have no time at all take that of the one before them, and so make no jump."""
    blank = packets["time_ns"] == 0
    if blank.any() and (blank := blank & (packets["marks"] & UNTIMED != 0)).any():
        packets = joined([packets])
        source = np.maximum.accumulate(np.where(blank, -1, np.arange(len(packets))))
        packets["time_ns"] = np.append(packets["time_ns"], previous_ns)[source]
    return packets
