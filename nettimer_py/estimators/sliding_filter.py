"""The published filter's greatest f(x), window after window. `nettimer` has the equations.

The pairs are kept sorted by rate. When a window slides, those that left are struck out and the new
ones merged in, so each position takes time in proportion to its length.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch
from nettimer_py.capture.packets import Record
from nettimer_py.estimators import notes
from nettimer_py.estimators.estimate import LEAST_PAIRS, LOW, Estimates
from nettimer_py.flows.samples import SAMPLES_AHEAD, Blocks, Samples, is_pair
from nettimer_py.runtime.kernels import helper, inlined, kernel

# A pair that the path left as it was lies on the x = y line. Rounding, or a skew of up to 200 ppm
# between two clocks, must not push it over.
LINE_TOLERANCE = 2e-4
# The paper gives no interval. These quantiles of the received rates, stretched to hold the
# estimate's own kernel, hold the truth about 9 times in 10 on the lab's paths.
_RANGE = (0.25, 0.98)
_PAIR = np.dtype([("x", "f8"), ("log_x", "f8"), ("p", "f8"), ("place", "u4"), ("rank", "u4")])
_FEW = 64  # pairs, which are sorted by insertion alone
_RANKS_AN_E_FOLD, _LEAST_LOG = 1 << 26, -16  # in 32 bits, from 1e-7 to 7e20 b/s
Pairs = NDArray[np.void]


def judge_windows(
    batch: Blocks, settings: NDArray[np.float64], window: int, estimates: Estimates
) -> None:
    """`settings` holds the kernel's width, and the weights of d, p and r."""
    longest = int((batch.blocks["stop"] - batch.blocks["start"]).max(initial=0))
    scratch = np.empty((3, longest), _PAIR), np.empty((2, longest + 1)), np.empty(256, "u4")
    _judge_windows(batch.blocks, batch.samples, settings, min(window, 1 << 62), *scratch, estimates)


@kernel
def _judge_windows(
    blocks: NDArray[np.void],
    samples: Samples,
    settings: NDArray[np.float64],
    window: int,
    lists: Pairs,
    sums: NDArray[np.float64],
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
        added = _read(samples, stop, block.stop, block.vantage, fresh)
        _sort(fresh[:added], spare, tallies)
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
def _read(samples: Samples, start: int, stop: int, vantage: int, pairs: Pairs) -> int:
    """The pairs that pass the x = y cut, with equation 7."""
    count = 0
    for place in range(start, stop):
        sample = samples[place]
        if is_pair(sample, vantage):
            bits = 8e9 * sample.ip_bytes
            x, sent = bits / sample.gap_ns, bits / sample.sent_gap_ns
            if sample.sent_gap_ns < 0 or not x > sent * (1 + LINE_TOLERANCE):
                pair, count = pairs[count], count + 1
                pair.x, pair.log_x, pair.place = x, math.log(x), place
                pair.rank = int((pair.log_x - _LEAST_LOG) * _RANKS_AN_E_FOLD)
                pair.p = 1 - pair.log_x / math.log(sent) if sent > 1 else 0.0
    return count


@helper
def _sort(pairs: Pairs, spare: Pairs, tallies: NDArray[np.uint32]) -> None:
    """Equals keep their order. Many pairs are first dealt out by each byte of their `rank`."""
    source, target = pairs, spare
    for shift in range(0, 32 if len(pairs) > _FEW else 0, 8):
        for digit in range(len(tallies)):
            tallies[digit] = 0
        for place in range(len(pairs)):
            tallies[source[place].rank >> shift & 0xFF] += 1
        start = 0
        for digit in range(len(tallies)):
            tallies[digit], start = start, start + tallies[digit]
        for place in range(len(pairs)):
            digit = source[place].rank >> shift & 0xFF
            target[tallies[digit]] = source[place]
            tallies[digit] += 1
        source, target = target, source
    for place in range(1, len(pairs)):
        if pairs[place].x < pairs[place - 1].x:
            spare[0] = pairs[place]
            while place and spare[0].x < pairs[place - 1].x:
                pairs[place], place = pairs[place - 1], place - 1
            pairs[place] = spare[0]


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
        while pairs[first].x < x - width * x:
            first += 1
        while last < len(pairs) and pairs[last].x <= x + width * x:
            last += 1
        below = (place - first) * x - (sums[place] - sums[first])
        above = (sums[last] - sums[place]) - (last - place) * x
        densities[place] = last - first - (below + above) / (width * x)
        densest = max(densest, densities[place])
    least, span = pairs[0].log_x, pairs[len(pairs) - 1].log_x - pairs[0].log_x
    best, greatest = pairs[0], -np.inf
    for place in range(len(pairs)):
        pair = pairs[place]
        r = (pair.log_x - least) / span if span > 0 else 1.0
        f = settings[1] * densities[place] / densest + settings[2] * pair.p + settings[3] * r
        if f > greatest or (f == greatest and pair.place < best.place):
            best, greatest = pair, f
    estimate.capacity_bps, estimate.confidence = best.x, LOW
    estimate.segment_bytes = samples[best.place].ip_bytes / samples[best.place].segments
    estimate.low_bps = min(_quantile(pairs, _RANGE[0]), best.x / (1 + width))
    estimate.high_bps = max(_quantile(pairs, _RANGE[1]), best.x * (1 + width))


@helper
def _quantile(pairs: Pairs, share: float) -> float:
    at = share * (len(pairs) - 1)
    lower, upper = pairs[int(at)].x, pairs[min(int(at) + 1, len(pairs) - 1)].x
    return lower + (upper - lower) * (at - int(at))
