"""Sort the samples of one kind in a block into sets of paces, and sum up the whole."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.estimators.auto import records
from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    FROM_ACK,
    PAIR,
    REPEATED,
    SACKED,
    SENT,
    STAMP_TICK_NS,
    STAMPED,
    Samples,
)
from nettimer_py.runtime.kernels import helper

Points = NDArray[np.void]
Sets = NDArray[np.float32]  # a row for each set, filled up to its size
Sizes = NDArray[np.int64]

_SKEW = 2e-4  # two clocks drift apart by less than this
_STAMP_CHECK_NS = 2e8  # over this long, a millisecond TCP clock must keep up with the capture's
_SAME = 0.03  # two paces this close are one
_SPREAD = 1.2  # a gap that grew by this factor was set by a link
_BURST_BREAK = 2.5  # a gap this much longer than the one before it ends a burst
_AT_ONCE = 0.3  # of a gap, for two answers together
_UNQUEUED = 0.1  # of a gap
_LEAST_SUSTAINED = 64  # segments: fewer may be one burst out of a queue or a bucket
_LEAST_SUSTAINED_TICKS = 32


@helper
def read(samples: Samples, from_acks: bool, points: Points, series: Record) -> None:
    """Fill `points` with the series, and `series` with its counts."""
    kind = FROM_ACK if from_acks else 0
    count = data = lost = sent = stamped = run = segments = 0
    total, largest, origin_ns = 0.0, 0.0, samples[0].time_ns
    for place in range(len(samples)):
        sample = samples[place]
        flags = sample.flags
        if not flags & FROM_ACK:
            data += 1
            lost += flags & (AFTER_HOLE | REPEATED) != 0
            if from_acks and place and samples[place - 1].flags & FROM_ACK:
                points[count - 1].answer_ns = sample.time_ns - samples[place - 1].time_ns
        if flags & FROM_ACK != kind:
            continue
        point = points[count]
        count += 1
        run = run + 1 if flags & ADJACENT and count > 1 else 0
        # An ACK out of order may report data that arrived long before.
        point.bytes = sample.ip_bytes if flags & (ADJACENT | SACKED) or not from_acks else 0
        total += point.bytes
        point.time_ns, point.total_bytes = sample.time_ns - origin_ns, total
        point.run, point.segments, point.answer_ns = run, sample.segments, np.nan
        largest = max(largest, point.bytes / point.segments)
        point.pace = sample.gap_ns / point.bytes if flags & PAIR else np.nan
        point.sent_pace = sample.sent_gap_ns / point.bytes if sample.sent_gap_ns >= 0 else np.nan
        point.sent_ns = sample.sent_ns - origin_ns if flags & (SENT | STAMPED) else np.nan
        segments += sample.segments
        sent += flags & SENT != 0
        stamped += flags & STAMPED != 0
    pairs = 0
    for place in range(count):
        point = points[place]
        point.full = 2 * point.bytes >= largest * point.segments
        if not point.full:  # framing and the hosts' own delays weigh too much on a small packet
            point.pace = np.nan
        pairs += point.pace >= 0
    series.points, series.pairs, series.segment_bytes = count, pairs, largest
    series.from_acks, series.has_sent, series.has_stamps = from_acks, sent > 0, stamped > sent
    series.lost, series.data_points, series.mean_segments = lost, data, segments / max(count, 1)


@helper
def least_delay_ns(samples: Samples, series: Record) -> float:
    """Among samples from before the series, of its kind and about its size; inf if none."""
    least = np.inf
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & (SENT | STAMPED) and (sample.flags & FROM_ACK != 0) == series.from_acks:
            if 2 * sample.ip_bytes >= series.segment_bytes * sample.segments:
                age_ns = samples[len(samples) - 1].time_ns - sample.time_ns
                least = min(least, sample.time_ns - sample.sent_ns + _SKEW * age_ns)
    return least


@helper
def align_delays(points: Points, series: Record, earlier_least_ns: float) -> None:
    """Move each sent time on by the least delay, to when the packet could first have arrived.

    The least delay may drift at the rate of clock skew, so that skew never reads as a queue.
    """
    first, last = points[0], points[len(points) - 1]
    if series.has_stamps and last.time_ns - first.time_ns > _STAMP_CHECK_NS:
        series.has_stamps = (
            0.3 < (last.sent_ns - first.sent_ns) / (last.time_ns - first.time_ns) < 2
        )
    known = series.has_sent or series.has_stamps
    skew = 0.0 if series.from_acks else _SKEW
    rising = least = earlier_least_ns
    falling = np.inf
    for place in range(len(points)):
        point = points[place]
        if not (known and point.full):
            point.sent_ns = np.nan
        delay_ns = point.time_ns - point.sent_ns
        if delay_ns < np.inf:
            least = min(least, delay_ns)
            rising = min(rising, delay_ns - skew * point.time_ns)
            point.least_ns = rising + skew * point.time_ns
    most = total = counted = 0.0
    for place in range(len(points) - 1, -1, -1):
        point = points[place]
        if point.sent_ns < np.inf:
            falling = min(falling, point.time_ns - point.sent_ns + skew * point.time_ns)
            point.sent_ns += min(falling - skew * point.time_ns, point.least_ns)
            queued_ns = point.time_ns - point.sent_ns
            most, total, counted = max(most, queued_ns), total + queued_ns, counted + 1
    series.least_delay_ns = least if series.from_acks and counted else 0.0
    series.most_queued_ns, series.mean_queued_ns = most, total / max(counted, 1.0)


@helper
def sort_into_sets(points: Points, series: Record, sets: Sets, sizes: Sizes) -> None:
    for number in range(records.SETS):
        sizes[number] = 0
    blur_ns = STAMP_TICK_NS if series.has_stamps else series.tick_ns
    burst_end = -1
    for place in range(len(points)):
        point = points[place]
        for number in range(1, len(records.TRAIN_SPANS)):
            span = records.TRAIN_SPANS[number]
            if point.run >= span:
                sets[number, sizes[number]] = _pace_between(points[place - span], point)
                sizes[number] += 1
        if point.run == 0:
            burst_end = -1
        if not point.pace >= 0:
            continue
        before = points[max(place - 1, 0)]
        gap_ns, queued_ns = point.pace * point.bytes, point.time_ns - point.sent_ns
        spread = point.pace > _SPREAD * point.sent_pace + series.tick_ns / point.bytes
        first_queued_ns = before.time_ns - before.sent_ns
        for number, member in (
            (records.PAIRS, True),
            (records.STEADY, abs(point.pace - before.pace) < _SAME * point.pace),
            (records.SPREAD, spread),
            (records.UNCHANGED, abs(point.pace - point.sent_pace) < _SAME * point.pace),
            (records.UNQUEUED, spread and first_queued_ns <= _UNQUEUED * gap_ns + blur_ns),
            (records.CLOCKED, point.answer_ns + before.answer_ns < _AT_ONCE * gap_ns),
            (records.BACKLOGGED, queued_ns > 2 * gap_ns + blur_ns),
        ):
            sets[number, sizes[number]] = point.pace
            sizes[number] += member
        sets[records.AS_SENT, sizes[records.AS_SENT]] = point.sent_pace
        sizes[records.AS_SENT] += point.sent_pace >= 0
        if point.pace > _BURST_BREAK * before.pace:
            if burst_end >= 0:
                sets[records.BURSTS, sizes[records.BURSTS]] = _pace_between(
                    points[burst_end], before
                )
                sizes[records.BURSTS] += 1
            burst_end = place - 1


@helper
def _pace_between(first: Record, last: Record) -> float:
    return (last.time_ns - first.time_ns) / (last.total_bytes - first.total_bytes)


@helper
def measure_throughput(points: Points, series: Record) -> None:
    last = len(points) - 1
    series.mean_pace = _pace_between(points[0], points[last])
    series.final_pace = _pace_between(points[min(3 * last // 4, last - 1)], points[last])
    series.best_pace = series.mean_pace
    for quarter in range(4):
        pace = _pace_between(points[quarter * last // 4], points[(quarter + 1) * last // 4])
        if 0 < pace < series.best_pace:
            series.best_pace = pace
    least_bytes = max(points[last].total_bytes / 8, _LEAST_SUSTAINED * series.segment_bytes)
    fastest = second = np.inf
    start = points[0]
    for place in range(len(points)):
        point = points[place]
        if point.total_bytes - start.total_bytes >= least_bytes:
            if point.time_ns - start.time_ns >= _LEAST_SUSTAINED_TICKS * series.tick_ns:
                pace = _pace_between(start, point)
                fastest, second = min(fastest, pace), min(second, max(fastest, pace))
                start = point
    series.sustained_pace = second


@helper
def measure_bound(points: Points, series: Record) -> None:
    """The least rate that delays allow: nothing sent after a packet arrives before it could have.

    Queues beyond the narrow link can squeeze any gap, but cannot make this rate too high.
    """
    series.bound_pace = np.nan
    if not series.has_sent:
        return
    start, fastest = -1, np.inf
    for place in range(len(points)):
        point = points[place]
        if start >= 0 and point.full:
            since_ns = point.time_ns - points[start].sent_ns + series.tick_ns
            fastest = min(fastest, since_ns / (point.total_bytes - points[start].total_bytes))
        if point.sent_ns < np.inf:
            ahead_ns = point.sent_ns - points[max(start, 0)].sent_ns
            carried = point.total_bytes - points[max(start, 0)].total_bytes
            if start < 0 or not ahead_ns < carried * fastest or fastest == np.inf:
                start = place
    if 0 < fastest < np.inf:
        series.bound_pace = fastest
