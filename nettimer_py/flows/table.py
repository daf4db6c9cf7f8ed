"""The flow table: packets go in; blocks of samples and finished rows come out.

Every store has a fixed size. When one is full, `track` stops at that very packet and room is
made here, so the result never depends on how the packets were split into batches. A row always
comes out after all of its blocks.
"""

import secrets
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import TCP, Packets
from nettimer_py.flows import describe, foresight, log, sharing, state, track
from nettimer_py.flows.line_pairs import LinePairs
from nettimer_py.flows.lookup import rebuild_index
from nettimer_py.flows.samples import ADJACENT, PAIR, SAMPLE, Blocks, Rows, Samples
from nettimer_py.flows.state import NEVER, NONE, NOWHERE
from nettimer_py.flows.timing import flight
from nettimer_py.flows.timing.duplicates import RECENT_PACKETS
from nettimer_py.runtime.memory import claim_ahead, give_back_memory

LOG_SAMPLES = 576 * 1024  # 47 MB
FLIGHT_PACKETS = 1 << 20  # over a second of full-sized packets at 10 Gb/s
# So many samples, beyond a few for each flow, show a capture that will likely fill the log.
_MANY_SAMPLES, _FEW_SAMPLES = 20_000, 2
_PROGRESS = ("last_new_ns", "last_acked_ns")
_IDENTITY = "src_high src_low dst_high dst_low start_ns sport dport protocol".split()
_TRANSFER_PACKETS = 8  # a flow with fewer is a scan, a query or a handshake
_FINAL_ACKS_NS = 2_000_000_000  # a closed connection is kept this long for its last packets
_LANDED_NS = 10_000_000_000  # no queue holds a packet this long
# Datagrams have no sequence number to show the place of one that could not be timed, and the pair
# around it reads too slow. Beyond this share of them, such pairs could outvote the true ones.
_MOST_UNTIMED_SHARE = 0.1


