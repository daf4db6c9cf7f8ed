"""The flow table: packets go in; blocks of samples and finished rows come out.

Every store has a fixed size. When one is full, `track` stops at that very packet and room is
made here, so the result never depends on how the packets were split into batches. A row always
comes out after all of its blocks.
"""

import secrets
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import TCP, Packets, joined
from nettimer_py.flows import describe, foresight, log, sharing, state, track
from nettimer_py.flows.budget import Budget
from nettimer_py.flows.leaving import in_parts, least_needed
from nettimer_py.flows.lines.pairs import LinePairs
from nettimer_py.flows.lookup import rebuild_index
from nettimer_py.flows.samples import ADJACENT, PAIR, SAMPLE, Blocks, Rows
from nettimer_py.flows.seats import Seats, Slots, directions_of
from nettimer_py.flows.state import NEVER, NONE, NOWHERE
from nettimer_py.flows.timing.duplicates import RECENT_PLACES
from nettimer_py.runtime.memory import claim_ahead, give_back_memory

LOG_SAMPLES = 576 * 1024  # 42 MB
FLIGHT_PACKETS = 1 << 20  # over a second of full-sized packets at 10 Gb/s
# So many samples, beyond a few for each flow, show a capture that will likely fill the log.
_MANY_SAMPLES, _FEW_SAMPLES = 20_000, 2
_IDENTITY = "src_high src_low dst_high dst_low start_ns sport dport protocol".split()
_FINAL_ACKS_NS = 2_000_000_000  # a closed connection is kept this long for its last packets
_LANDED_NS = 10_000_000_000  # no queue holds a packet this long


