"""Classify each jump in a capture's times by the packets around it.

The evidence is two successive packets in one direction of one flow. If time goes back between
them while the sender's counters (TSval, IP ID, sequence number) advance, the clock stepped. If
the counters go back too, the records are out of order.

A verdict rests only on the CONTEXT_PACKETS on each side of its jump.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed
from nettimer_py.capture.packets import TCP, UNTIMED, Packets, Record
from nettimer_py.runtime.kernels import inlined, kernel

CONTEXT_PACKETS = 2048
# Records are sorted this far back. dumpcap takes each interface's packets every 250 ms.
HORIZON_NS = 2_000_000_000
# No queue holds a packet this long, so over such a pause TCP's timestamps must have ticked.
LONG_PAUSE_NS = 10_000_000_000
_SLOWEST_STAMP_TICK_NS = 1_000_000_000  # of the TCP timestamp option
_MOST_COUNTED = 1024  # IP IDs or datagram heads further apart are taken to be random
_STRAY_PACKETS = 8  # up to this many packets behind their time are strays, not a new clock
# A jump back just after a pause is a few packets stamped late if it is no longer than this, or if
# a real step would follow such a pause so closely with less than this probability.
_MOST_HELD_UP_NS, _COINCIDENCE_PROBABILITY = 1_000_000, 0.016
_JUMP_PREFETCH = 64  # packets ahead of the one being checked, to hide the memory's latency
_GAPS_AROUND = 64  # enough to hold the pause between two of TCP's windows
_PAUSE_RANGE_NS = (1000, 1_000_000_000)
_FLOW_CELLS = 1 << 16  # two flows that share one only lose some evidence
_DIRECTION_HASH_MULTIPLIER = -0x61C8864680B583EB

Places = NDArray[np.intp]
Numbers = NDArray[np.int64]


class Jump(enum.Enum):
    STEP = enum.auto()  # the clock was set, and the traffic goes on
    GLITCH = enum.auto()  # a few packets were stamped wrongly, and then the clock is right again
    REWIND = enum.auto()  # earlier traffic follows, as in files joined in the wrong order
    UNCLEAR = enum.auto()  # a flow runs across it, but has no counter to tell by


@dataclass(frozen=True)
class _Evidence:
    """Successive packets of one direction, by their indices, with a jump in time between them."""

    first: Places
    second: Places
    passed_ns: Numbers
    votes: Numbers  # 1 for a step, -1 against, 0 if it cannot tell

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "_Evidence":
        return _Evidence(
            self.first[chosen], self.second[chosen], self.passed_ns[chosen], self.votes[chosen]
        )

    def across(self, places: Places) -> NDArray[np.bool_]:
        """Say for each index whether any two of these packets lie on either side of it."""
        opened, closed = (np.searchsorted(np.sort(p), places) for p in (self.first, self.second))
        return opened > closed


def find_jumps(packets: Packets, start: int, stop: int) -> Iterator[tuple[int, Jump]]:
    """Yield the index and kind of each jump from `start` to `stop` that sorting would not
    repair.
    """
    times_ns, found = packets["time_ns"], np.empty((3, len(packets)), np.intp)
    jumps, neighbours = _list_jumps(packets, np.full(_FLOW_CELLS, -1, np.int32), *found)
    places, evidence = found[0, :jumps], _gather_evidence(packets, *found[1:, :neighbours])
    places = places[(start <= places) & (places < stop)]
    gaps_ns = times_ns[places] - times_ns[places - 1]
    suspect = evidence[evidence.votes >= 0].across(places) | (gaps_ns < -HORIZON_NS)
    for place, gap_ns in zip(places[suspect].tolist(), gaps_ns[suspect].tolist(), strict=True):
        spans = (evidence.first < place) & (place <= evidence.second)
        # Two packets count only for a jump that explains most of the time between them.
        share = evidence.passed_ns / gap_ns
        votes = evidence.votes[spans & (share > 0) & (share <= 2)]
        caught_up = times_ns[place : place + CONTEXT_PACKETS] >= times_ns[place - 1]
        behind = int(caught_up.argmax()) if caught_up.any() else len(caught_up)
        # The end of a glitch is no step: it leads back to just after the time before it.
        earlier_ns = times_ns[max(place - _STRAY_PACKETS - 1, 0) : place].max()
        if gap_ns > 0 and times_ns[place] - earlier_ns < LONG_PAUSE_NS:
            continue
        if votes.sum() > 0:
            is_glitch = caught_up.any() and _are_strays(times_ns, place, behind)
            yield place, Jump.GLITCH if is_glitch else Jump.STEP
        elif gap_ns > 0 or behind <= _STRAY_PACKETS:
            continue
        elif gap_ns < -HORIZON_NS and not caught_up.any():
            yield place, Jump.REWIND if votes.sum() < 0 else Jump.STEP
        elif len(votes) and not votes.any():
            yield place, Jump.UNCLEAR


def _are_strays(times_ns: Numbers, place: int, behind: int) -> bool:
    """Whether a jump forward near this jump back makes up for it. Then the few packets between the
    two were stamped too early; or too late, as when one of a host's processors is held up."""
    drop_ns = times_ns[place - 1] - times_ns[place]
    if 0 < behind <= _STRAY_PACKETS:
        if times_ns[place + behind] - times_ns[place + behind - 1] >= drop_ns:
            return True
    gaps_ns = np.diff(times_ns[max(place - _STRAY_PACKETS - 1, 0) : place])
    if not 0 < drop_ns <= gaps_ns.max(initial=0):
        return False
    around_ns = np.diff(times_ns[max(place - CONTEXT_PACKETS, 0) : place + CONTEXT_PACKETS])
    since_pause = 1 + np.argmax(gaps_ns[::-1] >= drop_ns)  # packets
    probability = since_pause * np.mean(around_ns >= drop_ns)
    return bool(probability < _COINCIDENCE_PROBABILITY or drop_ns <= _MOST_HELD_UP_NS)


