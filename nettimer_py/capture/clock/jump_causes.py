"""What a jump in a capture's times means, judged from the packets around it.

A witness is a packet together with the one before it in the same direction of the same flow. If
time goes back between the two while the sender's counters go on, the clock stepped. If the
counters go back too, the records are out of order.

A verdict rests only on the CONTEXT_PACKETS on each side of its jump.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import TCP, UNTIMED, Packets
from nettimer_py.runtime.kernels import kernel

CONTEXT_PACKETS = 2048
# Records are sorted this far back. dumpcap takes each interface's packets every 250 ms.
HORIZON_NS = 2_000_000_000
# No queue holds a packet this long, so over such a pause TCP's timestamps must have ticked.
LONG_PAUSE_NS = 10_000_000_000
_SLOWEST_STAMP_TICK_NS = 1_000_000_000  # of the TCP timestamp option
_MOST_COUNTED = 1024  # IP IDs or datagram heads further apart are taken to be random
_STRAY_PACKETS = 8  # up to this many packets behind their time are strays, not a new clock
_GAPS_AROUND = 64  # enough to hold the pause between two of TCP's windows
_PAUSE_RANGE_NS = (1000, 1_000_000_000)

Places = NDArray[np.intp]
Numbers = NDArray[np.int64]


class Jump(enum.Enum):
    STEP = enum.auto()  # the clock was set, and the traffic goes on
    GLITCH = enum.auto()  # a few packets were stamped too early, and then the clock is right again
    REWIND = enum.auto()  # earlier traffic follows, as in files joined in the wrong order
    UNCLEAR = enum.auto()  # a flow runs across it, but has no counter to tell by


@dataclass(frozen=True)
class _Witnesses:
    first: Places
    second: Places
    passed_ns: Numbers
    votes: Numbers  # 1 for a step, -1 against, 0 if it cannot tell

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "_Witnesses":
        return _Witnesses(
            self.first[chosen], self.second[chosen], self.passed_ns[chosen], self.votes[chosen]
        )

    def across(self, size: int) -> NDArray[np.bool_]:
        """For each place, whether a witness spans the gap before it."""
        opened, closed = (np.bincount(p + 1, minlength=size + 1) for p in (self.first, self.second))
        return np.cumsum(opened - closed)[:size] > 0


def find_jumps(packets: Packets, start: int, stop: int) -> Iterator[tuple[int, Jump]]:
    """The places from `start` to `stop` at which time jumps, and sorting is not the cure."""
    times_ns = np.ascontiguousarray(packets["time_ns"])
    gaps_ns = np.diff(times_ns, prepend=times_ns[0])
    witnesses = _witnesses(packets, times_ns)
    suspect = witnesses[witnesses.votes >= 0].across(len(packets))
    suspect = (suspect & _is_jump(gaps_ns)) | (gaps_ns < -HORIZON_NS)
    for place in (start + np.flatnonzero(suspect[start:stop])).tolist():
        gap_ns = int(gaps_ns[place])
        spans = (witnesses.first < place) & (place <= witnesses.second)
        # A witness speaks only for a jump that explains most of what it saw.
        share = witnesses.passed_ns / gap_ns
        votes = witnesses.votes[spans & (share > 0) & (share <= 2)]
        caught_up = times_ns[place : place + CONTEXT_PACKETS] >= times_ns[place - 1]
        behind = int(caught_up.argmax()) if caught_up.any() else len(caught_up)
        # The end of a glitch is no step: it leads back to just after the time before it.
        earlier_ns = times_ns[max(place - _STRAY_PACKETS - 1, 0) : place].max()
        if gap_ns > 0 and times_ns[place] - earlier_ns < LONG_PAUSE_NS:
            continue
        if votes.sum() > 0:
            recovers = 0 < behind <= _STRAY_PACKETS and caught_up.any()
            recovers = recovers and gaps_ns[place + behind] >= -gap_ns
            yield place, Jump.GLITCH if recovers else Jump.STEP
        elif gap_ns > 0 or behind <= _STRAY_PACKETS:
            continue
        elif gap_ns < -HORIZON_NS and not caught_up.any():
            yield place, Jump.REWIND if votes.sum() < 0 else Jump.STEP
        elif len(votes) and not votes.any():
            yield place, Jump.UNCLEAR


@kernel
def is_smooth(packets: Packets, previous_ns: int) -> bool:
    """Whether these packets' times hold no jump."""
    for place in range(len(packets)):
        time_ns = packets[place].time_ns
        if not 0 <= time_ns - previous_ns < LONG_PAUSE_NS or time_ns < previous_ns:  # it may wrap
            return False
        previous_ns = time_ns
    return True


