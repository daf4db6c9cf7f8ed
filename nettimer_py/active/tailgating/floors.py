"""Find the floors: the delays of probes that met no other traffic, without the clocks' skew.

Other traffic only adds delay, so a floor errs upwards, by about as much as the quickest few probes
differ. The exception is a pair whose large packet was lost on the way: its small one comes early.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.tailgating.probes import Floats, Probes

_SKEW_SEARCH_LIMIT = 1e-3  # twice the rate at which NTP will slew a clock
_SEARCH_STEPS = 48  # narrow a range to a ten-billionth
_GOLDEN = (math.sqrt(5) - 1) / 2
_QUICKEST_PROBES = 4  # the spread of so many is taken as the error of a floor
_CLEAN_SHARE = 0.03  # of lone packets: so many are clean on any path that can be measured
_CLEAN_WIDTH = 0.002  # of a wait: pairs this close agree, however fine the clocks
_LOSS_DEVIATIONS = 3  # above the expected number of lost large packets


@dataclass(frozen=True)
class Floor:
    """The least wait of the pairs with one TTL.

    The wait is how much later the small packet arrives than it would alone, had it left when the
    large one did. `clean` counts the pairs that agree on it.
    """

    wait_ns: float
    error_ns: float
    gap_ns: float  # by which the quickest pairs left apart: the wait if nothing held them up
    pairs: int
    clean: int


@dataclass(frozen=True)
class Floors:
    """The least wait for each hop, and what the lone packets show of the whole path."""

    by_hop: dict[int, Floor]
    base_error_ns: float  # of the lone small packet's delay, so common to every wait
    span_ns: float  # how much longer a lone large packet takes than a lone small one
    span_error_ns: float
    skew: float


@dataclass(frozen=True)
class _Line:
    """A lone packet's least delay, as a linear function of its size and of time."""

    offset_ns: float
    byte_ns: float
    skew: float

    def at(self, time_ns: Floats, size_bytes: Floats | int) -> Floats:
        return self.offset_ns + self.byte_ns * size_bytes + self.skew * time_ns


def find_floors(probes: Probes) -> Floors:
    """Return the least delays, with their errors.

    The lone packets give a first skew, good enough to find the pairs that came early. The other
    pairs then refine it, as they may have been sent long after the last lone packet.
    """
    line = _fit(probes, [])
    line = _fit(probes, [kept for _, kept in _pair_floors(probes, line).values()])
    excess_ns, sizes = _lone_excess(probes, line), probes.lone_bytes
    third = np.ptp(sizes) / 3
    small_ns, large_ns = (
        _error(excess_ns[end]) + float(excess_ns[end].min())
        for end in (sizes <= sizes.min() + third, sizes >= sizes.max() - third)
    )
    difference = probes.large_bytes - probes.small_bytes
    byte_error_ns = math.hypot(small_ns, large_ns, probes.tick_ns) / np.ptp(sizes)
    beyond_bytes = max(sizes.min() - probes.small_bytes, 0)
    return Floors(
        by_hop={hop: floor for hop, (floor, _) in _pair_floors(probes, line).items()},
        base_error_ns=small_ns + byte_error_ns * beyond_bytes,
        span_ns=line.byte_ns * difference,
        span_error_ns=byte_error_ns * difference,
        skew=line.skew,
    )


def _lone_excess(probes: Probes, line: _Line) -> Floats:
    """Return how long each lone packet queued: its delay above the line."""
    return probes.lone_delay_ns - line.at(probes.lone_time_ns, probes.lone_bytes)


def _fit(probes: Probes, groups: list[NDArray[np.intp]]) -> _Line:
    """Fit the line that lies closest under the lone packets' delays.

    Each group of pairs has a floor of its own with the same skew, and so helps to fix that.
    """
    sizes = probes.lone_bytes - probes.lone_bytes.mean()
    pairs = [(probes.pair_time_ns[group], probes.pair_delay_ns[group]) for group in groups]

    def slope(delays_ns: Floats) -> float:
        steepest = float(np.ptp(delays_ns) / min(-sizes.min(), sizes.max()))
        return _minimise(lambda byte_ns: -float((delays_ns - byte_ns * sizes).min()), 0, steepest)

    def slack(skew: float) -> float:
        lone_ns = probes.lone_delay_ns - skew * probes.lone_time_ns
        series = [lone_ns - slope(lone_ns) * sizes, *(delay - skew * time for time, delay in pairs)]
        return sum(float((delays_ns - delays_ns.min()).sum()) for delays_ns in series)

    skew = _minimise(slack, -_SKEW_SEARCH_LIMIT, _SKEW_SEARCH_LIMIT)
    steady_ns = probes.lone_delay_ns - skew * probes.lone_time_ns
    byte_ns = slope(steady_ns)
    return _Line(float((steady_ns - byte_ns * probes.lone_bytes).min()), byte_ns, skew)


def _minimise(convex: Callable[[float], float], low: float, high: float) -> float:
    """Return where a convex function is least, by golden-section search."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = convex(left), convex(right)
    for _ in range(_SEARCH_STEPS):
        if at_left <= at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = convex(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = convex(right)
    return (low + high) / 2


def _pair_floors(probes: Probes, line: _Line) -> dict[int, tuple[Floor, NDArray[np.intp]]]:
    """Return each hop's floor, and the indices of its pairs that are not below it."""
    lone_ns = np.sort(_lone_excess(probes, line))
    noise_ns = (
        lone_ns[max(2 * _QUICKEST_PROBES, int(_CLEAN_SHARE * len(lone_ns)))] + 2 * probes.tick_ns
    )
    waits_ns = probes.pair_delay_ns - line.at(probes.pair_time_ns, probes.small_bytes)
    floors = {}
    for hop in np.unique(probes.pair_hop).tolist():
        own = np.flatnonzero(probes.pair_hop == hop)
        ranked = own[np.argsort(waits_ns[own], kind="stable")]
        ordered_ns = waits_ns[ranked]
        lost = probes.loss * len(own) if hop < probes.hops else 0  # else it was seen to arrive
        most_early = min(math.ceil(lost + _LOSS_DEVIATIONS * math.sqrt(lost)), len(own) // 2)
        candidates_ns = ordered_ns[: most_early + 1]
        reach_ns = candidates_ns + noise_ns + _CLEAN_WIDTH * np.abs(candidates_ns)
        support = np.searchsorted(ordered_ns, reach_ns, "right") - np.arange(len(candidates_ns))
        early = int(support.argmax())
        kept, clean = np.sort(ranked[early:]), int(support[early])
        error_ns = _error(waits_ns[kept])
        if clean < _QUICKEST_PROBES:  # no cluster says which of the candidates is the floor
            error_ns = max(error_ns, float(np.ptp(candidates_ns)))
        gap_ns = float(np.median(probes.pair_gap_ns[ranked[early : early + _QUICKEST_PROBES]]))
        floors[hop] = Floor(float(ordered_ns[early]), error_ns, gap_ns, len(own), clean), kept
    return floors


def _error(delays_ns: Floats) -> float:
    """Return how far the least of these delays, given in time order, may be from their floor.

    The two halves of the run are compared too: they disagree if a clock wandered or the route
    changed.
    """
    if len(delays_ns) < 2:
        return float(np.abs(delays_ns).sum())
    first, second = np.array_split(delays_ns, 2)
    return float(
        max(np.ptp(np.sort(delays_ns)[:_QUICKEST_PROBES]), abs(first.min() - second.min()))
    )
