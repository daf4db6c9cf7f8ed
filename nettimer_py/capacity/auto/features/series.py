"""Read the samples of one kind in a block as a series of points on their link."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    FROM_ACK,
    LEAST_SIZE_PERCENT,
    PAIR,
    REPEATED,
    SACKED,
    SAMPLES_AHEAD,
    SENT,
    STAMPED,
    Samples,
)
from nettimer_py.runtime.kernels import helper, single

Points = NDArray[np.void]
Sets = NDArray[np.float32]  # a row for each set, filled up to its size
Sizes = NDArray[np.uint32]

_UNEQUAL_SIZES = 1.25  # sizes that differ by this factor tell the two ways of charging apart
_CHARGING_TOLERANCE = 0.05  # two successive rates this close agree, given jitter
_LEAST_CHARGED_EARLIER = 3  # steady pairs: fewer may agree by coincidence
_LEAST_SIZE_RATIO = LEAST_SIZE_PERCENT / 100


@helper
def read(samples: Samples, from_acks: bool, points: Points, series: Record) -> None:
    """Fill `points` with the series, and `series` with its counts."""
    kind = FROM_ACK if from_acks else 0
    count = sent = stamped = run = segments = 0
    total = own = largest = 0.0
    origin_ns, waited_ns, lost = samples[0].time_ns, single(np.nan), False
    for place in range(len(samples)):
        sample = samples[place]
        prefetch(samples, place + SAMPLES_AHEAD)
        flags = sample.flags
        if not flags & FROM_ACK:
            lost |= flags & (AFTER_HOLE | REPEATED) != 0
            waited_ns = sample.waited_ns if sample.waited_ns >= 0 else single(np.nan)
            if from_acks and place and samples[place - 1].flags & FROM_ACK:
                points[count - 1].answer_ns = sample.time_ns - samples[place - 1].time_ns
        if flags & FROM_ACK != kind:
            continue
        point = points[count]
        count += 1
        is_timed = sample.link_gap_ns >= 0
        run = run + 1 if (is_timed or flags & ADJACENT) and count > 1 else 0
        # An ACK out of order may report data that arrived long before.
        point.bytes = sample.ip_bytes if flags & (ADJACENT | SACKED) or not from_acks else 0
        own += point.bytes
        total += point.bytes + np.float64(sample.others_bytes)
        point.time_ns, point.total_bytes = sample.time_ns - origin_ns, total
        point.run, point.segments, point.answer_ns = run, sample.segments, np.nan
        largest = max(largest, point.bytes / point.segments)
        point.gap_ns = sample.link_gap_ns if is_timed else np.nan
        point.before_bytes, point.crossing = sample.before_bytes, sample.others_bytes > 0
        point.ns_per_byte = point.gap_ns / point.bytes if flags & PAIR or not from_acks else np.nan
        sent_gap_ns = sample.link_sent_gap_ns
        point.sent_ns_per_byte = sent_gap_ns / point.bytes if sent_gap_ns >= 0 else np.nan
        point.sent_ns = sample.sent_ns - origin_ns if flags & (SENT | STAMPED) else np.nan
        point.queued_ns, point.after_loss, lost = waited_ns, lost, False
        segments += sample.segments
        sent += flags & SENT != 0
        stamped += flags & STAMPED != 0
    series.points, series.segment_bytes, series.own_share = count, largest, own / max(total, 1.0)
    series.from_acks, series.has_sent, series.has_stamps = from_acks, sent > 0, stamped > sent
    series.mean_segments = segments / max(count, 1)
    series.charges_earlier = _charges_earlier(points[:count])
    _choose_pairs(points[:count], series)


@helper
def _charges_earlier(points: Points) -> bool:
    """Whether a gap is the time of the packet before it, and not of the one after.

    A link takes its time over a packet and then hands it on. Linux's htb hands it on first, and
    then waits off its cost. Where sizes differ, only one of the two readings gives a steady rate.
    """
    by_own = by_earlier = 0
    for place in range(1, len(points)):
        point, last = points[place], points[place - 1]
        growth = point.bytes * last.before_bytes / (point.before_bytes * last.bytes)
        if growth > _UNEQUAL_SIZES or growth * _UNEQUAL_SIZES < 1:
            slower = point.gap_ns / last.gap_ns
            by_own += abs(slower * last.bytes / point.bytes - 1) < _CHARGING_TOLERANCE
            by_earlier += (
                abs(slower * last.before_bytes / point.before_bytes - 1) < _CHARGING_TOLERANCE
            )
    return by_earlier >= _LEAST_CHARGED_EARLIER and by_earlier > 2 * by_own


@helper
def _choose_pairs(points: Points, series: Record) -> None:
    """Keep a rate only for the points whose sizes make a usable pair.

    Framing and the hosts' own delays weigh too much on a small packet. And one that is smaller
    than the packet before it catches up on later links.
    """
    pairs = crossing = 0
    largest = single(series.segment_bytes)
    for place in range(len(points)):
        point = points[place]
        point.full = 2 * point.bytes >= largest * point.segments
        if series.charges_earlier:
            is_pair = 2 * point.before_bytes >= largest
            point.total_bytes -= point.bytes
            point.sent_ns_per_byte *= point.bytes / point.before_bytes
            point.bytes = point.before_bytes
            point.ns_per_byte = point.gap_ns / point.bytes
        else:
            is_pair = point.full and point.bytes >= _LEAST_SIZE_RATIO * min(
                point.before_bytes, largest
            )
        if not is_pair:
            point.ns_per_byte = np.nan
        pairs += point.ns_per_byte >= 0
        crossing += point.crossing and point.ns_per_byte >= 0
    series.pairs, series.crossing_share = pairs, crossing / max(pairs, 1)