class FlowTable:
    def __init__(
        self,
        *,
        by_hosts: bool,
        max_flows: int,
        log_samples: int = LOG_SAMPLES,
        flight_packets: int = FLIGHT_PACKETS,
    ) -> None:
        slots = max_flows + 2  # `track` wants room for a connection and its pair of hosts
        self.evicted = 0  # open flows that had to make room
        self.line_pairs: LinePairs | None = None  # set it to have the hosts' pairs counted
        self._peeked_ns = self._idle_ns = NEVER
        self._index = np.full(1 << (2 * slots).bit_length(), NOWHERE, np.uint32)
        self._entries = np.zeros(slots, state.ENTRY)
        self._directions = np.zeros(2 * slots, state.DIRECTION)
        self._guesses = np.zeros(foresight.RING, foresight.GUESS)
        self._blank = state.blank_direction()
        self._free = np.zeros(slots, np.uint32)
        self._recent = np.zeros(RECENT_PACKETS, state.RECENT)
        self._pool = np.zeros(flight_packets, state.FLIGHT)
        self._log = np.zeros(log_samples, SAMPLE)
        self._is_log_claimed = False
        self._owners = np.zeros(log_samples, np.uint32)
        self._sorted: tuple[NDArray[np.int32], NDArray[np.int64]] | None = None  # while it holds
        self._all_counters = np.zeros(1, state.COUNTERS)
        self._counters = self._all_counters[0]
        self._counters["seed"] = secrets.randbits(62)
        self._counters["flight_free"] = NOWHERE
        self._counters["break_ns"] = self._counters["now_ns"] = NEVER + 1
        self._counters["by_hosts"] = by_hosts

    @property
    def duplicates(self) -> int:
        return int(self._counters["duplicates"])

    def add(self, packets: Packets) -> Iterator[Blocks | Rows]:
        logged, slots = self._counters["logged"], self._counters["slots_touched"]
        if not self._is_log_claimed and logged > _MANY_SAMPLES + _FEW_SAMPLES * slots:
            self._is_log_claimed = True
            claim_ahead(self._log)
        while len(packets):
            taken, reason = track.track(
                packets,
                self._index,
                self._guesses,
                self._entries,
                self._directions,
                self._blank,
                self._free,
                self._recent,
                self._pool,
                self._log,
                self._owners,
                self._all_counters,
            )
            packets, self._sorted = packets[taken:], None
            if reason == track.TABLE_FULL:
                yield from self._retire(self._least_needed())
            elif reason == track.FLOWS_END:
                yield from self.finish()
            elif reason == track.LOG_FULL:
                self._release_idle()
                yield from self._drain(np.zeros(len(self._touched()), bool), make_room=True)
            elif reason == track.FLIGHTS_FULL:  # costs each flow the sent times of one window
                self._release(np.arange(2 * len(self._touched())))

    def finish(self) -> Iterator[Blocks | Rows]:
        yield from self._retire(self._touched()["in_use"].copy())

    def close(self) -> Iterator[Blocks | Rows]:
        """Finish for good. The stores are let go as early as can be, to make room for results."""
        leaving = self._touched()["in_use"].copy()
        del self._pool
        batches = self._cut(self._leaving_samples(leaving))
        give_back_memory()
        rows = self._rows(np.flatnonzero(leaving))
        del self._entries, self._directions, self._log
        yield from batches
        yield rows

    def expire(self, idle_ns: int, silent_ns: int = 0) -> Iterator[Blocks | Rows]:
        """End the flows that have closed, or been idle this long. `silent_ns` have passed since
        the latest packet."""
        entries = self._touched()
        idle = entries["last_ns"] < self._counters["now_ns"] + silent_ns - idle_ns
        leaving = self._ended(silent_ns) | (entries["in_use"] & idle)
        if leaving.any():
            yield from self._retire(leaving)

    def peek(self, most_samples: int, least_samples: int) -> tuple[Rows, list[Blocks]]:
        """The rows that have new samples since the last look, and their latest samples."""
        samples, order, counts = self._logged()
        newest_ns = np.maximum(*(self._directions[name][: len(counts)] for name in _PROGRESS))
        chosen = np.flatnonzero((counts >= least_samples) & (newest_ns > self._peeked_ns))
        self._peeked_ns = int(self._counters["now_ns"])
        chosen = chosen[np.argsort(describe.row_numbers(self._entries, chosen))]
        take = np.minimum(counts[chosen], most_samples)
        templates = describe.blocks(self._entries, self._directions, chosen)
        blocks = log.cut(samples, order, counts, chosen, counts[chosen] - take, take, templates)
        return describe.rows(self._entries, self._directions, chosen), list(blocks)

    def number_of(self, row: np.void) -> int:
        """The number here of an open flow that another table gave as this row; or NONE."""
        entries = self._touched()
        is_near = (entries["src_low"] == row["src_low"]) | (entries["src_low"] == row["dst_low"])
        is_near &= (entries["sport"] == row["sport"]) | (entries["sport"] == row["dport"])
        rows = self._rows(np.flatnonzero(is_near & entries["in_use"]))
        return int(next(iter(rows["row"][rows[_IDENTITY] == row[_IDENTITY]]), NONE))

    def claim_memory(self) -> None:
        """Touch every store now, so that a long run's memory does not grow as they fill."""
        for store in (self._entries, self._directions, self._free, self._pool, self._log):
            store.view(np.uint8).fill(0)
        self._is_log_claimed = True

    def _touched(self) -> NDArray[np.void]:
        return self._entries[: self._counters["slots_touched"]]

    def _ended(self, silent_ns: int = 0) -> NDArray[np.bool_]:
        entries = self._touched()
        quiet = entries["last_ns"] < self._counters["now_ns"] + silent_ns - _FINAL_ACKS_NS
        return entries["in_use"] & (entries["replaced"] | (entries["closed"] & quiet))

    def _least_needed(self) -> NDArray[np.bool_]:
        """A sixth of the table or more: what has ended, then the smallest and longest idle.

        Size comes first, so that a flood of one-packet flows cannot push out a transfer. But the
        latest sixth may only be small so far.
        """
        entries, leaving = self._touched(), self._ended()
        short = max(len(entries) // 6, 2) - np.count_nonzero(leaving)
        if short > 0:
            others = np.flatnonzero(entries["in_use"] & ~leaving)
            others = others[np.argsort(entries["last_ns"][others], kind="stable")]
            seen = self._directions["packets"]
            small = seen[2 * others] + seen[2 * others + 1] < _TRANSFER_PACKETS
            small[len(small) - len(small) // 6 :] = False
            evicted = others[np.argsort(~small, kind="stable")[:short]]
            leaving[evicted] = True
            shown = entries["is_hosts"][evicted] == self._counters["by_hosts"]
            self.evicted += int(np.count_nonzero(shown & ~entries["closed"][evicted]))
        return leaving

    def _retire(self, leaving: NDArray[np.bool_]) -> Iterator[Blocks | Rows]:
        yield from self._drain(leaving)
        slots = np.flatnonzero(leaving)
        yield self._rows(slots)
        self._release(_directions_of(slots))
        self._entries["in_use"][slots] = False
        free = int(self._counters["slots_free"])
        self._free[free : free + len(slots)] = slots
        self._counters["slots_free"] += len(slots)
        self._index.fill(NOWHERE)
        rebuild_index(self._index, self._touched())

    def _release(self, directions: NDArray[np.int64], keeps_newest: bool = False) -> None:
        flight.release(directions, self._directions, self._pool, self._all_counters, keeps_newest)

    def _release_idle(self) -> None:
        """After a long silence nothing is in flight, and only the last ACK still counts."""
        since_ns, self._idle_ns = self._idle_ns, int(self._counters["now_ns"]) - _LANDED_NS
        last_ns = self._touched()["last_ns"]
        fell_idle = (last_ns >= since_ns) & (last_ns < self._idle_ns)
        self._release(_directions_of(np.flatnonzero(fell_idle)), keeps_newest=True)

    def _logged(self) -> tuple[Samples, NDArray[np.int32], NDArray[np.int64]]:
        """The log, with the new samples timed across flows; its order and counts by direction."""
        samples = self._log[: self._counters["logged"]]
        if self._sorted:
            return samples, *self._sorted
        counts = self._count(owners := self._owners[: len(samples)])
        order, first_new = log.by_direction(owners, counts), int(self._counters["pooled"])
        if first_new < len(samples):
            if self.line_pairs:
                active = np.flatnonzero(self._count(owners[first_new:]))
                ends = np.stack(describe.hosts(self._entries, active)[::-1], axis=1)
                near = describe.near_ends(self._directions, active)
                self.line_pairs.add(samples[first_new:], active, ends, near)
            sources, targets = describe.hosts(self._entries, np.flatnonzero(counts))
            links = sharing.links_of(samples, order, counts, sources, targets)
            sharing.time_across_flows(samples, first_new, links)
            self._counters["pooled"] = len(samples)
        self._sorted = order, counts
        return samples, order, counts

    def _count(self, owners: NDArray[np.uint32]) -> NDArray[np.int64]:
        """Of each direction."""
        log.count_samples(owners, counts := np.zeros(2 * len(self._touched()), np.int64))
        return counts

    def _drain(self, leaving: NDArray[np.bool_], make_room: bool = False) -> Iterator[Blocks]:
        """Hand on every whole block, and all samples of the entries that are leaving."""
        take = self._leaving_samples(leaving, make_room)
        yield from self._cut(take)
        self._counters["logged"] = self._counters["pooled"] = log.drop_oldest(
            self._logged()[0], self._owners, take
        )
        self._sorted = None

    def _leaving_samples(
        self, leaving: NDArray[np.bool_], make_room: bool = False
    ) -> NDArray[np.int64]:
        """How many of each direction's."""
        samples, _, counts = self._logged()
        take = np.where(np.repeat(leaving | self._ended(), 2), counts, log.whole_blocks(counts))
        excess = len(samples) - take.sum() - len(self._log) // 2
        if make_room and excess > 0:  # the flows idle longest have most likely ended
            waiting = np.flatnonzero(counts > take)
            waiting = waiting[np.argsort(self._entries["last_ns"][waiting >> 1], kind="stable")]
            freed = np.cumsum((counts - take)[waiting])
            flushed = waiting[: np.searchsorted(freed, excess) + 1]
            take[flushed] = counts[flushed]
        return take

    def _cut(self, take: NDArray[np.int64]) -> Iterator[Blocks]:
        """Of the table, the blocks then need only the log."""
        samples, order, counts = self._logged()
        chosen = np.flatnonzero(take)
        self._unpair_gappy_datagrams(samples, chosen)
        skip = np.zeros_like(chosen)
        templates = describe.blocks(self._entries, self._directions, chosen)
        return log.cut(samples, order, counts, chosen, skip, take[chosen], templates)

    def _unpair_gappy_datagrams(self, samples: NDArray[np.void], chosen: NDArray[np.int64]) -> None:
        flows = self._directions
        gappy = flows["untimed"][chosen] > _MOST_UNTIMED_SHARE * flows["packets"][chosen]
        gappy &= self._entries["protocol"][chosen >> 1] != TCP
        if gappy.any():
            own = np.isin(samples["direction"], chosen[gappy])
            samples["flags"][own] &= ~np.uint16(ADJACENT | PAIR)
            samples["link_gap_ns"][own] = -1

    def _rows(self, slots: NDArray[np.int64]) -> Rows:
        """The rows of these entries. A direction known only from its ACKs has one too."""
        flows, entries = self._directions, self._entries
        chosen = _directions_of(slots[entries["is_hosts"][slots] == self._counters["by_hosts"]])
        chosen = chosen[(flows["packets"][chosen] > 0) | (flows["acked_bytes"][chosen] > 0)]
        return describe.rows(self._entries, self._directions, chosen)


def _directions_of(slots: NDArray[np.int64]) -> NDArray[np.int64]:
    return (2 * slots[:, None] + np.arange(2)).ravel()
