"""Replay a series through a FIFO link of each candidate's rate, and see how well each explains it.

The inner loops run over all the candidates and have no branches, so that LLVM vectorises them.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features.records import MOST_MODES, NEAR
from nettimer_py.capacity.auto.features.series import Points
from nettimer_py.capture.packets import Record
from nettimer_py.runtime.kernels import helper, single

# Each field has a value for each candidate.
LINKS = np.dtype(
    [
        (name, "f4", (MOST_MODES,))
        for name in (
            "ns_per_byte",
            # How far the arrivals have outrun the link: the token bucket that would explain them.
            "ahead_ns",
            "most_ahead_ns",
            "most_ahead_late_ns",  # after the first third of the series
            "total_ahead_ns",
            "early",  # packets that were more than a segment ahead
            # The pairs near the candidate's rate, their segments, and their queueing delays.
            "support",
            "support_segments",
            "support_queued_ns",
            "support_least_ns",
            # How long the flow's own packets would have made this one queue at the link. A packet
            # that queued for longer is late. One that queued for less speaks against the rate.
            "wait_ns",
            "most_early_ns",
            "total_late_ns",
            "queued",  # packets that would have had to wait
            "on_time",  # those of them that waited just so long
            "least_late_ns",  # among them
        )
    ]
)
_ON_TIME_PACKETS = single(0.15)  # a delay this near the predicted one matches it, given jitter
_ZERO, _ONE = single(0), single(1)


@helper
def replay(points: Points, series: Record, candidates: NDArray[np.float64], links: Record) -> None:
    """`candidates` are in ns per byte; the last fills the spare places."""
    for link in range(MOST_MODES):
        links.ns_per_byte[link] = candidates[min(link, len(candidates) - 1)]
        links.ahead_ns[link] = links.most_ahead_ns[link] = links.most_ahead_late_ns[link] = 0
        links.total_ahead_ns[link] = links.early[link] = links.support[link] = 0
        links.support_segments[link] = links.support_queued_ns[link] = 0
        links.wait_ns[link] = links.most_early_ns[link] = links.total_late_ns[link] = 0
        links.queued[link] = links.on_time[link] = 0
        links.support_least_ns[link] = links.least_late_ns[link] = np.inf
    _replay_arrivals(points, single(series.segment_bytes), links)
    if series.has_sent:
        _replay_departures(points, links)


@helper
def _replay_arrivals(points: Points, segment_bytes: float, links: Record) -> None:
    for place in range(1, len(points)):
        point, before = points[place], points[place - 1]
        gap_ns = single(point.time_ns - before.time_ns)
        carried_bytes = single(point.total_bytes - before.total_bytes)
        queued_ns = max(_ZERO, single(point.time_ns - point.sent_ns))
        pair_ns_per_byte, segments = point.ns_per_byte, point.segments
        is_late = single(3 * place > len(points))
        for link in range(MOST_MODES):
            ns_per_byte = links.ns_per_byte[link]
            ahead_ns = max(_ZERO, links.ahead_ns[link] + (ns_per_byte * carried_bytes - gap_ns))
            links.ahead_ns[link] = ahead_ns
            links.most_ahead_ns[link] = max(links.most_ahead_ns[link], ahead_ns)
            links.most_ahead_late_ns[link] = max(links.most_ahead_late_ns[link], is_late * ahead_ns)
            links.total_ahead_ns[link] += ahead_ns
            links.early[link] += _ONE if ahead_ns > ns_per_byte * segment_bytes else _ZERO
            is_near = abs(ns_per_byte - pair_ns_per_byte) <= ns_per_byte * single(NEAR)
            links.support[link] += _ONE if is_near else _ZERO
            links.support_segments[link] += segments if is_near else _ZERO
            links.support_queued_ns[link] += queued_ns if is_near else _ZERO
            least_ns = queued_ns if is_near else single(np.inf)
            links.support_least_ns[link] = min(links.support_least_ns[link], least_ns)


@helper
def _replay_departures(points: Points, links: Record) -> None:
    sent_ns, unsent_bytes = points[0].sent_ns, _ZERO
    for place in range(1, len(points)):
        point = points[place]
        unsent_bytes += single(point.total_bytes - points[place - 1].total_bytes)
        if not point.sent_ns < np.inf:
            continue
        if sent_ns < np.inf:
            gap_ns, queued_ns = (
                single(point.sent_ns - sent_ns),
                single(point.time_ns - point.sent_ns),
            )
            tolerance_bytes = _ON_TIME_PACKETS * point.bytes
            for link in range(MOST_MODES):
                ns_per_byte = links.ns_per_byte[link]
                wait_ns = max(_ZERO, links.wait_ns[link] + (ns_per_byte * unsent_bytes - gap_ns))
                late_ns, tolerance_ns = queued_ns - wait_ns, ns_per_byte * tolerance_bytes
                links.wait_ns[link] = wait_ns
                links.most_early_ns[link] = max(links.most_early_ns[link], -late_ns)
                links.total_late_ns[link] += late_ns
                waits = wait_ns > tolerance_ns
                links.queued[link] += _ONE if waits else _ZERO
                links.on_time[link] += _ONE if waits & (abs(late_ns) < tolerance_ns) else _ZERO
                least_ns = late_ns if waits else single(np.inf)
                links.least_late_ns[link] = min(links.least_late_ns[link], least_ns)
        sent_ns, unsent_bytes = point.sent_ns, _ZERO
