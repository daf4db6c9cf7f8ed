"""List a series' candidate rates: the peaks of its sets, each moved to the centre of its mode."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.series import Sets, Sizes
from nettimer_py.capacity.auto.features.totals import quantile
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper, single, vector_helper

# A float's leading bits are its logarithm, near enough: 64 bins to the octave, each 0.8 to 1.6%.
_BIN_SHIFT = 17
BINS = 1 << (31 - _BIN_SHIFT)
_MARGIN_BINS = 64  # bins at either end that are never used, so that a peak's neighbours exist
# A set's values by bin: how many each holds, and the place of its first. Only the bins from `low`
# up to `high` are set.
HISTOGRAM = np.dtype(
    [("low", "i8"), ("high", "i8"), ("counts", "i4", BINS), ("firsts", "u4", BINS)]
)
_NO_MERIT = -(1 << 62)
_at = np.uint32  # numba then spares the test for a negative index
_SAME_MODE = 0.025  # two candidates this close would have the same pairs behind them
_MOST_BELOW_THROUGHPUT = 1.15  # a capacity this far below what the flow carried is no candidate
_MEAN_SHIFT_RADII = (0.03, 0.015, 0.008)  # of the shrinking window that finds a mode's centre

_CANDIDATE_PLATEAU_STRETCHES = 3  # two stretches may share a rate by coincidence
# Bursts give candidates only where they recur, and carry a fair share of the bytes.
_LEAST_AGGREGATES, _LEAST_BURST_SHARE = 3, 0.2

_NEAR_BINS, _FAR_BINS = 3, 32  # cleared on each side of a peak, so that it is not found again
_ELSEWHERE_APART = 0.35  # a rate this far from every candidate is no side peak of one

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
    histograms: NDArray[np.void],
    left: NDArray[np.int32],
    candidates: NDArray[np.float64],
) -> int:
    """Fill `candidates`, in ns per byte and fastest first, and return how many there are.

    `bits` is `sets` seen as integers. There is a histogram for each set, and `left` is for the
    counts that a search has not yet taken: it is all zero, before and after.
    """
    count = 0
    slowest = _MOST_BELOW_THROUGHPUT * max(series.mean_ns_per_byte, series.final_ns_per_byte)
    for number in range(records.SETS):
        histograms[number].high = 0
    for number, wanted, sought in _SEARCHES:
        values, histogram = sets[number, : sizes[number]], histograms[number]
        if not histogram.high:
            _count_bins(values, bits[number], slowest, histogram)
        counts, untaken = (
            histogram.counts[histogram.low : histogram.high],
            left[histogram.low : histogram.high],
        )
        for place in range(len(counts)):
            untaken[place] = counts[place]
        if sought == _ELSEWHERE:
            _leave_out_near(candidates[:count], values, histogram, left)
        span = records.TRAIN_SPANS[number] if number < len(records.TRAIN_SPANS) else 1
        tick_ns_per_byte = series.tick_ns / (span * series.segment_bytes)
        least = max(2, len(values) // 50) if sought != _DENSEST else 1
        reach = _FAR_BINS if sought == _ELSEWHERE else _NEAR_BINS
        found = 0
        for _ in range(wanted + 2):
            if found == wanted or count == records.MOST_MODES - 1:
                break
            if sought == _FASTEST:
                peak = _fastest(left, histogram, least, len(values))
            else:
                peak = _densest(left, histogram, least, sought)
            if not peak:
                break
            _clear(left[peak - reach : peak + reach + 1])
            ns_per_byte = values[histogram.firsts[peak]]
            if not _is_known(ns_per_byte, candidates[:count], _SAME_MODE / 2):
                before = count
                count = _insert(_centre(values, ns_per_byte, tick_ns_per_byte), candidates, count)
                found += count - before
        _clear(untaken)
        if number == records.UNQUEUED:
            count = _add_totals(sets, sizes, series, slowest, candidates, count)
    return _insert(series.best_ns_per_byte, candidates, count)


@helper
def _clear(counts: NDArray[np.int32]) -> None:
    for place in range(len(counts)):
        counts[place] = 0


@helper
def _add_totals(
    sets: Sets,
    sizes: Sizes,
    series: Record,
    slowest: float,
    candidates: NDArray[np.float64],
    count: int,
) -> int:
    """Add the candidates that need no peak of pairs: a plateau of throughput, the rate that
    delays prove, and the rate of large bursts."""
    if series.flat_share * series.stretches > _CANDIDATE_PLATEAU_STRETCHES - 0.5:
        count = _insert(series.plateau_ns_per_byte, candidates, count)
    if series.bound_ns_per_byte < slowest:
        count = _insert(series.bound_ns_per_byte, candidates, count)
    large = sets[records.AGGREGATES, : sizes[records.AGGREGATES]]
    if len(large) >= _LEAST_AGGREGATES and series.burst_share > _LEAST_BURST_SHARE:
        for share in (0.25, 0.5):  # a radio's waits vary, and some turns go to the ACKs
            if quantile(large, share) < slowest:
                count = _insert(np.float64(quantile(large, share)), candidates, count)
    return count


@helper
def _count_bins(
    values: NDArray[np.float32], bits: NDArray[np.int32], slowest: float, histogram: Record
) -> None:
    """Make the histogram of one set."""
    low, high = BINS - _MARGIN_BINS, _MARGIN_BINS
    for place in range(len(values)):
        bin_ = _bin_of(values[place], bits[place], slowest)
        low, high = min(low, bin_ or BINS), max(high, bin_ + 1)
    histogram.low, histogram.high = min(low, high), high
    _clear(histogram.counts[histogram.low : high])
    for place in range(len(values) - 1, -1, -1):
        bin_ = _bin_of(values[_at(place)], bits[_at(place)], slowest)
        histogram.counts[_at(bin_)] += 1
        histogram.firsts[_at(bin_)] = place


@helper
def _bin_of(value: float, bits: int, slowest: float) -> int:
    """0 for a value that can be no candidate."""
    bin_ = bits >> _BIN_SHIFT
    return bin_ if (value <= slowest) & (bin_ >= _MARGIN_BINS) & (bin_ < BINS - _MARGIN_BINS) else 0


@helper
def _leave_out_near(
    candidates: NDArray[np.float64],
    values: NDArray[np.float32],
    histogram: Record,
    left: NDArray[np.int32],
) -> None:
    for bin_ in range(histogram.low, histogram.high):
        if left[_at(bin_)] and _is_known(
            values[histogram.firsts[_at(bin_)]], candidates, _ELSEWHERE_APART
        ):
            left[_at(bin_)] = 0


@helper
def _densest(left: NDArray[np.int32], histogram: Record, least: int, sought: int) -> int:
    """The bin that stands out most from its faster side; or, for _ELSEWHERE, the broadest peak.

    Of equals it is the fastest, and 0 if none holds `least` values. Merits are whole tenths of a
    value, so that the loop is vectorised.
    """
    counts, best = left[histogram.low - 4 :], _NO_MERIT
    broad, against = (5, 0) if sought == _ELSEWHERE else (0, 4)
    for place in range(histogram.high - histogram.low):
        own, beside = counts[place + 4], counts[place + 3] + counts[place + 5]
        core = 10 * own + 5 * beside + broad * (counts[place + 2] + counts[place + 6])
        merit = core - against * (counts[place] + counts[place + 1] + counts[place + 2])
        best = max(best, merit * BINS - place if (own > 0) & (core >= 10 * least) else _NO_MERIT)
    return 0 if best == _NO_MERIT else histogram.low + -best % BINS


@helper
def _fastest(left: NDArray[np.int32], histogram: Record, least: int, most: int) -> int:
    """The fastest bin that holds `least` values, or a much fuller one just behind it; 0 if there
    is none. No bin has more than `most`."""
    best, best_merit, utmost = 0, -np.inf, np.sqrt(most)
    for bin_ in range(histogram.low, histogram.high):
        if utmost - bin_ < best_merit:
            break
        own = left[_at(bin_)]
        if not own:
            continue
        core = own + 0.5 * (left[_at(bin_ - 1)] + left[_at(bin_ + 1)])
        if core >= least:
            merit = np.sqrt(core) - bin_
            is_earlier = merit == best_merit and histogram.firsts[bin_] < histogram.firsts[best]
            if merit > best_merit or is_earlier:
                best, best_merit = bin_, merit
    return best


@helper
def _centre(values: NDArray[np.float32], ns_per_byte: float, tick_ns_per_byte: float) -> float:
    """Mean shift. The window takes in a tick to either side, or a tick would pass for a mode."""
    centre = single(ns_per_byte)
    for share in _MEAN_SHIFT_RADII:
        centre += _mean_offset(values, centre, single(max(share * centre, 1.1 * tick_ns_per_byte)))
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
def _is_known(ns_per_byte: float, candidates: NDArray[np.float64], within: float) -> bool:
    for place in range(len(candidates)):
        if abs(candidates[place] - ns_per_byte) <= within * ns_per_byte:
            return True
    return False


@helper
def _insert(ns_per_byte: float, candidates: NDArray[np.float64], count: int) -> int:
    """Add a new and finite rate to the sorted candidates, if there is room. Returns their count."""
    if (
        not 0 < ns_per_byte < np.inf
        or count == len(candidates)
        or _is_known(ns_per_byte, candidates[:count], _SAME_MODE)
    ):
        return count
    place = count
    while place and candidates[place - 1] > ns_per_byte:
        candidates[place] = candidates[place - 1]
        place -= 1
    candidates[place] = ns_per_byte
    return count + 1
