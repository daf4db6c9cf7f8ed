"""Tell a policer by its losses.

A policer passes packets while its bucket has tokens and drops them when it has none, and it delays
nothing. So the packets that got through are replayed into buckets of many rates. At the policer's
rate, the losses fall where the bucket is at its emptiest. A queue that overflows looks the same,
but delays packets by as much as it holds, or spaces them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.estimators.auto.measuring.totals import quantile
from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    FROM_ACK,
    LOST,
    REPEATED,
    RESENT,
    SENT,
    STAMP_TICK_NS,
    STAMPED,
    Blocks,
    Samples,
)
from nettimer_py.runtime.kernels import helper, kernel

FIT = np.dtype(
    [
        ("rate", "f8"),  # bytes a nanosecond; NaN if there were too few losses to try
        ("depth_bytes", "f8"),
        ("packet_bytes", "f8"),
        ("events", "i8"),  # of loss
        ("fitting", "f8"),  # the share of those at which the bucket was empty
        ("by_chance", "f8"),  # the share of all packets at which it was
        ("surprise", "f8"),  # the log of how much likelier that is with a policer
        ("latitude", "f8"),  # the factor by which the rate could differ and fit about as well
        ("over_mean", "f8"),  # the rate, over what got through
        ("queued_ns", "f8"),  # the median at the losses, beyond the clock's blur; NaN if unknown
        ("faster", "f8"),  # the share of pairs that arrived well above the rate
    ]
)
_PASSAGE = np.dtype(
    [
        ("time_ns", "f8"),
        ("bytes", "f8"),  # that got through
        ("level", "f8"),  # of tokens missing from the bucket after it
        ("place", "i8"),
        ("loss_within", "i8"),  # a packet was lost just after one of so many from here; or 0
        ("is_event", "?"),
    ],
    align=True,
)

LEAST_LOSSES = 4
_LEAST_EVENTS, _EVENT_PACKETS = 3, 6  # losses with fewer packets between them are one event
# The rates that are tried, as ratios to the mean: finely near it, where an error adds up.
_OVER_MEAN = np.append(
    np.arange(0.95, 1, 0.005), np.cumprod([1, *(1 + 0.005 * 1.11 ** np.arange(31))])
)
_AS_GOOD = 0.75
_SLACK_PACKETS, _SLACK_SHARE = 1.5, 0.07  # of an empty bucket: a packet's size, and jitter
_LEAST_HEADER_BYTES = 40
_FASTER = 1.5


def fit_buckets(batch: Blocks, numbers: NDArray[np.intp]) -> NDArray[np.void]:
    """The bucket that best explains the losses of each of these blocks."""
    blocks, fits = batch.blocks[numbers], np.zeros(len(numbers), FIT)
    longest = int((blocks["stop"] - blocks["start"]).max(initial=len(_OVER_MEAN)))
    _fit_buckets(blocks, batch.samples, np.empty(longest, _PASSAGE), np.empty(longest, "f4"), fits)
    return fits


@kernel
def _fit_buckets(
    blocks: NDArray[np.void],
    all_samples: Samples,
    all_passages: NDArray[np.void],
    scores: NDArray[np.float32],
    fits: NDArray[np.void],
) -> None:
    for number in range(len(blocks)):
        block, fit = blocks[number], fits[number]
        samples = all_samples[block.start : block.stop]
        count, beyond = _list_passages(samples, all_passages, fit)
        passages = all_passages[:count]
        first, last, mean_rate = _mark_events(passages, fit)
        fit.rate, fit.surprise = np.nan, -np.inf
        if fit.events >= _LEAST_EVENTS and mean_rate < np.inf:
            for step in range(len(_OVER_MEAN)):
                rate = mean_rate * _OVER_MEAN[step]
                scores[step] = _try_rate(passages[: last + 1], first, rate, fit)
            for step in range(len(_OVER_MEAN)):
                if scores[step] >= _AS_GOOD * fit.surprise:
                    ratio = mean_rate * _OVER_MEAN[step] / fit.rate
                    fit.latitude = max(fit.latitude, ratio, 1 / ratio)
            fit.over_mean = fit.rate / mean_rate
            _measure_delays(samples, passages, beyond, scores, fit)


@helper
def _list_passages(samples: Samples, passages: NDArray[np.void], fit: Record) -> tuple[int, bool]:
    """Before the policer, a lost packet is one that is sent again. After it, losses are holes."""
    beyond = 0
    for place in range(len(samples)):
        beyond += samples[place].flags & (REPEATED | LOST) == REPEATED | LOST
        beyond -= samples[place].flags & AFTER_HOLE != 0
    count, newest = 0, -1
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & FROM_ACK:
            continue
        passage = passages[count]
        passage.time_ns, passage.place = sample.time_ns - samples[0].time_ns, place
        passage.bytes = sample.ip_bytes + (0 if beyond > 0 else sample.others_bytes)
        passage.loss_within = 0
        fit.packet_bytes = max(fit.packet_bytes, sample.ip_bytes / sample.segments)
        if beyond <= 0 and sample.flags & AFTER_HOLE and newest >= 0:
            passages[newest].loss_within = count - newest
        elif beyond > 0 and sample.flags & LOST:
            _blame_earlier_copy(samples, passages[:count], sample)
        newest = newest if sample.flags & RESENT else count
        count += 1
    return count, beyond > 0


@helper
def _blame_earlier_copy(samples: Samples, passages: NDArray[np.void], resent: Record) -> None:
    half = resent.ip_bytes // resent.segments // 2
    for place in range(len(passages) - 1, -1, -1):
        passage = passages[place]
        copy = samples[passage.place]
        before_end = np.int32(copy.seq - resent.seq) + half
        if 0 < before_end <= copy.ip_bytes - _LEAST_HEADER_BYTES * copy.segments:
            passage.bytes, passage.loss_within = max(passage.bytes - resent.ip_bytes, 0.0), 1
            return


@helper
def _mark_events(passages: NDArray[np.void], fit: Record) -> tuple[int, int, float]:
    """The places of the first and the last event, and the rate that got through between them."""
    first = last = 0
    since, carried = np.inf, 0.0
    for place in range(len(passages)):
        passage = passages[place]
        since += passage.bytes
        passage.is_event = passage.loss_within > 0 and since >= _EVENT_PACKETS * fit.packet_bytes
        if passage.is_event:
            first, carried = (first, carried + since) if fit.events else (place, 0.0)
            last, since = place, 0.0
            fit.events += 1
    if not fit.events:
        return 0, 0, np.inf
    return first, last, carried / (passages[last].time_ns - passages[first].time_ns)


@helper
def _replay(passages: NDArray[np.void], level: float, rate: float) -> float:
    """From the level after the first passage; returns the highest."""
    passages[0].level = highest = level
    for place in range(1, len(passages)):
        passage = passages[place]
        earned = rate * (passage.time_ns - passages[place - 1].time_ns)
        passage.level = level = max(level - earned, 0.0) + passage.bytes
        highest = max(highest, level)
    return highest


@helper
def _try_rate(passages: NDArray[np.void], first: int, rate: float, fit: Record) -> float:
    """The bucket need not be full when the block begins. So a first run only finds its depth."""
    _replay(passages, passages[0].bytes, rate)
    depth = _replay(passages[first:], passages[len(passages) - 1].level, rate)
    empty = depth * (1 - _SLACK_SHARE) - _SLACK_PACKETS * fit.packet_bytes
    fitting, at_empty, in_event, fit_in_event = 0.0, 0, 0, 0
    for place in range(len(passages)):
        passage = passages[place]
        at_empty += passage.level >= empty
        if passage.is_event and in_event:  # each event weighs alike, however many it lost
            fitting, in_event, fit_in_event = fitting + fit_in_event / in_event, 0, 0
        if passage.loss_within:
            level = passage.level
            for later in range(place + 1, min(place + passage.loss_within, len(passages))):
                level = max(level, passages[later].level)
            in_event, fit_in_event = in_event + 1, fit_in_event + (level >= empty)
    share, chance = (fitting + fit_in_event / in_event) / fit.events, at_empty / len(passages)
    surprise = 0.0
    if share > chance:
        rest = (1 - share) * math.log((1 - share) / (1 - chance)) if share < 1 else 0.0
        surprise = (fit.events - 1) * (share * math.log(share / chance) + rest)
    if surprise > fit.surprise:
        fit.rate, fit.depth_bytes, fit.surprise = rate, depth, surprise
        fit.fitting, fit.by_chance = share, chance
    return surprise


@helper
def _measure_delays(
    samples: Samples,
    passages: NDArray[np.void],
    beyond: bool,
    delays: NDArray[np.float32],
    fit: Record,
) -> None:
    """By the ACKs if the losses lie beyond the tap, and else by the data."""
    kind, least_ns, blur_ns = FROM_ACK if beyond else 0, np.inf, 0.0
    pairs = faster = 0
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & FROM_ACK == kind:
            if sample.flags & (SENT | STAMPED):
                least_ns = min(least_ns, sample.time_ns - sample.sent_ns)
                blur_ns = STAMP_TICK_NS if sample.flags & STAMPED else 0.0
            pairs += sample.flags & ADJACENT != 0
            if sample.flags & ADJACENT:
                faster += sample.gap_ns * fit.rate * _FASTER < sample.ip_bytes
    fit.faster = faster / max(pairs, 1)
    count = place = 0
    delay_ns = np.nan
    for number in range(len(passages)):
        if not passages[number].is_event:
            continue
        at_ns = samples[passages[number].place].time_ns
        while place < len(samples):  # to the last packet that got through before this loss
            sample = samples[place]
            if sample.flags & FROM_ACK == kind and sample.flags & (SENT | STAMPED):
                if (sample.sent_ns if beyond else sample.time_ns) > at_ns:
                    break
                delay_ns = sample.time_ns - sample.sent_ns - least_ns
            place += 1
        if delay_ns >= 0:
            delays[count] = max(delay_ns - blur_ns, 0.0)
            count += 1
    fit.queued_ns = quantile(delays[:count], 0.5)
