"""The link's total throughput: where it was constant, its queue, and what it sustained."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.series import Points, Sets, Sizes
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper, single

Edges = NDArray[np.void]

_STRETCH_SEGMENTS = 8  # at least: a shorter stretch shows only the sender's bursts
_PLATEAU_WIDTH = 0.04  # stretches this near each other are on one plateau
_LEAST_SUSTAINED_SEGMENTS = 64  # segments: fewer may be one burst out of a queue or a bucket
_LEAST_BURST_NS = 1e7  # such a burst is taken to last a round trip, and at least this long
_SUSTAINED_PLATEAU_STRETCHES = 4  # a plateau this long caps the sustained rate
_MOST_RANKED = 48  # values: enough for a rough quantile, whose cost may grow as their square


@helper
def ns_per_byte_between(first: Record, last: Record) -> float:
    return (last.time_ns - first.time_ns) / (last.total_bytes - first.total_bytes)


@helper
def quantile(values: NDArray[np.float32], share: float) -> float:
    """Of a few dozen of the values, evenly chosen; NaN if there is none.

    It is the least value that has enough others at or under it. Nothing is sorted or moved.
    """
    step = len(values) // _MOST_RANKED + 1
    count = (len(values) + step - 1) // step
    wanted_rank = int(share * (count - 1) + 0.5)
    best = too_low = single(np.nan)
    for one in range(count):
        value, at_or_under = values[one * step], 0
        if value >= best or value <= too_low:
            continue
        for other in range(count):
            at_or_under += values[np.uint32(other * step)] <= value
        if at_or_under > wanted_rank:
            best = value
        else:
            too_low = value
    return best


@helper
def measure_means(points: Points, series: Record) -> None:
    """The throughput of the whole series, of its last quarter, and of its fastest quarter."""
    last = len(points) - 1
    series.duration_ns = points[last].time_ns - points[0].time_ns
    series.mean_ns_per_byte = ns_per_byte_between(points[0], points[last])
    series.final_ns_per_byte = ns_per_byte_between(
        points[min(3 * last // 4, last - 1)], points[last]
    )
    series.best_ns_per_byte = series.mean_ns_per_byte
    for quarter in range(4):
        ns_per_byte = ns_per_byte_between(
            points[quarter * last // 4], points[(quarter + 1) * last // 4]
        )
        if 0 < ns_per_byte < series.best_ns_per_byte:
            series.best_ns_per_byte = ns_per_byte


@helper
def cut_stretches(points: Points, series: Record, edges: Edges) -> int:
    """Stretches of about equal bytes. Each edge moves to the longest pause near it, so that it
    cuts no burst in two. Returns how many stretches there are."""
    carried = points[len(points) - 1].total_bytes - points[0].total_bytes
    wanted = min(len(points) // 3, int(carried / (_STRETCH_SEGMENTS * series.segment_bytes)))
    wanted = max(min(wanted, records.MOST_STRETCHES), 1)
    reach = len(points) // (2 * wanted + 1)
    carried = points[len(points) - 1 - reach].total_bytes - points[0].total_bytes
    count = place = 0
    for number in range(wanted + 1):
        while points[place].total_bytes - points[0].total_bytes < carried * number / wanted - 1:
            place += 1
        best, slowest = place, single(0)
        for near in range(place, min(place + reach + 1, len(points))):
            if points[near].ns_per_byte > slowest:
                best, slowest = near, points[near].ns_per_byte
        point, edge = points[best], edges[count]
        edge.time_ns, edge.total_bytes, edge.place = point.time_ns, point.total_bytes, best
        edge.queued_ns = point.queued_ns if point.queued_ns > 0 else 0.0
        if slowest > 0 and not series.charges_earlier:
            edge.time_ns -= point.gap_ns
            edge.total_bytes -= point.bytes
            before_ns = points[max(best - 1, 0)].queued_ns
            edge.queued_ns = before_ns if before_ns > 0 else edge.queued_ns
        count += count == 0 or edge.total_bytes > edges[count - 1].total_bytes
    series.stretches = count - 1
    return count - 1


@helper
def measure_plateau(edges: Edges, series: Record, sets: Sets, sizes: Sizes) -> None:
    """The rate that most stretches share, and how much the rate varies between them."""
    count = sizes[records.STRETCHES] = len(edges) - 1
    ns_per_byte, apart = sets[records.STRETCHES, :count], sets[records.SETS, :count]
    for number in range(count):
        ns_per_byte[number] = ns_per_byte_between(edges[number], edges[number + 1])
    series.usual_ns_per_byte = quantile(ns_per_byte, 0.5) if count else series.mean_ns_per_byte
    series.plateau_ns_per_byte, most = series.usual_ns_per_byte, 0
    for number in range(count):
        near, total = 0, 0.0
        for other in range(count):
            if (
                abs(ns_per_byte[other] - ns_per_byte[number])
                <= _PLATEAU_WIDTH * ns_per_byte[number]
            ):
                near, total = near + 1, total + ns_per_byte[other]
        if near > max(most, 1) or (near == most and total / near < series.plateau_ns_per_byte):
            series.plateau_ns_per_byte, most = total / near, near
        apart[number] = abs(ns_per_byte[number] / series.usual_ns_per_byte - 1)
    series.flat_share, series.wobble = most / max(count, 1), quantile(apart, 0.5)
    for number in range(count):
        first, last = edges[number], edges[number + 1]
        growth = (last.queued_ns - first.queued_ns) / (last.total_bytes - first.total_bytes)
        apart[number] = abs((ns_per_byte[number] - growth) / series.usual_ns_per_byte - 1)
    series.sent_wobble = quantile(apart, 0.5)


@helper
def measure_queue(points: Points, edges: Edges, series: Record, sets: Sets) -> None:
    """How long the queue was, and for what share of the time the link was busy.

    A packet that queued for longer than its gap was waiting when the one before it left.
    """
    busy, queued = sets[records.SETS], sets[records.SETS + 1]
    count = losses = 0
    at_losses_ns = most_ns = all_covered_ns = all_ns = 0.0
    for number in range(len(edges) - 1):
        covered_ns = elapsed_ns = total_ns = known = 0.0
        for place in range(edges[number].place + 1, edges[number + 1].place + 1):
            point = points[place]
            if point.queued_ns >= 0:
                gap_ns = point.time_ns - points[place - 1].time_ns
                covered_ns += min(gap_ns, point.queued_ns)
                elapsed_ns += gap_ns
                total_ns, known = total_ns + point.queued_ns, known + 1
                most_ns = max(most_ns, point.queued_ns)
                if point.after_loss:
                    losses, at_losses_ns = losses + 1, at_losses_ns + point.queued_ns
        if elapsed_ns > 0:
            busy[count], queued[count] = covered_ns / elapsed_ns, total_ns / known
            count, all_covered_ns, all_ns = (
                count + 1,
                all_covered_ns + covered_ns,
                all_ns + elapsed_ns,
            )
    series.overall_busy_share = all_covered_ns / all_ns if count else np.nan
    series.busy_share = quantile(busy[:count], 0.5)
    series.usual_queued_ns = quantile(queued[:count], 0.5)
    series.queue_swing_ns = quantile(queued[:count], 1.0) - quantile(queued[:count], 0.0)
    series.loss_queued = at_losses_ns / losses / max(most_ns, 1.0) if losses else np.nan
    if not count:
        series.sent_wobble = np.nan


@helper
def measure_sustained(points: Points, edges: Edges, series: Record) -> None:
    """A rate that the link surely carried. It errs low.

    The first quarter is left out, as a bucket's burst may be in it. Of the other three the middle
    one counts, or all three together, so that no one burst sets it. After a loss a bucket has time
    to fill again, so then only all three count. And it is never above a plateau.
    """
    first, last, count = points[0], points[len(points) - 1], len(edges) - 1
    carried = last.total_bytes - first.total_bytes
    if count < 4 or carried < _LEAST_SUSTAINED_SEGMENTS * series.segment_bytes:
        trip_ns = max(
            series.round_trip_ns if series.round_trip_ns < np.inf else 0.0, _LEAST_BURST_NS
        )
        series.sustained_ns_per_byte = (series.duration_ns + trip_ns + series.tick_ns) / carried
        return
    start, half, late = edges[count // 4], edges[count // 2], edges[3 * count // 4]
    ns_per_byte = _proven_ns_per_byte(start, edges[count], series)
    if not series.lost:
        second, third = (
            _proven_ns_per_byte(start, half, series),
            _proven_ns_per_byte(half, late, series),
        )
        fourth = _proven_ns_per_byte(late, edges[count], series)
        ns_per_byte = min(ns_per_byte, max(min(second, third), min(max(second, third), fourth)))
    is_plateau = series.flat_share * count > _SUSTAINED_PLATEAU_STRETCHES - 0.5
    series.sustained_ns_per_byte = (
        max(ns_per_byte, series.plateau_ns_per_byte) if is_plateau else ns_per_byte
    )


@helper
def _proven_ns_per_byte(first: Record, last: Record, series: Record) -> float:
    """A rate that no queue has raised. Whatever held the first ACK may have held the rest, so
    the time runs from when it could first have come. Data waits mostly at the link itself."""
    held_ns = first.queued_ns if series.from_acks else max(first.queued_ns - last.queued_ns, 0.0)
    elapsed_ns = last.time_ns - first.time_ns + held_ns + series.tick_ns
    return elapsed_ns / (last.total_bytes - first.total_bytes)
