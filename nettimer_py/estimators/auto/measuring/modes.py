"""List a series' candidate paces: the peaks of its sets, each moved to the centre of its mode."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.estimators.auto.measuring import records
from nettimer_py.estimators.auto.measuring.series import Sets, Sizes
from nettimer_py.estimators.auto.measuring.totals import quantile
from nettimer_py.runtime.kernels import helper, single, vector_helper

# A float's leading bits are its logarithm, near enough: 64 bins to the octave, each 0.8 to 1.6%.
_BIN_SHIFT = 17
BINS = 1 << (31 - _BIN_SHIFT)
_MARGIN = 64  # bins at either end that are never used, so that a peak's neighbours exist
USED_BIN = np.dtype([("bin", "u4"), ("count", "i4"), ("pace", "f4")])
_at = np.uint32  # numba then spares the test for a negative index
_SAME_MODE = 0.025
_SLOWEST = 1.15  # a capacity this far below what the flow carried is no candidate
_RADII = (0.03, 0.015, 0.008)  # of the shrinking window that finds a mode's centre

_LEAST_PLATEAU, _LEAST_AGGREGATES, _LEAST_IN_BURSTS = 2.5, 3, 0.2

_NEAR_BINS, _FAR_BINS = 3, 32  # around a peak that has been taken
_FAR = 0.35

# What is sought in a set: its densest peak, its fastest, or the densest far from every candidate
# so far. A coarse clock makes many sharp peaks, which would crowd out a broad one elsewhere.
_DENSEST, _FASTEST, _ELSEWHERE = range(3)
_SEARCHES = (  # in order: the set, how many, and what
    (records.PAIRS, 3, _DENSEST),
    (records.UNQUEUED, 1, _DENSEST),
    (records.OWN, 1, _DENSEST),
    (records.SPREAD, 1, _DENSEST),
    (records.BURSTS, 1, _DENSEST),
    (records.TRAINS_2, 1, _DENSEST),
    (records.PAIRS, 2, _ELSEWHERE),
    (records.TRAINS_16, 1, _DENSEST),
    (records.TRAINS_16, 1, _FASTEST),
    (records.TRAINS_4, 1, _FASTEST),
    (records.PAIRS, 1, _FASTEST),
    (records.TRAINS_64, 1, _FASTEST),
    (records.PAIRS, 2, _DENSEST),
)


@helper
def find(
    sets: Sets,
    bits: NDArray[np.int32],
    sizes: Sizes,
    series: Record,
    histogram: NDArray[np.int32],
    used: NDArray[np.void],
    paces: NDArray[np.float64],
) -> int:
    """Put the candidates in `paces`, fastest first, and return how many there are.

    `bits` is `sets` seen as integers. `histogram` is all zero, before and after. `used` has a row
    for each set: how many bins it fills, and then those.
    """
    count = 0
    slowest = _SLOWEST * max(series.mean_pace, series.final_pace)
    for number in range(records.SETS):
        used[number, 0].count = -1
    for number, wanted, sought in _SEARCHES:
        values, row = sets[number, : sizes[number]], used[number]
        if row[0].count < 0:
            row[0].count = _count_bins(values, bits[number], slowest, histogram, row[1:])
        bins = row[1 : 1 + row[0].count]
        for place in range(len(bins)):
            histogram[bins[place].bin] = bins[place].count
        for place in range(len(bins) if sought == _ELSEWHERE else 0):
            if _is_known(bins[place].pace, paces[:count], _FAR):
                histogram[bins[place].bin] = 0
        span = records.TRAIN_SPANS[number] if number < len(records.TRAIN_SPANS) else 1
        tick_pace = series.tick_ns / (span * series.segment_bytes)
        least = max(2, len(values) // 50) if sought != _DENSEST else 1
        reach = _FAR_BINS if sought == _ELSEWHERE else _NEAR_BINS
        found = 0
        for _ in range(wanted + 2):
            if found == wanted or count == records.MOST_MODES - 1:
                break
            peak = _peak(histogram, bins, least, sought)
            if peak < 0:
                break
            for bin_ in range(bins[peak].bin - reach, bins[peak].bin + reach + 1):
                histogram[bin_] = 0
            if not _is_known(bins[peak].pace, paces[:count], _SAME_MODE / 2):
                before = count
                count = _insert(_centre(values, bins[peak].pace, tick_pace), paces, count)
                found += count - before
        for place in range(len(bins)):
            histogram[bins[place].bin] = 0
        if number == records.UNQUEUED:
            count = _add_totals(sets, sizes, series, slowest, paces, count)
    return _insert(series.best_pace, paces, count)


@helper
def _add_totals(
    sets: Sets, sizes: Sizes, series: Record, slowest: float, paces: NDArray[np.float64], count: int
) -> int:
    """The candidates that no peak of pairs need stand behind."""
    if series.flat_share * series.stretches >= _LEAST_PLATEAU:
        count = _insert(series.plateau_pace, paces, count)
    if series.bound_pace < slowest:
        count = _insert(series.bound_pace, paces, count)
    large = sets[records.AGGREGATES, : sizes[records.AGGREGATES]]
    if len(large) >= _LEAST_AGGREGATES and series.burst_share > _LEAST_IN_BURSTS:
        for share in (0.25, 0.5):  # a radio's waits vary, and some turns go to the ACKs
            if quantile(large, share) < slowest:
                count = _insert(np.float64(quantile(large, share)), paces, count)
    return count


@helper
def _count_bins(
    values: NDArray[np.float32],
    bits: NDArray[np.int32],
    slowest: float,
    histogram: NDArray[np.int32],
    bins: NDArray[np.void],
) -> int:
    """List the bins that hold values, each with its count and its first value."""
    filled = 0
    for place in range(len(values)):
        bin_ = bits[place] >> _BIN_SHIFT
        if (values[place] <= slowest) & (bin_ >= _MARGIN) & (bin_ < BINS - _MARGIN):
            bins[filled].bin, bins[filled].pace = bin_, values[place]
            filled += histogram[_at(bin_)] == 0
            histogram[_at(bin_)] += 1
    for place in range(filled):
        bins[place].count = histogram[bins[place].bin]
    return filled


@helper
def _peak(histogram: NDArray[np.int32], bins: NDArray[np.void], least: int, sought: int) -> int:
    """The bin that stands out most from its faster side, or the fastest that has the least."""
    best, best_merit = -1, -np.inf
    for place in range(len(bins)):
        bin_ = bins[place].bin
        own = histogram[_at(bin_)]
        core = own + 0.5 * (histogram[_at(bin_ - 1)] + histogram[_at(bin_ + 1)])
        if sought == _ELSEWHERE:
            core += 0.5 * (histogram[_at(bin_ - 2)] + histogram[_at(bin_ + 2)])
        if (own == 0) | (core < least) | ((sought != _FASTEST) & (core < best_merit)):
            continue
        merit = np.sqrt(core) - bin_ if sought == _FASTEST else core - 1e-6 * bin_
        if sought == _DENSEST:
            beyond = histogram[_at(bin_ - 2)] + histogram[_at(bin_ - 3)] + histogram[_at(bin_ - 4)]
            merit -= 0.4 * beyond
        if merit > best_merit:
            best, best_merit = place, merit
    return best


@helper
def _centre(values: NDArray[np.float32], pace: float, tick_pace: float) -> float:
    """Mean shift. The window takes in a tick to either side, or a tick would pass for a mode."""
    centre = single(pace)
    for share in _RADII:
        centre += _mean_offset(values, centre, single(max(share * centre, 1.1 * tick_pace)))
    return np.float64(centre)


@vector_helper
def _mean_offset(values: NDArray[np.float32], centre: float, radius: float) -> float:
    total = members = single(0)
    for place in range(len(values)):
        offset = values[place] - centre
        weight = single(abs(offset) <= radius)  # a product, where a branch would not vectorise
        total += weight * offset
        members += weight
    return total / max(members, single(1))


@helper
def _is_known(pace: float, paces: NDArray[np.float64], within: float) -> bool:
    for place in range(len(paces)):
        if abs(paces[place] - pace) <= within * pace:
            return True
    return False


@helper
def _insert(pace: float, paces: NDArray[np.float64], count: int) -> int:
    if not 0 < pace < np.inf or count == len(paces) or _is_known(pace, paces[:count], _SAME_MODE):
        return count
    place = count
    while place and paces[place - 1] > pace:
        paces[place] = paces[place - 1]
        place -= 1
    paces[place] = pace
    return count + 1