class FlowTable:
    """Many rows that end together come in parts. With `spills`, idle entries go to a file."""

    def __init__(
        self,
        *,
        by_hosts: bool,
        max_flows: int,
        spills: bool = True,
        log_samples: int = LOG_SAMPLES,
        flight_packets: int = FLIGHT_PACKETS,
    ) -> None:
        slots = max_flows + 2  # `track` wants room for a connection and its pair of hosts
        self.evicted = 0  # open flows that had to make room
        self.line_pairs: LinePairs | None = None  # set it to have the hosts' pairs counted
        self.watched: Rows | None = None  # set it where only these flows' blocks are needed
        self._peeked_ns = self._idle_ns = NEVER
        self._index = np.full(1 << (4 * slots).bit_length(), NOWHERE, np.uint32)
        self._entries = np.zeros(slots, state.ENTRY)
        self._guesses = np.zeros(foresight.RING, foresight.GUESS)
        self._blank = state.blank_direction()
        self._free = np.zeros(slots, np.uint32)
        self._blocks = np.zeros(slots, np.uint32)  # how many each entry has had
        self._recent = np.zeros(RECENT_PLACES, state.RECENT)
        self._pool = np.zeros(flight_packets, state.FLIGHT)
        self._log = np.zeros(log_samples, SAMPLE)
        self._is_log_claimed = False
        self._owners = np.zeros(log_samples, np.uint32)
        self._sorted: log.Sorted | None = None  # while it holds
        self._all_counters = np.zeros(1, state.COUNTERS)
        self._counters = self._all_counters[0]
        self._counters["seed"] = secrets.randbits(62)
        self._counters["flight_free"] = NOWHERE
        self._counters["break_ns"] = self._counters["now_ns"] = NEVER + 1
        self._counters["by_hosts"] = by_hosts
        self.budget = Budget(self._counters)
        self._seats, self._spills = Seats(self._entries, self._all_counters), spills

    @property
    def duplicates(self) -> int:
        return int(self._counters["duplicates"])

    def add(self, packets: Packets) -> Iterator[Blocks | Rows]:
        logged, slots = self._counters["logged"], self._counters["slots_touched"]
        if not self._is_log_claimed and logged > _MANY_SAMPLES + _FEW_SAMPLES * slots:
            self._is_log_claimed = True
            claim_ahead(self._log)
        # At the start too, so that it is compiled with the rest, before the stores have filled.
        if not slots or (self._counters["by_hosts"] and self._seats.has_parked()):
            self._seats.fetch_for(packets, self._index)
        while len(packets):
            taken, reason = track.track(
                packets,
                self._index,
                self._guesses,
                self._entries,
                self._seats.directions,
                self._blank,
                self._free,
                self._seats.free,
                self._recent,
                self._pool,
                self._log,
                self._owners,
                self._all_counters,
            )
            packets, self._sorted = packets[taken:], None
            if reason == track.TABLE_FULL:
                yield from self._make_room()
            elif reason == track.PARKED:
                self._seats.fetch_for(packets, self._index)
            elif reason == track.FLOWS_END:
                yield from self.finish()
            elif reason == track.LOG_FULL:
                self._release_idle()
                yield from self._drain(np.zeros(len(self._touched()), bool), make_room=True)
            elif reason == track.FLIGHTS_FULL:  # costs each flow the sent times of one window
                self._seats.release(np.flatnonzero(self._touched()["in_use"]), self._pool)
        if self._spills:
            self._seats.park_idle()

    def finish(self) -> Iterator[Blocks | Rows]:
        yield from self._retire(self._touched()["in_use"].copy())

    def close(self) -> Iterator[Blocks | Rows]:
        """Finish for good. The stores are let go as early as can be, to make room for results."""
        leaving = self._touched()["in_use"].copy()
        del self._pool
        give_back_memory()
        batches = self._cut(self._leaving_samples(leaving))
        del self._log, self._owners, self._sorted
        yield from batches
        del batches
        *parts, last = self._parts(np.flatnonzero(leaving))
        yield from map(self._rows, parts)
        rows = self._rows(last)
        self._seats.close()
        del self._entries, self._seats
        yield rows

    def expire(self, idle_ns: int, silent_ns: int = 0) -> Iterator[Blocks | Rows]:
        """End the flows that have closed, or been idle this long. `silent_ns` have passed since
        the latest packet."""
        entries = self._touched()
        idle = entries["last_ns"] < self._counters["now_ns"] + silent_ns - idle_ns
        leaving = self._ended(silent_ns) | (entries["in_use"] & idle)
        if leaving.any():
            yield from self._retire(leaving)

    def peek(self, most_samples: int, least_samples: int) -> tuple[Rows, Iterator[Blocks]]:
        """The rows that have new samples since the last look, and their latest samples. Take all
        of those before the table is used again."""
        logged = self._logged()
        directions, counts = logged.directions, logged.counts
        chosen = np.flatnonzero(counts >= least_samples)
        chosen = chosen[self._entries["last_ns"][directions[chosen] >> 1] > self._peeked_ns]
        chosen = chosen[self._told(describe.progress_ns, directions[chosen]) > self._peeked_ns]
        self._peeked_ns = int(self._counters["now_ns"])
        chosen = chosen[np.argsort(describe.row_numbers(self._entries, directions[chosen]))]
        take = np.minimum(counts[chosen], most_samples)
        blocks = self._batches(chosen, counts[chosen] - take, take)
        return self._told(describe.rows, directions[chosen]), blocks

    def number_of(self, row: np.void) -> int:
        """The number here of an open flow that another table gave as this row; or NONE."""
        rows = self._rows(np.flatnonzero(self._may_be(row)))
        return int(next(iter(rows["row"][rows[_IDENTITY] == row[_IDENTITY]]), NONE))

    def claim_memory(self) -> None:
        """Touch the stores that a long run fills, so that its memory does not grow with them. The
        pool is seldom full."""
        for store in (self._entries, self._seats.directions, self._free, self._log):
            store.view(np.uint8).fill(0)
        self._is_log_claimed = True

    def _touched(self) -> NDArray[np.void]:
        return self._entries[: self._counters["slots_touched"]]

    def _may_be(self, row: np.void) -> NDArray[np.bool_]:
        """Of each entry: whether it is in use, and has this row's ports and one of its hosts."""
        entries = self._touched()
        is_near = (entries["src_low"] == row["src_low"]) | (entries["src_low"] == row["dst_low"])
        is_near &= (entries["sport"] == row["sport"]) | (entries["sport"] == row["dport"])
        is_near &= entries["sport"] ^ entries["dport"] == row["sport"] ^ row["dport"]
        return is_near & entries["in_use"]

    def _ended(self, silent_ns: int = 0) -> NDArray[np.bool_]:
        entries = self._touched()
        quiet = entries["last_ns"] < self._counters["now_ns"] + silent_ns - _FINAL_ACKS_NS
        return entries["in_use"] & (entries["replaced"] | (entries["closed"] & quiet))

    def _make_room(self) -> Iterator[Blocks | Rows]:
        entries, ended = self._touched(), self._ended()
        evicted = least_needed(entries, ended, self._seats.packets)
        shown = entries["is_hosts"][evicted] == self._counters["by_hosts"]
        self.evicted += int(np.count_nonzero(shown & ~entries["closed"][evicted]))
        ended[evicted] = True
        return self._retire(ended)

    def _retire(self, leaving: NDArray[np.bool_]) -> Iterator[Blocks | Rows]:
        yield from self._drain(leaving)
        slots = np.flatnonzero(leaving)
        yield from map(self._rows, self._parts(slots))
        self._seats.forget(slots, self._pool)
        self._entries["in_use"][slots], self._blocks[slots] = False, 0
        free = int(self._counters["slots_free"])
        self._free[free : free + len(slots)] = slots
        self._counters["slots_free"] += len(slots)
        self._index.fill(NOWHERE)
        rebuild_index(self._index, self._touched(), self._all_counters)

    def _parts(self, slots: Slots) -> list[Slots]:
        return in_parts(self._entries, slots, self._blocks[slots])

    def _release_idle(self) -> None:
        """After a long silence nothing is in flight, and the sender has heard the last ACK."""
        since_ns, self._idle_ns = self._idle_ns, int(self._counters["now_ns"]) - _LANDED_NS
        last_ns = self._touched()["last_ns"]
        fell_idle = self._touched()["in_use"] & (last_ns >= since_ns) & (last_ns < self._idle_ns)
        self._seats.release(np.flatnonzero(fell_idle), self._pool, hears_newest=True)

    def _logged(self) -> log.Sorted:
        """With the new samples timed across flows."""
        if self._sorted:
            return self._sorted
        count, first_new = int(self._counters["logged"]), int(self._counters["pooled"])
        self._sorted = log.sort(self._log[:count], self._owners[:count], 2 * len(self._touched()))
        samples, ranks, order, directions, counts = self._sorted
        if first_new < count:
            sources, targets = describe.hosts(self._entries, directions)
            if self.line_pairs:
                active = np.flatnonzero(order[np.cumsum(counts) - 1] >= first_new)
                ends = np.stack([targets[active], sources[active]], axis=1)
                near = self._told(describe.near_ends, directions[active])
                self.line_pairs.add(samples[first_new:], ranks[first_new:], active, ends, near)
            links = sharing.links_of(samples, order, counts, sources, targets)
            sharing.time_across_flows(samples, ranks, first_new, links)
            self._counters["pooled"] = count
        return self._sorted

    def _drain(self, leaving: NDArray[np.bool_], make_room: bool = False) -> Iterator[Blocks]:
        """Hand on every whole block, and all samples of the entries that are leaving."""
        take, logged = self._leaving_samples(leaving, make_room), self._logged()
        yield from self._cut(take)
        self._counters["logged"] = self._counters["pooled"] = log.drop_oldest(
            logged.samples, self._owners, logged.ranks, take
        )
        self._sorted = None

    def _leaving_samples(
        self, leaving: NDArray[np.bool_], make_room: bool = False
    ) -> NDArray[np.int64]:
        """How many of each rank's."""
        logged = self._logged()
        slots, counts = logged.directions >> 1, logged.counts
        take = np.where((leaving | self._ended())[slots], counts, log.whole_blocks(counts))
        excess = len(logged.samples) - take.sum() - len(self._log) // 2
        if make_room and excess > 0:  # the flows idle longest have most likely ended
            waiting = np.flatnonzero(counts > take)
            waiting = waiting[np.argsort(self._entries["last_ns"][slots[waiting]], kind="stable")]
            freed = np.cumsum((counts - take)[waiting])
            flushed = waiting[: np.searchsorted(freed, excess) + 1]
            take[flushed] = counts[flushed]
        return take

    def _cut(self, take: NDArray[np.int64]) -> Iterator[Blocks]:
        """Of the table, the blocks then need only the log."""
        logged, chosen = self._logged(), np.flatnonzero(take)
        slots = logged.directions[chosen] >> 1
        self._unpair_gappy_datagrams(logged, chosen[self._entries["protocol"][slots] != TCP])
        np.add.at(self._blocks, slots, log.block_counts(take[chosen]).astype(np.uint32))
        if self.watched is not None:
            is_watched = np.zeros(len(self._touched()), bool)
            for row in self.watched:
                is_watched |= self._may_be(row)
            chosen = chosen[is_watched[slots]]
        return self._batches(chosen, np.zeros_like(chosen), take[chosen])

    def _batches(
        self, chosen: NDArray[np.int64], skip: NDArray[np.int64], take: NDArray[np.int64]
    ) -> Iterator[Blocks]:
        logged = self._logged()
        templates = self._told(describe.blocks, logged.directions[chosen])
        self.budget.review(bool(templates["two_ended"].any()))
        return log.cut(logged, chosen, skip, take, templates, self.budget.samples_at_once)

    def _unpair_gappy_datagrams(self, logged: log.Sorted, chosen: NDArray[np.int64]) -> None:
        if (gappy := self._told(describe.are_gappy, logged.directions[chosen])).any():
            own = np.isin(logged.ranks, chosen[gappy])
            logged.samples["flags"][own] &= ~np.uint16(ADJACENT | PAIR)
            logged.samples["link_gap_ns"][own] = -1

    def _rows(self, slots: Slots) -> Rows:
        shown = slots[self._entries["is_hosts"][slots] == self._counters["by_hosts"]]
        return self._told(describe.used_rows, directions_of(shown))

    def _told(self, tell: Callable[..., NDArray[Any]], directions: Slots) -> NDArray[Any]:
        """What a function of `describe` says of these directions, wherever they are kept."""
        parts = [tell(*copy) for copy in self._seats.copies(directions)]
        return parts[0] if len(parts) == 1 else joined(parts)
