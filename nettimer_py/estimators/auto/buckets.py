"""Token buckets: the burst that a shaper lets through, and the rate of a policer."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    FROM_ACK,
    REPEATED,
    SACKED,
    SENT,
    STAMPED,
    Samples,
)

Floats = NDArray[np.float64]

_LEAST_LOSSES = 8
_LEAST_STRETCHES = 4
_STRETCH_PACKETS = 12  # between two losses that are compared, so that one packet is a small error
_FITTING_SHARE = 0.6  # of those stretches; the rest may hold idle time, when the bucket overflows
_EXACT_SHARE = 0.8  # with so good a fit, twice the queue is put down to other traffic
_LEAST_BURST_PACKETS = 2.5
_MOST_QUEUED_PACKETS = 1.5  # at the policed rate, when a packet is dropped
_REPEATS_AT_ONCE = 64
_LEAST_HEADER_BYTES = 40
_SPACED_SHARE, _FASTER = 0.97, 1.5
_STRETCHES_WITHOUT_DELAY = 16  # a full queue that overflows regularly fits a few of them too
_JITTER_NS, _STAMP_JITTER_NS = 1e5, 1e6


def shaper_burst(samples: Samples, from_acks: bool, pace: float) -> tuple[float, float]:
    """The most bytes that came ahead of the shaped rate, and their rate in bits a second."""
    flags = samples["flags"]
    own = samples[(flags & FROM_ACK != 0) == from_acks]
    counted = own["flags"] & (ADJACENT | SACKED) != 0 if from_acks else True
    sizes = np.where(counted, own["ip_bytes"] + own["others_bytes"].astype(float), 0)
    times_ns = (own["time_ns"] - own["time_ns"][0]).astype(float)
    lead = np.cumsum(sizes) - times_ns / pace
    ahead = lead - np.minimum.accumulate(lead)
    last = int(np.argmax(ahead))
    first = int(np.argmin(lead[: last + 1]))
    gaps_ns = np.diff(times_ns[first : last + 1])
    quick = gaps_ns < 0.9 * pace * sizes[first + 1 : last + 1]
    quick_ns = gaps_ns[quick].sum()
    peak_bps = 8e9 * sizes[first + 1 : last + 1][quick].sum() / quick_ns if quick_ns else np.inf
    return float(ahead[last] + own["ip_bytes"][first]), float(peak_bps)


def may_be_policed(series: NDArray[np.void]) -> NDArray[np.bool_]:
    """Which series are worth a closer look: enough losses, and no long queue all the while."""
    packet_ns = series["mean_pace"] * series["segment_bytes"]
    most_queued_ns = 4 * _MOST_QUEUED_PACKETS * packet_ns + 2 * _STAMP_JITTER_NS
    return (series["lost"] >= _LEAST_LOSSES) & ~(series["mean_queued_ns"] > most_queued_ns)


def policed_rate(samples: Samples) -> float:
    """The rate of a policer in bits a second, or NaN if the losses do not look like one's.

    A policer drops when its bucket is empty, so between two losses exactly the tokens of that time
    get through. A full queue does the same. But a policer lets bursts pass, and delays nothing.
    """
    data = samples.take(np.flatnonzero(samples["flags"] & FROM_ACK == 0))
    times_ns = (data["time_ns"] - data["time_ns"][0]).astype(float)
    sizes = data["ip_bytes"].astype(float)
    packet = float((sizes / data["segments"]).max())
    lost, at_loss = _losses(data)
    passed = np.maximum(sizes - lost, 0).cumsum()
    places = np.flatnonzero(at_loss)
    stretch = passed[places] // (_STRETCH_PACKETS * packet)
    marks = np.concatenate([places[:1], places[1:][stretch[1:] != stretch[:-1]]])
    if len(marks) <= _LEAST_STRETCHES:
        return np.nan
    spans_ns, carried = np.diff(times_ns[marks]), np.diff(passed[marks])
    long_enough = (spans_ns > 0) & (carried >= _STRETCH_PACKETS * packet / 2)
    spans_ns, carried = spans_ns[long_enough], carried[long_enough]
    if len(spans_ns) < _LEAST_STRETCHES:
        return np.nan

    rate = np.sort(carried / spans_ns)[len(carried) // 2]
    fitting = np.abs(carried - rate * spans_ns) <= 1.5 * packet + 0.02 * carried
    if fitting.mean() < _FITTING_SHARE or fitting.sum() < _LEAST_STRETCHES:
        return np.nan
    rate = carried[fitting].sum() / spans_ns[fitting].sum()
    lead = passed - rate * times_ns
    if np.max(lead - np.minimum.accumulate(lead)) < _LEAST_BURST_PACKETS * packet:
        return np.nan
    beyond = bool(lost.any())  # the tap: then only the ACKs show how packets arrived
    timing = samples[samples["flags"] & FROM_ACK != 0] if beyond else data
    if not len(timing):
        return np.nan
    queued_ns = _queued_at(timing, data["time_ns"][marks], beyond)
    most_queued_ns = _MOST_QUEUED_PACKETS * packet / rate
    jitter_ns = _STAMP_JITTER_NS if timing["flags"][-1] & STAMPED else _JITTER_NS
    is_exact = fitting.mean() >= _EXACT_SHARE
    if queued_ns > (1 + is_exact) * most_queued_ns + jitter_ns:
        return np.nan
    delay_tells = not np.isnan(queued_ns) and jitter_ns < 4 * most_queued_ns
    if _is_spaced(timing, rate, _SPACED_SHARE if delay_tells else _SPACED_SHARE / 2):
        return np.nan
    if not delay_tells and fitting.sum() < _STRETCHES_WITHOUT_DELAY:
        return np.nan
    return float(8e9 * rate)


def _losses(data: Samples) -> tuple[Floats, NDArray[np.bool_]]:
    """The bytes of each packet that were lost beyond the tap, and where losses happened.

    Before the policer, a lost packet is one that is sent again later. After it, losses are holes.
    """
    flags, lost = data["flags"], np.zeros(len(data))
    repeats = np.flatnonzero(flags & REPEATED)
    if len(repeats) < np.count_nonzero(flags & AFTER_HOLE):
        return lost, np.append(flags[1:] & AFTER_HOLE != 0, False)
    ends = (data["seq"] - data["seq"][0]).astype(np.int32)
    starts = ends - (data["ip_bytes"] - _LEAST_HEADER_BYTES * data["segments"].astype(int))
    for some in np.array_split(repeats, len(repeats) // _REPEATS_AT_ONCE + 1):
        middles = (starts[some, None] + ends[some, None]) // 2
        copies = (starts <= middles) & (middles < ends) & (np.arange(len(data)) < some[:, None])
        latest = len(data) - 1 - copies[:, ::-1].argmax(axis=1)
        np.add.at(lost, latest, data["ip_bytes"][some] * copies.any(axis=1))
    return lost, lost > 0


def _is_spaced(timing: Samples, rate: float, share: float) -> bool:
    """Whether this share of the pairs arrived hardly faster than the rate, as from a link."""
    pairs = timing[timing["flags"] & ADJACENT != 0]
    slow = pairs["gap_ns"] / pairs["ip_bytes"] * rate * _FASTER > 1
    return bool(np.count_nonzero(slow) >= share * len(pairs))


def _queued_at(timing: Samples, times_ns: NDArray[np.int64], from_acks: bool) -> float:
    """The usual delay, above the least, of packets that passed the tap at these times; or NaN."""
    timed = timing[timing["flags"] & (SENT | STAMPED) != 0]
    if len(timed) < 2:
        return np.nan
    delays_ns = timed["time_ns"] - timed["sent_ns"]
    if abs(delays_ns[-1] - delays_ns[0]) > (timed["time_ns"][-1] - timed["time_ns"][0]) / 2:
        return np.nan  # the TCP timestamps do not count milliseconds
    at_tap_ns = timed["sent_ns" if from_acks else "time_ns"]
    before = np.maximum(np.searchsorted(at_tap_ns, times_ns, "right") - 1, 0)
    return float(np.median(delays_ns[before] - delays_ns.min()))
