"""Hold each batch until the packets after it have had their say on its times and its lengths."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from nettimer_py.capture.clock.honesty import FAULTS, Honesty
from nettimer_py.capture.clock.sorting import TimeOrder
from nettimer_py.capture.lengths import CONTEXT_PACKETS, has_disputes, settle_lengths
from nettimer_py.capture.packets import MISTIMED, PACKET, UNTIMED, Packets, joined
from nettimer_py.capture.tally import Tally


class Vetting:
    """The caller passes the time of its own, in seconds, so that a live source waits briefly."""

    def __init__(self, tally: Tally, patience_s: float = math.inf) -> None:
        self._tally, self._patience_s, self._honesty = tally, patience_s, Honesty()
        self._held: deque[tuple[Packets, bool, float]] = deque()  # with disputes, and its arrival
        self._windows: deque[tuple[int, int]] = deque()  # over the held packets, from the first
        self._count = self._judged = 0

    def add(self, packets: Packets, now_s: float = 0.0) -> Iterator[Packets]:
        """Take a batch in time order, which may be empty."""
        if len(packets):
            self._held.append((packets, self._tally.disputed > 0 and has_disputes(packets), now_s))
            self._count += len(packets)
            self._judge(packets)
        return self._release(now_s - self._patience_s)

    def finish(self) -> Iterator[Packets]:
        return self._release(math.inf)

    def _judge(self, packets: Packets, is_last: bool = False) -> None:
        ended = self._honesty.add(packets, is_last, self._tally.has_breaks)
        self._windows += ended
        self._judged += sum(size for size, _ in ended)

    def _release(self, overdue_s: float) -> Iterator[Packets]:
        while self._held:
            packets, is_disputed, arrived_s = self._held[0]
            size = len(packets)
            if size > self._judged or (is_disputed and self._count - size < CONTEXT_PACKETS):
                if arrived_s > overdue_s:
                    return
                if size > self._judged:
                    self._judge(np.empty(0, PACKET), is_last=True)
            self._held.popleft()
            self._count, self._judged = self._count - size, self._judged - size
            if is_disputed:
                packets = joined(
                    [packets, *(later[:CONTEXT_PACKETS] for later, _, _ in self._held)]
                )
                self._tally.unsized += settle_lengths(packets, size)
            yield self._marked(packets[:size])

    def _marked(self, packets: Packets) -> Packets:
        start, is_copy = 0, False
        while start < len(packets):
            size, fault = self._windows.popleft()
            if (stop := start + size) > len(packets):
                self._windows.appendleft((stop - len(packets), fault))
            if fault:
                packets, is_copy = packets if is_copy else joined([packets]), True
                packets["marks"][start:stop] |= UNTIMED | MISTIMED
                self._tally.mistimed[FAULTS[fault]] += len(packets[start:stop])
            start = stop
        return packets


class Ordering:
    """Time order, and then vetting. Its calls are those of either."""

    def __init__(self, tally: Tally, patience_s: float) -> None:
        self._order, self._vetting = TimeOrder(tally, patience_s), Vetting(tally, patience_s)
        self.clock, self._now_s = self._order.clock, 0.0

    def add(self, packets: Packets, now_s: float) -> Iterator[Packets]:
        self._now_s = now_s
        for ordered in (*self._order.add(packets, now_s), packets[:0]):
            yield from self._vetting.add(ordered, now_s)

    def finish(self) -> Iterator[Packets]:
        for ordered in self._order.finish():
            yield from self._vetting.add(ordered, self._now_s)
        yield from self._vetting.finish()


def vetting_warnings(tally: Tally) -> list[str]:
    lines = [
        f"{tally.name}: its clock is false for {tally.mistimed.total()} of {tally.used} packets: "
        f"{fault}; they are counted, and not timed"
        for fault, _ in tally.mistimed.most_common(1)
    ]
    if tally.unsized:
        lines.append(
            f"{tally.name}: the sizes of {tally.unsized} large sends are unknown, as their IP "
            "length is 0 and their records may be cut; they are counted at the bytes recorded"
        )
    return lines
