"""Measure what speaks for and against each candidate.

All of it is relative to the candidate: shares, ratios of rates, and times in units of one
packet's time at that rate. The absolute quantities are the packets' size, and how a gap compares
with a host's jitter and with the slowest links.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.series import Points, Sets, Sizes
from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper, single
from nettimer_py.runtime.lanes import (
    LANES,
    Lanes,
    fused,
    load,
    load_whole,
    spread,
    store,
    total,
    where,
)

_OPENING_PAIRS = 8  # an initial window: sent before pacing starts, and into a full token bucket
_HOST_JITTER_NS = 30_000.0
_SLOW_LINK_NS = 1e8  # few links take longer over a packet; many applications do
_LARGE_PACKET_BYTES = 1200  # from here on, size says nothing more about framing or the sender
_MANAGED_QUEUE_NS = 1e7  # CoDel and its kin keep a queue shorter than this
_ON_TIME = 0.15  # of a packet's time
_ZERO = single(0)


@helper
def _squash(value: float, half: float) -> float:
    """Map 0, `half` and infinity to 0, 0.5 and 1, and negative values alike."""
    return value / (abs(value) + half) if abs(value) < np.inf else 0.0


@helper
def _ratio(ns_per_byte: float, other: float, half: float) -> float:
    """How much faster the first pace is than the other; 0 if they agree or one is unknown."""
    return _squash((other - ns_per_byte) / min(other, ns_per_byte), half) if other > 0 else 0.0


@helper
def _count_rings(
    values: NDArray[np.float32], size: int, ns_per_byte: float, rings: NDArray[np.float32]
) -> None:
    """How many values lie in each band of rate, slowest first. The middle one is 0.7% each way."""
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = c8 = c9 = spread(np.int32(0))  # to stay in registers
    for start in range(0, size, LANES):
        slowness = load_whole(values, start) * (1 / ns_per_byte)
        c0, c1 = c0 + (slowness < 1 / 0.48), c1 + (slowness < 1 / 0.76)
        c2, c3 = c2 + (slowness < 1 / 0.9), c3 + (slowness < 1 / 0.97)
        c4, c5 = c4 + (slowness < 1 / 0.993), c5 + (slowness < 1 / 1.007)
        c6, c7 = c6 + (slowness < 1 / 1.03), c7 + (slowness < 1 / 1.1)
        c8, c9 = c8 + (slowness < 1 / 1.4), c9 + (slowness < 1 / 3)
    rings[0], rings[1], rings[2], rings[3] = size, total(c0), total(c1), total(c2)
    rings[4], rings[5], rings[6], rings[7] = total(c3), total(c4), total(c5), total(c6)
    rings[8], rings[9], rings[10] = total(c7), total(c8), total(c9)
    for ring in range(records.RINGS - 1):
        rings[ring] -= rings[ring + 1]


@helper
def _share_near(values: NDArray[np.float32], ns_per_byte: float) -> float:
    near = spread(np.int32(0))
    for start in range(0, len(values), LANES):
        near += abs(load(values, start) - ns_per_byte) <= records.NEAR * ns_per_byte
    return total(near) / max(len(values), 1)


@helper
def describe_sets(sets: Sets, sizes: Sizes, weighed: NDArray[np.void]) -> None:
    """The same for all of a series' candidates. Each set is padded with NaN, for `_count_rings`."""
    for number in range(records.SETS):
        store(sets[number], sizes[number], spread(single(np.nan)))
        size = _squash(np.sqrt(sizes[number]), 8.0)
        for place in range(len(weighed)):
            weighed[place].set_sizes[number] = size


