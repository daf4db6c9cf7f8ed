"""The published filter's greatest f(x), window after window. `nettimer` has the equations.

The pairs are kept sorted by rate. When a window slides, those that left are struck out and the new
ones merged in, so each position takes time in proportion to its length.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import LEAST_PAIRS, LOW, Estimates
from nettimer_py.capture.fields import prefetch
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import SAMPLES_AHEAD, Blocks, Samples, is_pair
from nettimer_py.runtime.kernels import helper, inlined, kernel

# A pair that the path left as it was lies on the x = y line. Rounding, or a skew of up to 200 ppm
# between two clocks, must not push it over.
LINE_TOLERANCE = 2e-4
# The paper gives no interval. These quantiles of the received rates, stretched to hold the
# estimate's own kernel, hold the truth about 9 times in 10 on the lab's paths.
_INTERVAL_QUANTILES = (0.25, 0.98)
_WINDOW_ENTRY = np.dtype([("x", "f8"), ("p", "f8"), ("place", "i8")])
_MOST_INSERTION_SORTED = 64  # pairs: for more, a radix sort first is quicker
_RANK_BYTES = 4  # a single float's, which are in the order of its values
_at = np.uint32  # numba then spares the test for a negative index
Pairs = NDArray[np.void]


def estimate_windows(
    batch: Blocks, settings: NDArray[np.float64], window: int, estimates: Estimates
) -> None:
    """Estimate from the last `window` pairs of each block.

    `settings` holds the density kernel's width, and the weights of d, p and r.
    """
    longest = int((batch.blocks["stop"] - batch.blocks["start"]).max(initial=0))
    _estimate_windows(
        batch.blocks,
        batch.samples,
        settings,
        min(window, 1 << 62),
        np.empty((3, longest), _WINDOW_ENTRY),
        np.empty((2, longest + 1)),
        np.empty((2, longest), np.int64),
        np.empty((_RANK_BYTES, 256), np.uint32),
        estimates,
    )


@kernel
def _estimate_windows(
    blocks: NDArray[np.void],
    samples: Samples,
    settings: NDArray[np.float64],
    window: int,
    lists: Pairs,
    sums: NDArray[np.float64],
    keys: NDArray[np.int64],
    tallies: NDArray[np.uint32],
    estimates: Estimates,
) -> None:
    held, fresh, spare = lists[0], lists[1], lists[2]
    count = start = stop = 0
    for number in range(len(blocks)):
        block, estimate = blocks[number], estimates[number]
        first, pairs, carried, elapsed_ns = block.stop, 0, 0, 0.0
        while first > block.start and pairs < window:
            first -= 1
            prefetch(samples, first - SAMPLES_AHEAD)
            if is_pair(samples[first], block.vantage):
                pairs, carried = pairs + 1, carried + samples[first].ip_bytes
                elapsed_ns += samples[first].gap_ns
        slides = number > 0 and blocks[number - 1].vantage == block.vantage
        if not (slides and start <= first <= stop <= block.stop):
            count, stop = 0, first
        kept = 0
        for place in range(count):
            held[kept] = held[place]
            kept += held[place].place >= first
        added = _read(samples[stop : block.stop], stop, block.vantage, spare)
        _sort(spare[:added], fresh if kept else held, keys, tallies)
        if kept:
            _merge(held[:kept], fresh[:added], spare)
            held, spare = spare, held
        count, start, stop = kept + added, first, block.stop
        estimate.pairs = pairs
        if pairs < min(LEAST_PAIRS, window):
            estimate.notes = notes.TOO_SHORT
            continue
        estimate.throughput_bps = 8e9 * carried / elapsed_ns
        if count:
            _choose(held[:count], samples, settings, sums, estimate)
        else:
            estimate.notes = notes.ALL_SQUEEZED


@helper
def _read(samples: Samples, start: int, vantage: int, pairs: Pairs) -> int:
    """The pairs that pass the x = y cut, with equation 7. Their places count from `start`."""
    count = 0
    for place in range(len(samples)):
        sample = samples[place]
        if is_pair(sample, vantage):
            bits = 8e9 * sample.ip_bytes
            x, sent = bits / sample.gap_ns, bits / sample.sent_gap_ns
            if sample.sent_gap_ns < 0 or not x > sent * (1 + LINE_TOLERANCE):
                pair, count = pairs[_at(count)], count + 1
                pair.x, pair.place = x, start + place
                pair.p = 1 - math.log(x) / math.log(sent) if sent > 1 else 0.0
    return count


@helper
def _sort(
    pairs: Pairs, ordered: Pairs, keys: NDArray[np.int64], tallies: NDArray[np.uint32]
) -> None:
    """A stable sort by rate. Many pairs are first sorted roughly, as single floats."""
    for place in range(len(pairs)):
        keys[0, place] = np.int64(np.float32(pairs[place].x).view(np.int32)) << 32 | place
    if len(pairs) > _MOST_INSERTION_SORTED:
        _radix_sort(keys[0, : len(pairs)], keys[1, : len(pairs)], tallies)
    for place in range(len(pairs)):
        pair = pairs[_at(keys[0, place])]
        while place and pair.x < ordered[_at(place - 1)].x:
            ordered[place], place = ordered[place - 1], place - 1
        ordered[_at(place)] = pair


@helper
def _radix_sort(
    keys: NDArray[np.int64], spare: NDArray[np.int64], tallies: NDArray[np.uint32]
) -> None:
    """Sort the keys by their upper 32 bits."""
    for byte in range(_RANK_BYTES):
        for digit in range(256):
            tallies[byte, digit] = 0
    for place in range(len(keys)):
        for byte in range(_RANK_BYTES):
            tallies[byte, keys[place] >> 32 + 8 * byte & 0xFF] += 1
    for byte in range(_RANK_BYTES):
        start, starts = 0, tallies[byte]
        for digit in range(256):
            starts[digit], start = start, start + starts[digit]
        for place in range(len(keys)):
            key = keys[place]
            at = starts[key >> 32 + 8 * byte & 0xFF]
            spare[at], starts[key >> 32 + 8 * byte & 0xFF] = key, at + 1
        keys, spare = spare, keys


@inlined
def _merge(one: Pairs, other: Pairs, both: Pairs) -> None:
    left = right = 0
    while left < len(one) and right < len(other):
        if other[right].x < one[left].x:
            both[left + right], right = other[right], right + 1
        else:
            both[left + right], left = one[left], left + 1
    for place in range(left, len(one)):
        both[place + right] = one[place]
    for place in range(right, len(other)):
        both[len(one) + place] = other[place]


@helper
def _choose(
    pairs: Pairs,
    samples: Samples,
    settings: NDArray[np.float64],
    scratch: NDArray[np.float64],
    estimate: Record,
) -> None:
    """Equations 5, 6, 8 and 9. Of equals, the earliest pair is taken."""
    sums, densities, width = scratch[0], scratch[1], settings[0]
    sums[0] = densest = 0.0
    for place in range(len(pairs)):
        sums[place + 1] = sums[place] + pairs[place].x
    first = last = 0
    for place in range(len(pairs)):
        x = pairs[place].x
        while pairs[_at(first)].x < x - width * x:
            first += 1
        while last < len(pairs) and pairs[_at(last)].x <= x + width * x:
            last += 1
        below = (place - first) * x - (sums[place] - sums[_at(first)])
        above = (sums[_at(last)] - sums[place]) - (last - place) * x
        densities[place] = last - first - (below + above) / (width * x)
        densest = max(densest, densities[place])
    least = math.log(pairs[0].x)
    span = math.log(pairs[len(pairs) - 1].x) - least
    best, greatest, r, x = pairs[0], -np.inf, 1.0, np.inf
    for place in range(len(pairs) - 1, -1, -1):
        pair = pairs[_at(place)]
        partial = settings[1] * densities[_at(place)] / densest + settings[2] * pair.p
        if partial + settings[3] * r < greatest:  # even with a faster pair's r
            continue
        if span > 0 and pair.x != x:
            r, x = (math.log(pair.x) - least) / span, pair.x
        f = partial + settings[3] * r
        if f > greatest or (f == greatest and pair.place < best.place):
            best, greatest = pair, f
    estimate.capacity_bps, estimate.confidence = best.x, LOW
    estimate.segment_bytes = samples[best.place].ip_bytes / samples[best.place].segments
    estimate.low_bps = min(_quantile(pairs, _INTERVAL_QUANTILES[0]), best.x / (1 + width))
    estimate.high_bps = max(_quantile(pairs, _INTERVAL_QUANTILES[1]), best.x * (1 + width))


@helper
def _quantile(pairs: Pairs, share: float) -> float:
    at = share * (len(pairs) - 1)
    lower, upper = pairs[int(at)].x, pairs[min(int(at) + 1, len(pairs) - 1)].x
    return lower + (upper - lower) * (at - int(at))
