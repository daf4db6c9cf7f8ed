"""Sort a series' pairs, trains and bursts into sets of rates."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.series import Points, Sets, Sizes
from nettimer_py.capacity.auto.features.totals import ns_per_byte_between, quantile
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import STAMP_TICK_NS
from nettimer_py.runtime.kernels import helper, single

_SAME_PAIR_RATE = 0.03  # two pairs' rates this close differ only by jitter
_LEAST_DISPERSION = 1.2  # a gap that grew by this factor was set by a link
_BURST_BREAK = 2.5  # a gap this much longer than the one before it ends a burst
_PROMPT_ANSWERS_GAPS = 0.3  # two ACKs that were answered within this, in all, clocked the sender
_UNQUEUED_GAPS = 0.1  # less queueing than this hardly changes a pair's gap
_AGGREGATE_PAUSE = 1.5  # a gap this many times the usual lies between two aggregates
_LARGE_AGGREGATE = 0.6  # of the largest ones' size: smaller ones did not use their whole turn
_SAME_CYCLE = 0.1  # two cycles this close come from one timer


@helper
def sort_into_sets(points: Points, series: Record, sets: Sets, sizes: Sizes) -> None:
    """Fill the sets of single pairs, and BURSTS. `records` says what each set holds."""
    for number in range(records.STRETCHES):
        sizes[number] = 0
    resolution_ns = STAMP_TICK_NS if series.has_stamps else series.tick_ns
    burst_end, shares = -1, series.crossing_share > 0
    pairs = steady = spread = unchanged = unqueued = clocked = own = backlogged = as_sent = 0
    for place in range(len(points)):
        point = points[place]
        if point.run == 0:
            burst_end = -1
        if not point.ns_per_byte >= 0:
            continue
        before = points[max(place - 1, 0)]
        ns_per_byte, gap_ns = point.ns_per_byte, point.gap_ns
        # It is written to every set, and stays in those that count it.
        sets[records.PAIRS, pairs] = sets[records.STEADY, steady] = ns_per_byte
        sets[records.SPREAD, spread] = sets[records.UNCHANGED, unchanged] = ns_per_byte
        sets[records.UNQUEUED, unqueued] = sets[records.CLOCKED, clocked] = ns_per_byte
        sets[records.OWN, own] = sets[records.BACKLOGGED, backlogged] = ns_per_byte
        sets[records.AS_SENT, as_sent] = point.sent_ns_per_byte
        is_spread = (
            ns_per_byte > _LEAST_DISPERSION * point.sent_ns_per_byte + series.tick_ns / point.bytes
        )
        pairs += 1
        steady += abs(ns_per_byte - before.ns_per_byte) < _SAME_PAIR_RATE * ns_per_byte
        spread += is_spread
        unchanged += abs(ns_per_byte - point.sent_ns_per_byte) < _SAME_PAIR_RATE * ns_per_byte
        unqueued += is_spread & (
            before.time_ns - before.sent_ns <= _UNQUEUED_GAPS * gap_ns + resolution_ns
        )
        clocked += point.answer_ns + before.answer_ns < _PROMPT_ANSWERS_GAPS * gap_ns
        own += shares & (not point.crossing)
        backlogged += point.time_ns - point.sent_ns > 2 * gap_ns + resolution_ns
        as_sent += point.sent_ns_per_byte >= 0
        if point.ns_per_byte > _BURST_BREAK * before.ns_per_byte:
            if burst_end >= 0:
                sets[records.BURSTS, sizes[records.BURSTS]] = ns_per_byte_between(
                    points[burst_end], before
                )
                sizes[records.BURSTS] += 1
            burst_end = place - 1
    sizes[records.PAIRS], sizes[records.STEADY], sizes[records.SPREAD] = pairs, steady, spread
    sizes[records.UNCHANGED], sizes[records.UNQUEUED], sizes[records.OWN] = unchanged, unqueued, own
    sizes[records.CLOCKED], sizes[records.BACKLOGGED] = clocked, backlogged
    sizes[records.AS_SENT] = as_sent


@helper
def list_trains(points: Points, columns: NDArray[np.float64], sets: Sets, sizes: Sizes) -> None:
    """The rate of each train within a run of adjacent points. Copying the times and totals to
    `columns` lets the divisions be vectorised."""
    times_ns, totals = columns[0], columns[1]
    for place in range(len(points)):
        times_ns[place], totals[place] = points[place].time_ns, points[place].total_bytes
    stop = 0
    while stop < len(points):
        start, stop = stop, stop + 1
        while stop < len(points) and points[np.uint32(stop)].run:
            stop += 1
        for number in range(1, len(records.TRAIN_SPANS)):
            span, ns_per_byte = records.TRAIN_SPANS[number], sets[number, sizes[number] :]
            if stop - start > span:
                _time_trains(span, times_ns[start:stop], totals[start:stop], ns_per_byte)
                sizes[number] += stop - start - span


@helper
def _time_trains(
    span: int,
    times_ns: NDArray[np.float64],
    totals: NDArray[np.float64],
    ns_per_byte: NDArray[np.float32],
) -> None:
    ends_ns, ends = times_ns[span:], totals[span:]
    for place in range(len(ends)):
        ns_per_byte[place] = (ends_ns[place] - times_ns[place]) / (ends[place] - totals[place])


@helper
def find_aggregates(points: Points, series: Record, sets: Sets, sizes: Sizes) -> None:
    """Measure the bursts in which radios, grants and timers hand on packets, between pauses."""
    ns_per_byte, carried, cycles = (
        sets[records.AGGREGATES],
        sets[records.SETS],
        sets[records.SETS + 1],
    )
    count = regular = 0
    begun, in_bursts, began_ns, began_bytes = -1, 0.0, 0.0, 0.0
    pause = single(_AGGREGATE_PAUSE * series.usual_ns_per_byte)
    for place in range(len(points)):
        point = points[place]
        if point.run == 0:
            begun = -1
        elif point.gap_ns > pause * point.bytes:
            ended_ns, ended_bytes = point.time_ns - point.gap_ns, point.total_bytes - point.bytes
            size, cycle_ns = ended_bytes - began_bytes, ended_ns - began_ns
            if begun >= 0 and size > points[begun].bytes:
                ns_per_byte[count], carried[count], cycles[count] = cycle_ns / size, size, cycle_ns
                regular += count > 0 and abs(cycles[count - 1] - cycle_ns) < _SAME_CYCLE * cycle_ns
                inner_ns, inner = ended_ns - points[begun].time_ns, size - points[begun].bytes
                in_bursts += size * (2 * inner_ns < inner * series.usual_ns_per_byte)
                count += 1
            begun, began_ns, began_bytes = place, ended_ns, ended_bytes
    series.bursts, series.regular_share = count, regular / max(count, 1)
    series.burst_share = in_bursts / max(points[len(points) - 1].total_bytes, 1.0)
    series.cycle_ns = quantile(cycles[:count], 0.5)
    least_bytes, large = _LARGE_AGGREGATE * quantile(carried[:count], 0.9), 0
    for place in range(count):
        ns_per_byte[large] = ns_per_byte[place]
        large += carried[place] >= least_bytes
    sizes[records.AGGREGATES] = large