@kernel
def is_smooth(packets: Packets, previous_ns: int) -> bool:
    """Whether these packets' times hold no jump."""
    for place in range(len(packets)):
        time_ns = packets[place].time_ns
        prefetch(packets, place + _JUMP_PREFETCH)
        if _is_jump(previous_ns, time_ns):
            return False
        previous_ns = time_ns
    return True


def pause_ns(packets: Packets, place: int) -> int:
    """A guess at the time that really passed at a step: the longest gap near it.

    It errs long, since a gap that is too short would prove a rate that the path does not have.
    """
    gaps_ns = np.diff(packets["time_ns"][max(place - _GAPS_AROUND, 0) : place + _GAPS_AROUND])
    return int(np.clip(gaps_ns[gaps_ns < LONG_PAUSE_NS].max(initial=0), *_PAUSE_RANGE_NS))


@kernel
def _list_jumps(
    packets: Packets, latest: NDArray[np.int32], places: Places, firsts: Places, seconds: Places
) -> tuple[int, int]:
    """The places where time jumps, and the neighbours in a flow's direction between which it does.
    Returns how many there are of each. `latest` starts all -1."""
    jumps = neighbours = 0
    for place in range(len(packets)):
        packet = packets[place]
        if _is_jump(packets[max(place - 1, 0)].time_ns, packet.time_ns):
            places[jumps], jumps = place, jumps + 1
        cell = _flow_of(packet) >> 48 & _FLOW_CELLS - 1
        first, latest[cell] = latest[cell], place
        before = packets[max(first, 0)]
        if first >= max(place - CONTEXT_PACKETS, 0) and _is_jump(before.time_ns, packet.time_ns):
            if _flow_of(before) == _flow_of(packet) and not (before.marks | packet.marks) & UNTIMED:
                firsts[neighbours], seconds[neighbours], neighbours = first, place, neighbours + 1
    return jumps, neighbours


@inlined
def _is_jump(previous_ns: int, time_ns: int) -> bool:
    return not 0 <= time_ns - previous_ns < LONG_PAUSE_NS or time_ns < previous_ns  # it may wrap


@inlined
def _flow_of(packet: Record) -> int:
    ports = signed(packet.sport) << 16 | signed(packet.dport)
    return (
        (signed(packet.src_low) * _DIRECTION_HASH_MULTIPLIER + signed(packet.dst_low))
        * _DIRECTION_HASH_MULTIPLIER
        + ports
    ) * _DIRECTION_HASH_MULTIPLIER


def _gather_evidence(packets: Packets, first: Places, second: Places) -> _Evidence:
    """Let each two neighbours vote on whether the clock stepped. Drop those that cannot say."""
    one, other = packets.take(first), packets.take(second)
    passed_ns = other["time_ns"] - one["time_ns"]

    stamped = (one["tsval"] != 0) & (other["tsval"] != 0)
    ticks = _advance(one, other, "tsval") * stamped
    stood_still = np.abs(ticks) < passed_ns // _SLOWEST_STAMP_TICK_NS
    votes = np.where(passed_ns > 0, np.where(stood_still, 1, -1), _progress(one, other, ticks))
    # A TCP segment that is the same in all its counters is a copy, which sorting cannot harm.
    is_usable = np.where(passed_ns > 0, stamped, (votes != 0) | (one["protocol"] != TCP))
    return _Evidence(first, second, passed_ns, votes)[is_usable]


def _progress(one: Packets, other: Packets, ticks: Numbers) -> Numbers:
    """1 where `other` was sent after `one`, -1 where before, and 0 where nothing tells.

    The timestamp and the IP ID come first, since they go on even in a retransmission.
    """
    ids, heads = (_advance(one, other, name) for name in ("ip_id", "head"))
    ids, heads = (np.where(np.abs(step) <= _MOST_COUNTED, step, 0) for step in (ids, heads))
    advance = ticks
    for then in (ids, _advance(one, other, "seq"), _advance(one, other, "ack"), heads):
        advance = np.where(advance, advance, then)
    return np.sign(advance)


def _advance(one: Packets, other: Packets, counter: str) -> Numbers:
    """How far a counter that wraps has moved."""
    moved = other[counter] - one[counter]
    return moved.view(f"i{moved.itemsize}").astype(np.int64)
