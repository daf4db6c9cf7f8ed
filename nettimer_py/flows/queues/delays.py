"""Find the paths that wait in one queue, by their delays.

A link whose rate moves gives its flows no flat total. But packets that leave it together have
waited equally long, so the paths' delays differ by a constant while they rise and fall.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.samples import RETRANSMISSION, SACKED, SENT, STAMP_TICK_NS, STAMPED, Samples

Numbers = NDArray[np.int64]

_LEAST_MEETINGS, _MOST_MEETINGS = 24, 256  # places where one path's packet follows the other's
_LEAST_SWING_NS = 8 * STAMP_TICK_NS  # of each path's delay, to stand clear of its clock's ticks
_MOST_APART_SHARE = 0.25  # of that swing, by which the difference of two paths' delays may move
# Two transfers that begin together fill their own queues alike. So the delay must also have come
# down again, by this share of its swing.
_LEAST_FALL_SHARE = 0.5


def share_a_queue(buffer: Samples, places: NDArray[np.int32], owner: Numbers) -> Numbers:
    """The owners of these samples that wait with the largest of them: none, or at least two."""
    counts = np.bincount(owner, minlength=1)
    largest = int(counts.argmax())
    is_largest, found = owner == largest, [largest]
    for other in np.flatnonzero(counts >= _LEAST_MEETINGS).tolist():
        if other != largest:
            both = np.flatnonzero(is_largest | (owner == other))
            turns = np.flatnonzero(np.diff(is_largest[both]))
            turns = turns[:: len(turns) // _MOST_MEETINGS + 1]
            steps = np.where(is_largest[both[turns]], [[0], [1]], [[1], [0]])
            if _wait_alike(buffer[places[both[turns + steps]]]):
                found.append(other)
    return np.array(found if len(found) > 1 else [], np.int64)


def _wait_alike(meetings: Samples) -> bool:
    """`meetings` has a row of samples for each of two paths."""
    flags = meetings["flags"]
    is_timed = (flags & (SENT | STAMPED) != 0) & (flags & (RETRANSMISSION | SACKED) == 0)
    meetings = meetings[:, is_timed.all(axis=0)]
    if meetings.shape[1] < _LEAST_MEETINGS:
        return False
    delays_ns = meetings["time_ns"] - meetings["sent_ns"]
    delays_ns -= delays_ns[:, :1]
    swing_ns = min(map(_swing_ns, delays_ns))
    fall_ns = (np.maximum.accumulate(delays_ns, axis=1) - delays_ns).max(axis=1).min()
    has_moved = swing_ns > _LEAST_SWING_NS and fall_ns > _LEAST_FALL_SHARE * swing_ns
    return bool(has_moved and _swing_ns(delays_ns[0] - delays_ns[1]) < _MOST_APART_SHARE * swing_ns)


def _swing_ns(delays_ns: Numbers) -> int:
    """Without the tenth at each end."""
    rising_ns, tenth = np.sort(delays_ns), len(delays_ns) // 10
    return int(rising_ns[-1 - tenth] - rising_ns[tenth])
