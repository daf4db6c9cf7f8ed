"""Find the paths whose packets take turns, as those in one queue must.

A link sends one packet at a time, so a packet of one path never follows close on another's. Packets
that came over different links often do. Each two paths are judged by their own packets alone.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch
from nettimer_py.flows.samples import FROM_ACK, SAMPLES_AHEAD, Owners, Samples
from nettimer_py.flows.state import UNSET
from nettimer_py.runtime.kernels import helper, kernel

Numbers = NDArray[np.int64]

_MOST_COUPLES = 2048  # of paths that run at one time, which bounds the time for one buffer
_PROBES = 64  # places at which each of two paths is seen to give way to the other
_LEAST_TURNS = 8
# A packet clashes if it follows the other path's within this share of the gaps around the two. On
# separate links, about the same share of packets do; on one link, jitter makes under half as many.
_CLASH_SHARE = 0.25
_MOST_CLASHES_SHARE = _CLASH_SHARE / 2
_MOST_PACKET_RATIO = 50  # a path with fewer of the packets is lost in the other's total


def taking_turns(
    buffer: Samples, ranks: Owners, paths: Numbers, firsts: Numbers, lasts: Numbers
) -> Numbers:
    """A number for each path, which it has in common with those that it takes turns with.

    `paths` has each rank's path, or UNSET. A path's samples lie from its place in `firsts`, which
    rise, to that in `lasts`.
    """
    groups, stops = np.arange(len(firsts)), np.searchsorted(firsts, lasts)
    if not 0 < np.maximum(stops - groups - 1, 0).sum() <= _MOST_COUPLES:
        return groups
    series, times_ns = np.empty(len(buffer), np.int32), np.empty(len(buffer), np.int64)
    counts = np.zeros(2 * len(groups), np.int64)
    _list_times(buffer, ranks, paths, series, times_ns, counts)
    bounds = np.append(0, np.cumsum(counts))
    by_series_ns = np.empty(bounds[-1], np.int64)
    _sort_times(series, times_ns, bounds.copy(), by_series_ns)
    _join(by_series_ns, bounds, stops, groups)
    return groups


@kernel
def _list_times(
    buffer: Samples,
    ranks: Owners,
    paths: Numbers,
    series: NDArray[np.int32],
    times_ns: Numbers,
    counts: Numbers,
) -> None:
    """A path's data is one series, and its ACKs are the next."""
    for place in range(len(buffer)):
        prefetch(buffer, place + SAMPLES_AHEAD)
        series[place] = UNSET
        if paths[ranks[place]] != UNSET:
            series[place] = 2 * paths[ranks[place]] + (buffer[place].flags & FROM_ACK)
            times_ns[place] = buffer[place].time_ns
            counts[series[place]] += 1


@kernel
def _sort_times(
    series: NDArray[np.int32], times_ns: Numbers, cursor: Numbers, by_series_ns: Numbers
) -> None:
    for place in range(len(series)):
        if series[place] != UNSET:
            by_series_ns[cursor[series[place]]] = times_ns[place]
            cursor[series[place]] += 1


@kernel
def _join(times_ns: Numbers, bounds: Numbers, stops: Numbers, groups: Numbers) -> None:
    """Each path is tried with the later ones, up to its place in `stops`."""
    for one in range(len(groups)):
        for other in range(one + 1, stops[one]):
            for kind in range(2):
                own_ns = times_ns[bounds[2 * one + kind] : bounds[2 * one + kind + 1]]
                others_ns = times_ns[bounds[2 * other + kind] : bounds[2 * other + kind + 1]]
                kept, replaced = groups[one], groups[other]
                if kept != replaced and _take_turns(own_ns, others_ns):
                    for path in range(len(groups)):
                        if groups[path] == replaced:
                            groups[path] = kept


@helper
def _take_turns(one_ns: Numbers, other_ns: Numbers) -> bool:
    if min(len(one_ns), len(other_ns)) < _LEAST_TURNS:
        return False
    began_ns, ended_ns = max(one_ns[0], other_ns[0]), min(one_ns[-1], other_ns[-1])
    one_ns = one_ns[_count_until(one_ns, began_ns) : _count_until(one_ns, ended_ns)]
    other_ns = other_ns[_count_until(other_ns, began_ns) : _count_until(other_ns, ended_ns)]
    fewer, more = min(len(one_ns), len(other_ns)), max(len(one_ns), len(other_ns))
    if fewer < _LEAST_TURNS or more > _MOST_PACKET_RATIO * fewer:
        return False
    turns, clashes = _count_turns(one_ns, other_ns)
    turns_back, clashes_back = _count_turns(other_ns, one_ns)
    turns, clashes = turns + turns_back, clashes + clashes_back
    return turns >= _LEAST_TURNS and clashes <= _MOST_CLASHES_SHARE * turns


@helper
def _count_turns(first_ns: Numbers, second_ns: Numbers) -> tuple[int, int]:
    """Of some places where the second path follows the first: how many, and how many clash."""
    turns = clashes = latest = 0
    for probe in range(_PROBES):
        after = _count_until(second_ns, first_ns[probe * len(first_ns) // _PROBES])
        if not latest < after < len(second_ns) - 1:
            continue
        before, latest = _count_until(first_ns, second_ns[after]) - 1, after
        if 0 < before < len(first_ns) - 1:
            around_ns = min(_lesser_gap_ns(first_ns, before), _lesser_gap_ns(second_ns, after))
            turns += 1
            clashes += second_ns[after] - first_ns[before] < _CLASH_SHARE * around_ns
    return turns, clashes


@helper
def _lesser_gap_ns(times_ns: Numbers, place: int) -> int:
    return int(min(times_ns[place] - times_ns[place - 1], times_ns[place + 1] - times_ns[place]))


@helper
def _count_until(times_ns: Numbers, time_ns: int) -> int:
    return int(np.searchsorted(times_ns, time_ns, side="right"))
