"""Merge the captures from both ends of a path into one stream for the flow table.

Each packet of a flow that both captures hold is marked as the DEPARTURE or the ARRIVAL copy, and
the stream puts every departure before its arrival. The flow table then matches the two. The
stream has the addresses and the clock of the sender's capture. Only a constant offset is taken
out of the other clock: skew is left for the estimators, which see the delays.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import ARRIVAL, DEPARTURE, PACKET, Packets, joined
from nettimer_py.flows.two_ends.matching import (
    SOURCE_FIELDS,
    TARGET_FIELDS,
    Hashes,
    distinct,
    flow_hashes,
    sampled,
    shared_packets,
)
from nettimer_py.runtime.kernels import kernel

FIRST, SECOND = 0, 1  # the sender's capture and the receiver's
ROUND_PACKETS = 1 << 17  # read this many between searches for shared packets
_MOST_WAITING = 1 << 18  # in one capture, for the other to catch up
_MOST_LINKS = 1 << 18  # flow directions remembered; the longest unused are forgotten
_LEAD_NS = (50_000_000, 10_000_000_000)  # least and most by which departures run ahead
_OFFSET_UNIT_NS = 20_000_000  # so that the times of a coarse clock stay on their round digits
_LEAST_SAMPLED = 1 << 14
_ROLE = np.dtype([(name, "u8") for name in ("mark", *SOURCE_FIELDS, *TARGET_FIELDS)])
_FOREVER = np.iinfo(np.int64).max


@dataclass(frozen=True, slots=True)
class _Link:
    """One direction of a flow that both captures hold."""

    source: int  # the capture that is nearer its source
    ends: tuple[int, ...]  # its addresses and ports in the sender's capture


class TwoEnds:
    def __init__(self) -> None:
        self.shared = 0  # packets found in both captures
        self.identical = True  # so far, they have the same time and TTL in both
        self.payload_from = [0, 0]  # shared flows' bytes, by the capture nearer their source
        self._waiting: list[list[Packets]] = [[], []]
        # The latest packets let go while nothing was shared: the other capture may be far behind.
        self._gone = [np.empty(0, PACKET)] * 2
        self._latest_ns: list[int | None] = [None, None]
        self._ended = [False, False]
        self._fresh = 0
        self._links: tuple[dict[int, _Link], dict[int, _Link]] = ({}, {})
        self._offset_ns: int | None = None  # of the receiver's clock, when first measured
        self._drift_ns = 0  # of that offset since
        self._lead_ns = _LEAD_NS[0]

    def add(self, side: int, packets: Packets | None) -> None:
        """Take a batch from one capture, in time order; None is its end."""
        if packets is None:
            self._ended[side] = True
        elif len(packets):
            self._waiting[side].append(packets)
            self._latest_ns[side] = int(packets["time_ns"][-1])
            self._fresh += len(packets)

    def wanted(self) -> int | None:
        """The capture to read next; None when both have ended."""
        sides = [side for side in (FIRST, SECOND) if not self._ended[side]]
        if self._offset_ns is None:  # the clocks mean nothing yet: fill both alike
            return min(sides, key=self._count, default=None)
        return min(sides, key=self._reached_ns, default=None)

    def due(self) -> bool:
        return self._fresh >= ROUND_PACKETS or all(self._ended)

    def release(self, patience_ns: int | None = None) -> Packets:
        """The packets whose other copy has been read, or can no longer be waited for."""
        self._fresh = 0
        both = joined([np.empty(0, PACKET), *self._waiting[FIRST], *self._waiting[SECOND]])
        sides = [both[: self._count(FIRST)], both[self._count(FIRST) :]]
        flows = flow_hashes(sides[FIRST]), flow_hashes(sides[SECOND])
        numbered = [distinct(hashes) for hashes in flows]
        telling = [self._telling(side, sides[side], *numbered[side]) for side in (FIRST, SECOND)]
        self._learn([sides[side].take(places) for side, places in enumerate(telling)])
        if self._offset_ns is None and any(map(len, self._gone)):
            self._learn([joined([gone, own]) for gone, own in zip(self._gone, sides, strict=True)])
        until_ns = self._until_ns(sides, patience_ns)
        keys, leaving = [], []
        for side, (packets, (hashes, flow)) in enumerate(zip(sides, numbered, strict=True)):
            roles = self._roles(side, hashes)
            key = _keys(packets, roles, flow, self._shift_ns(side), self._lead_ns)
            leaves = key <= until_ns[side]
            self._waiting[side] = [packets.compress(~leaves)]
            if self._offset_ns is None:
                self._gone[side] = joined([self._gone[side], packets.compress(leaves)])[
                    -ROUND_PACKETS:
                ]
            leaving.append(np.flatnonzero(leaves))
            keys.append(key[leaves])
            offset_ns = (self._offset_ns or 0) * (side == SECOND)
            self.payload_from[side] += _mark(packets, leaving[side], roles, flow, offset_ns)
        order = np.argsort(np.concatenate(keys), kind="stable")
        places = np.concatenate([leaving[FIRST], len(sides[FIRST]) + leaving[SECOND]])
        return both.take(places[order])

    def _telling(
        self, side: int, packets: Packets, hashes: Hashes, flow: NDArray[np.int32]
    ) -> NDArray[np.intp]:
        """The packets to search. Of flows that are linked, a sample will do to follow the clock."""
        is_new = np.array([key not in self._links[side] for key in hashes.tolist()], bool)
        return np.flatnonzero(is_new[flow] | sampled(packets) | (len(packets) < _LEAST_SAMPLED))

    def _shift_ns(self, side: int) -> int:
        """From a capture's clock to the sender's."""
        return (self._offset_ns or 0) + self._drift_ns if side == SECOND else 0

    def _count(self, side: int) -> int:
        return sum(map(len, self._waiting[side]))

    def _reached_ns(self, side: int) -> int:
        """How far a capture has been read, by the sender's clock."""
        latest_ns = self._latest_ns[side]
        if self._ended[side]:
            return _FOREVER
        if latest_ns is None:
            return -_FOREVER
        return latest_ns - self._shift_ns(side)

    def _until_ns(self, sides: list[Packets], patience_ns: int | None) -> list[int]:
        if all(self._ended):
            return [_FOREVER, _FOREVER]
        reached = [self._reached_ns(side) for side in (FIRST, SECOND)]
        aligned = self._offset_ns is not None
        until = [max(min(reached) - self._lead_ns, -_FOREVER) if aligned else -_FOREVER] * 2
        for side, packets in enumerate(sides):
            if not len(packets):
                continue
            shift = self._shift_ns(side)
            newest_ns = int(packets["time_ns"][-1]) - shift
            if patience_ns is not None:
                until[side] = max(until[side], newest_ns - patience_ns)
            # With nothing shared yet, the capture that is earlier by its own clock gives way.
            gives_way = aligned or reached[side] <= reached[1 - side] or not len(sides[1 - side])
            if len(packets) > _MOST_WAITING and (gives_way or len(packets) > 2 * _MOST_WAITING):
                middle_ns = int(packets["time_ns"][len(packets) // 2]) - shift
                until[side] = max(until[side], middle_ns + self._lead_ns)
        return until

    def _learn(self, sides: list[Packets]) -> None:
        """Link the flows that share packets, and follow the offset between the clocks."""
        first, second = sides[FIRST], sides[SECOND]
        flows = flow_hashes(first), flow_hashes(second)
        shared = shared_packets(first, second, flows)
        if not len(shared.in_first):
            return
        later_ns = second["time_ns"][shared.in_second] - first["time_ns"][shared.in_first]
        hops = first["ttl"][shared.in_first].astype(int) - second["ttl"][shared.in_second]
        self.shared += len(later_ns)
        self.identical &= not later_ns.any() and not hops.any()

        hashes, example, flow = np.unique(
            flows[FIRST][shared.in_first], return_index=True, return_inverse=True
        )
        base_ns = int(np.median(later_ns - later_ns[0])) + int(later_ns[0])
        later_ns -= base_ns
        typical = dict(
            zip(hashes.tolist(), np.bincount(flow, later_ns) / np.bincount(flow), strict=True)
        )
        examples = first[shared.in_first[example]]
        sources = []
        for own, other, opposite, hop_count, ends in zip(
            hashes.tolist(),
            flows[SECOND][shared.in_second[example]].tolist(),
            flow_hashes(examples, reverse=True).tolist(),
            hops[example].tolist(),
            examples[[*SOURCE_FIELDS, *TARGET_FIELDS]].tolist(),
            strict=True,
        ):
            known = self._links[FIRST].pop(own, None)
            link = known or _Link(self._source(own, opposite, hop_count, typical), ends)
            self._links[SECOND].pop(other, None)
            self._links[FIRST][own] = self._links[SECOND][other] = link
            sources.append(link.source)
        for links in self._links:
            for stale in list(links)[: max(len(links) - _MOST_LINKS, 0)]:
                del links[stale]
        self._follow_clock(base_ns, later_ns, np.array(sources)[flow] == FIRST)

    def _source(self, own: int, opposite: int, hops: int, later_ns: dict[int, float]) -> int:
        """Which capture is nearer the source of a direction. The user's word comes last."""
        if opposite in self._links[FIRST]:
            return 1 - self._links[FIRST][opposite].source
        if hops:
            return FIRST if hops > 0 else SECOND
        if opposite in later_ns and later_ns[own] < later_ns[opposite]:  # a round trip takes time
            return SECOND
        return FIRST

    def _follow_clock(
        self, base_ns: int, later_ns: NDArray[np.int64], outward: NDArray[np.bool_]
    ) -> None:
        """The offset lies between the quickest trips out and back."""
        quickest = [
            np.quantile(later_ns[way], share)
            for way, share in ((outward, 0.02), (~outward, 0.98))
            if way.any()
        ]
        middle_ns = int(np.mean(quickest))
        if self._offset_ns is None:
            self._offset_ns = round((base_ns + middle_ns) / _OFFSET_UNIT_NS) * _OFFSET_UNIT_NS
        self._drift_ns = base_ns + middle_ns - self._offset_ns
        spread_ns = np.quantile(np.abs(later_ns - middle_ns), 0.99)
        self._lead_ns = max(self._lead_ns, int(min(2 * spread_ns, _LEAD_NS[1])))

    def _roles(self, side: int, hashes: Hashes) -> NDArray[np.void]:
        links = map(self._links[side].get, hashes.tolist())
        unlinked = (0,) * len(_ROLE.names or ())
        return np.array(
            [
                (DEPARTURE if link.source == side else ARRIVAL, *link.ends) if link else unlinked
                for link in links
            ],
            _ROLE,
        )


def _keys(
    packets: Packets, roles: NDArray[np.void], flow: NDArray[np.int32], shift_ns: int, lead_ns: int
) -> NDArray[np.int64]:
    """The order of the stream: by the sender's clock, with departures a lead ahead."""
    return packets["time_ns"] + (np.where(roles["mark"] == DEPARTURE, 0, lead_ns) - shift_ns)[flow]


@kernel
def _mark(
    packets: Packets,
    chosen: NDArray[np.intp],
    roles: NDArray[np.void],
    flow: NDArray[np.int32],
    offset_ns: int,
) -> int:
    """Give packets their role, and the sender's clock and addresses. Returns the bytes departed."""
    departed = 0
    for place in chosen:
        packet, role = packets[place], roles[flow[place]]
        packet.time_ns -= offset_ns
        if role.mark:
            packet.marks |= role.mark
            packet.src_high, packet.src_low, packet.sport = role.src_high, role.src_low, role.sport
            packet.dst_high, packet.dst_low, packet.dport = role.dst_high, role.dst_low, role.dport
            departed += packet.payload_bytes if role.mark == DEPARTURE else 0
    return departed