def pause_ns(packets: Packets, place: int) -> int:
    """A guess at the time that really passed at a step: the longest gap near it.

    It errs long, since a gap that is too short would prove a rate that the path does not have.
    """
    gaps_ns = np.diff(packets["time_ns"][max(place - _GAPS_AROUND, 0) : place + _GAPS_AROUND])
    return int(np.clip(gaps_ns[~_is_jump(gaps_ns)].max(initial=0), *_PAUSE_RANGE_NS))


def _is_jump(gaps_ns: Numbers) -> NDArray[np.bool_]:
    return gaps_ns.view(np.uint64) >= LONG_PAUSE_NS


def _witnesses(packets: Packets, times_ns: Numbers) -> _Witnesses:
    """The neighbours in a flow's direction between which time jumps."""
    ports = packets["sport"].astype(np.uint64) << np.uint64(16) | packets["dport"]
    odd = np.uint64(0x9E3779B97F4A7C15)
    flows = ((packets["src_low"] * odd + packets["dst_low"]) * odd + ports) * odd
    # 16 bits sort in linear time. Two flows that share them only lose some witnesses.
    order = np.argsort((flows >> np.uint64(48)).astype(np.uint16), kind="stable")
    jumped = np.flatnonzero(_is_jump(np.diff(times_ns[order])))
    first, second = order[jumped], order[jumped + 1]
    kept = (flows[first] == flows[second]) & (second - first <= CONTEXT_PACKETS)
    kept &= (packets["marks"][first] | packets["marks"][second]) & UNTIMED == 0
    first, second = first[kept], second[kept]
    one, other = packets[first], packets[second]
    passed_ns = times_ns[second] - times_ns[first]

    stamped = (one["tsval"] != 0) & (other["tsval"] != 0)
    ticks = _advance(one, other, "tsval") * stamped
    stood_still = np.abs(ticks) < passed_ns // _SLOWEST_STAMP_TICK_NS
    votes = np.where(passed_ns > 0, np.where(stood_still, 1, -1), _progress(one, other, ticks))
    # A TCP segment that is the same in all its counters is a copy, which sorting cannot harm.
    heard = np.where(passed_ns > 0, stamped, (votes != 0) | (one["protocol"] != TCP))
    return _Witnesses(first, second, passed_ns, votes)[heard]


def _progress(one: Packets, other: Packets, ticks: Numbers) -> Numbers:
    """1 where `other` was sent after `one`, -1 where before, and 0 where nothing tells.

    The timestamp and the IP ID come first, since they go on even when data is sent again.
    """
    ids, heads = (_advance(one, other, name) for name in ("ip_id", "head"))
    ids, heads = (np.where(np.abs(step) <= _MOST_COUNTED, step, 0) for step in (ids, heads))
    advances = [ticks, ids, _advance(one, other, "seq"), _advance(one, other, "ack"), heads]
    return np.sign(np.select([advance != 0 for advance in advances], advances))


def _advance(one: Packets, other: Packets, counter: str) -> Numbers:
    """How far a counter that wraps has moved."""
    moved = other[counter] - one[counter]
    return moved.view(f"i{moved.itemsize}").astype(np.int64)