@helper
def count_support(
    sets: Sets, sizes: Sizes, mode: Record, evidence: Record, columns: NDArray[np.float32]
) -> None:
    """Where each set lies around the candidate, and when its pairs came. `columns` is the evidence
    as a row of numbers."""
    for number in range(records.SETS):
        rings, size = evidence.rings[number], sizes[number]
        _count_rings(sets[number], signed(size), mode.ns_per_byte, rings)
        mode.near[number] = rings[4] + rings[5] + rings[6]
        if number == records.PAIRS:
            mode.faster = rings[8] + rings[9] + rings[10]
            evidence.few_support = _squash(float(rings[5]), 3.0)
        scale = single(1 / max(size, 1))
        for ring in range(records.RINGS):
            rings[ring] *= scale
    for column in range(records.SETS * records.RINGS):  # all together, so as to run in lanes
        columns[column] = np.sqrt(columns[column])
    pairs = sets[records.PAIRS, : sizes[records.PAIRS]]
    for quarter in range(4):
        part = pairs[quarter * len(pairs) // 4 : (quarter + 1) * len(pairs) // 4]
        mode.quarters[quarter] = _share_near(part, mode.ns_per_byte)
        evidence.quarters[quarter] = np.sqrt(mode.quarters[quarter])
    evidence.opening = _share_near(pairs[:_OPENING_PAIRS], mode.ns_per_byte)
    evidence.support = _squash(float(mode.near[records.PAIRS]), 20.0)


# What `replay` finds: a row each, with a lane for each of up to MOST_MODES candidates.
LANE_TOTALS = 14
_PACE, _BURST, _LATE_BURST, _BURST_SUM, _EARLY = range(0, 5 * LANES, LANES)
_SUPPORT, _SEGMENTS, _SUPPORT_QUEUED, _SUPPORT_LEAST = range(5 * LANES, 9 * LANES, LANES)
_TOO_EARLY, _LATE_SUM, _QUEUED, _ON_TIME_COUNT, _SLACK = range(9 * LANES, 14 * LANES, LANES)


@helper
def replay(
    points: Points, series: Record, paces: NDArray[np.float64], lanes: NDArray[np.float32]
) -> None:
    """Run the series through a link of each candidate's rate."""
    for lane in range(LANES):
        lanes[_PACE + lane] = paces[min(lane, len(paces) - 1)]
    _replay_arrivals(points, single(series.segment_bytes), lanes)
    _replay_departures(points if series.has_sent else points[:1], lanes)


@helper
def _replay_arrivals(points: Points, segment_bytes: float, lanes: NDArray[np.float32]) -> None:
    """`ahead` is how far the arrivals have outrun the link: the size of the token bucket that would
    explain them."""
    ns_per_byte, least = load(lanes, _PACE), spread(single(np.inf))
    zero = ahead = burst = late_burst = burst_sum = early = spread(_ZERO)
    support = segments = queued = zero
    for place in range(1, len(points)):
        point, before = points[place], points[np.uint32(place - 1)]
        gap_ns, carried = point.time_ns - before.time_ns, point.total_bytes - before.total_bytes
        ahead = max(zero, ahead + fused(ns_per_byte, carried, -gap_ns))
        burst, burst_sum = max(burst, ahead), burst_sum + ahead
        early += ahead > ns_per_byte * segment_bytes
        if 3 * place > len(points):
            late_burst = max(late_burst, ahead)
        near = abs(ns_per_byte - point.ns_per_byte) <= ns_per_byte * records.NEAR
        queued_ns = max(zero, spread(single(point.time_ns - point.sent_ns)))
        support += near
        segments = where(near, segments + point.segments, segments)
        queued = where(near, queued + queued_ns, queued)
        least = where(near & (queued_ns < least), queued_ns, least)
    _store(lanes, _BURST, (burst, late_burst, burst_sum, early, support, segments, queued, least))


@helper
def _replay_departures(points: Points, lanes: NDArray[np.float32]) -> None:
    """`wait` is how long the flow's own packets would have made this one queue at the link. One
    that queued for less arrived too early for that rate to be the capacity."""
    ns_per_byte, slack = load(lanes, _PACE), spread(single(np.inf))
    zero = wait = too_early = late_sum = queued = on_time = spread(_ZERO)
    sent_ns, unsent_bytes = points[0].sent_ns, _ZERO
    for place in range(1, len(points)):
        point = points[place]
        unsent_bytes += single(point.total_bytes - points[np.uint32(place - 1)].total_bytes)
        if not point.sent_ns < np.inf:
            continue
        if sent_ns < np.inf:
            wait = max(zero, wait + fused(ns_per_byte, unsent_bytes, sent_ns - point.sent_ns))
            late = spread(single(point.time_ns - point.sent_ns)) - wait
            too_early, late_sum = max(too_early, zero - late), late_sum + late
            tolerance = ns_per_byte * (single(_ON_TIME) * point.bytes)
            waited = wait > tolerance
            queued += waited
            on_time += waited & (abs(late) < tolerance)
            slack = where(waited & (late < slack), late, slack)
        sent_ns, unsent_bytes = point.sent_ns, _ZERO
    _store(lanes, _TOO_EARLY, (too_early, late_sum, queued, on_time, slack))


@helper
def _store(lanes: NDArray[np.float32], first: int, rows: tuple[Lanes, ...]) -> None:
    for number in range(len(rows)):
        store(lanes, first + number * LANES, rows[number])


@helper
def describe_replay(lane: NDArray[np.float32], series: Record, evidence: Record) -> None:
    """Of the candidate whose lane comes first."""
    packet_ns = lane[_PACE] * series.segment_bytes
    points, support = series.points - 1, max(lane[_SUPPORT], 1.0)
    evidence.burst = _squash(np.sqrt(lane[_BURST] / packet_ns), 2.0)
    evidence.late_burst = _squash(np.sqrt(lane[_LATE_BURST] / packet_ns), 2.0)
    evidence.mean_burst = _squash(np.sqrt(lane[_BURST_SUM] / points / packet_ns), 1.0)
    evidence.early_share = np.sqrt(lane[_EARLY] / points)
    evidence.too_early = _squash(lane[_TOO_EARLY] / packet_ns, 0.7)
    evidence.mean_late = _squash(lane[_LATE_SUM] / points / packet_ns, 2.0)
    evidence.self_queued = np.sqrt(lane[_QUEUED] / points)
    evidence.on_time = _squash(float(lane[_ON_TIME_COUNT]), 4.0)
    evidence.queued_slack = _squash(lane[_SLACK] / packet_ns, 0.5)
    segments = max(lane[_SEGMENTS] / support, 1.0)
    evidence.segments = _squash(segments - 1, 2.0)
    evidence.support_queued = _squash(lane[_SUPPORT_QUEUED] / support / packet_ns, 5.0)
    evidence.support_unqueued = _squash(lane[_SUPPORT_LEAST] / packet_ns, 1.5)
    evidence.host_time = _squash(segments * packet_ns, _HOST_JITTER_NS)
    evidence.long_time = _squash(np.sqrt(packet_ns / _SLOW_LINK_NS), 1.0)
    evidence.packet_size = min(series.segment_bytes / _LARGE_PACKET_BYTES, 1.0)
    evidence.ticks_a_gap = _squash(series.tick_ns / (segments * packet_ns), 0.1)
    evidence.ticks_a_packet = _squash(series.tick_ns / packet_ns, 3.0)


@helper
def describe_series(block: Record, series: Record, mode: Record, evidence: Record) -> None:
    ns_per_byte = mode.ns_per_byte
    packet_ns = ns_per_byte * series.segment_bytes
    evidence.over_mean = _ratio(ns_per_byte, series.mean_ns_per_byte, 1.5)
    evidence.over_final = _ratio(ns_per_byte, series.final_ns_per_byte, 0.5)
    evidence.over_best = _ratio(ns_per_byte, series.best_ns_per_byte, 0.5)
    evidence.over_bound = _ratio(ns_per_byte, series.bound_ns_per_byte, 0.5)
    evidence.near_bound = _ratio(ns_per_byte, series.bound_ns_per_byte, 0.04)
    evidence.most_queued = _squash(np.sqrt(series.most_queued_ns / packet_ns), 3.0)
    evidence.mean_queued = _squash(np.sqrt(series.mean_queued_ns / packet_ns), 2.0)
    evidence.round_trip = _squash(series.least_delay_ns / packet_ns, 3.0)
    evidence.from_acks, evidence.two_ended = series.from_acks, block.two_ended
    evidence.either_side, evidence.is_tcp = block.either_side, block.is_tcp
    evidence.spread = _squash(float(block.spread), 0.05) if block.either_side else 0
    evidence.has_sent = series.has_sent
    evidence.has_stamps = _squash(1e6 / packet_ns, 3.0) - 1 if series.has_stamps else 0
    evidence.lost = _squash(series.lost / max(series.data_points, 1), 0.02)
    evidence.paired = series.pairs / series.points
    evidence.one_way, evidence.charges_earlier = block.one_way, series.charges_earlier
    evidence.crossing, evidence.own_share = series.crossing_share, series.own_share
    evidence.series_segments = _squash(series.mean_segments - 1.0, 2.0)


@helper
def describe_total(series: Record, ns_per_byte: float, evidence: Record) -> None:
    packet_ns = ns_per_byte * series.segment_bytes
    evidence.over_plateau = _ratio(ns_per_byte, series.plateau_ns_per_byte, 1.5)
    evidence.near_plateau = _ratio(ns_per_byte, series.plateau_ns_per_byte, 0.05)
    evidence.over_sustained = _ratio(ns_per_byte, series.sustained_ns_per_byte, 0.5)
    evidence.flat, evidence.stretches = series.flat_share, series.stretches / records.MOST_STRETCHES
    evidence.wobble = _squash(np.sqrt(series.wobble), 0.15)
    evidence.sent_wobble = _squash(np.sqrt(series.sent_wobble), 0.15)
    evidence.has_delays = series.busy_share >= 0
    evidence.busy = series.busy_share if series.busy_share >= 0 else 0
    evidence.usual_queued = _squash(np.sqrt(series.usual_queued_ns / packet_ns), 3.0)
    evidence.queue_swing = _squash(np.sqrt(series.queue_swing_ns / packet_ns), 3.0)
    evidence.queued_time = _squash(series.usual_queued_ns, _MANAGED_QUEUE_NS)
    evidence.loss_queued = series.loss_queued if series.loss_queued >= 0 else 0
    evidence.bursts, evidence.burst_share = _squash(float(series.bursts), 15.0), series.burst_share
    evidence.cycle = _squash(np.sqrt(series.cycle_ns / packet_ns), 3.0)
    evidence.regular = series.regular_share
    evidence.cycle_rounds = _squash(series.cycle_ns / series.round_trip_ns, 0.5)


@helper
def describe_sending(series: Record, ns_per_byte: float, evidence: Record) -> None:
    """The pipe is full when the flight lasts a round trip at the candidate's rate."""
    trips_a_byte = ns_per_byte / series.own_share / series.round_trip_ns
    evidence.mean_pipe = _squash(series.mean_flight_bytes * trips_a_byte, 1.0)
    evidence.most_pipe = _squash(series.most_flight_bytes * trips_a_byte, 1.0)
    evidence.waited = _squash(
        np.sqrt(series.mean_waited_ns / (ns_per_byte * series.segment_bytes)), 3.0
    )
    evidence.has_echoes = series.mean_waited_ns >= 0
    evidence.rounds = _squash(np.sqrt(series.duration_ns / series.round_trip_ns), 4.0)
    evidence.length = _squash(np.sqrt(series.points * series.mean_segments), 15.0)
    evidence.held, evidence.alone = series.held_share, series.alone_share
    evidence.short, evidence.skipped = series.short_share, np.sqrt(series.skipped_share)
    # A link delays data by a packet's time more than it does the handshake. Pacing does not.
    packet_ns = ns_per_byte * series.segment_bytes
    evidence.sized_before = _squash(series.sized_before_ns / packet_ns, 1.0)
    evidence.sized_beyond = _squash(series.sized_beyond_ns / packet_ns, 1.0)
    evidence.has_sized_before = abs(series.sized_before_ns) < np.inf
    evidence.has_sized_beyond = abs(series.sized_beyond_ns) < np.inf
