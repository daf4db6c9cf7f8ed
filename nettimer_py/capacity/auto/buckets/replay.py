"""Replay the packets that got through into token buckets of many rates, and find the one that best
explains the losses. At a policer's rate, they fall where the bucket is at its emptiest."""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features.totals import quantile
from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    ADJACENT,
    AFTER_HOLE,
    FROM_ACK,
    LOST,
    OVERTOOK,
    REPEATED,
    RETRANSMISSION,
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
        ("base_share", "f8"),  # the share of all packets at which it was
        ("log_likelihood_ratio", "f8"),  # the log of how much likelier that is with a policer
        ("latitude", "f8"),  # the factor by which the rate could differ and fit about as well
        ("mean_rate", "f8"),  # of what got through
        ("kept_empty", "f8"),  # the best `fitting` of a deep bucket at about that rate
        (
            "queued_ns",
            "f8",
        ),  # the median at the losses, beyond the clock's resolution; NaN if unknown
        ("overrun", "f8"),  # the most that was taken after the last loss, in depths of the bucket
        ("faster", "f8"),  # the share of pairs that arrived well above the rate
    ]
)
# A data packet on its way through the policer.
_PASSAGE = np.dtype(
    [
        ("time_ns", "f8"),
        ("bytes", "f8"),  # that got through
        ("place", "i8"),
        ("loss_within", "i8"),  # a packet was lost just after one of so many from here; or 0
        ("is_event", "?"),
    ],
    align=True,
)
# A bucket's level is the tokens that it lacks, in bytes: a row for each passage, and a column for
# each rate that is tried.
Levels = NDArray[np.float64]

LEAST_EVENTS = 3  # of loss: some rate and depth fit any two
_EVENT_PACKETS = 6  # losses with fewer packets between them are one event
# The rates that are tried, as ratios to the mean: finely near it, where an error adds up.
OVER_MEAN = np.append(
    np.arange(0.95, 1, 0.005), np.cumprod([1, *(1 + 0.005 * 1.11 ** np.arange(31))])
)
_RATES = len(OVER_MEAN)
_TOKEN_BUCKETS = np.dtype(
    [
        ("rate", "f8", (_RATES,)),
        ("depth_bytes", "f8", (_RATES,)),
        ("slack_bytes", "f8", (_RATES,)),  # a level this near the depth counts as empty
        ("at_empty", "i8", (_RATES,)),  # passages that left it empty
        ("overdrawn", "i8", (_RATES,)),  # and those that took more than it held
    ]
)
_DEPTH_QUANTILE = 0.6  # of the levels at the losses, which is taken as the bucket's depth
_MOST_OVERDRAWN = 0.06  # of the packets: a policer would have dropped them, so more refute it
_NEARLY_AS_LIKELY = 0.75  # of the best log-likelihood ratio: such a rate cannot be ruled out
SLACK_PACKETS, _SLACK_SHARE = 1.5, 0.07  # of an empty bucket: a packet's size, and jitter
_USUAL_HEADER_BYTES = 52  # IPv4, and TCP with timestamps
_RETRANSMIT_RTTS = 2.5  # a loss beyond the tap shows as a retransmission within this time
_WELL_ABOVE_RATE = 1.5  # a pair this much faster than the bucket's rate is not so by jitter
# For `kept_empty`: a rate this near the mean, and a bucket too deep to be a plain link.
_AT_THE_MEAN, _DEEP_PACKETS = 0.012, 4


def fit_buckets(batch: Blocks, numbers: NDArray[np.intp]) -> NDArray[np.void]:
    """The bucket that best explains the losses of each of these blocks."""
    blocks, fits = batch.blocks[numbers], np.zeros(len(numbers), FIT)
    longest = int((blocks["stop"] - blocks["start"]).max(initial=len(OVER_MEAN)))
    passages, losses = np.empty(longest, _PASSAGE), np.empty(longest, np.uint32)
    scratch = np.empty((2, longest), "f4"), np.empty((longest, _RATES)), np.empty(1, _TOKEN_BUCKETS)
    _fit_buckets(blocks, batch.samples, passages, losses, *scratch, fits)
    return fits


@kernel
def _fit_buckets(
    blocks: NDArray[np.void],
    all_samples: Samples,
    all_passages: NDArray[np.void],
    all_losses: NDArray[np.uint32],
    scratch: NDArray[np.float32],
    levels: Levels,
    all_buckets: NDArray[np.void],
    fits: NDArray[np.void],
) -> None:
    scores, at_events, buckets = scratch[0], scratch[1], all_buckets[0]
    for number in range(len(blocks)):
        block, fit = blocks[number], fits[number]
        samples = all_samples[block.start : block.stop]
        count, beyond = _list_passages(samples, all_passages, fit)
        # What is lost in the last round trips is retransmitted only after the block.
        while beyond and count and block.round_trip_ns > 0:
            left_ns = (
                samples[len(samples) - 1].time_ns - samples[all_passages[count - 1].place].time_ns
            )
            if left_ns > _RETRANSMIT_RTTS * block.round_trip_ns:
                break
            count -= 1
        passages = all_passages[:count]
        first, last, mean_rate = _mark_events(passages, fit)
        fit.mean_rate = mean_rate
        fit.rate, fit.log_likelihood_ratio = np.nan, -np.inf
        if fit.events >= LEAST_EVENTS and mean_rate < np.inf:
            tried = passages[: last + 1]
            losses = all_losses[: _list_losses(tried, all_losses)]
            for step in range(_RATES):
                buckets.rate[step] = mean_rate * OVER_MEAN[step]
            _run_buckets(tried, losses, first, levels, buckets, at_events, fit)
            for step in range(_RATES):
                scores[step] = _score(tried, losses, levels, buckets, step, fit)
            for step in range(_RATES):
                if scores[step] >= _NEARLY_AS_LIKELY * fit.log_likelihood_ratio:
                    ratio = mean_rate * OVER_MEAN[step] / fit.rate
                    fit.latitude = max(fit.latitude, ratio, 1 / ratio)
            _measure_overrun(passages[last:], fit)
            _measure_delays(samples, passages, beyond, scores, fit)


@helper
def _list_passages(samples: Samples, passages: NDArray[np.void], fit: Record) -> tuple[int, bool]:
    """List the data packets with their losses. Returns their count, and whether the losses lie
    beyond the tap.

    Before the policer, a loss shows as a retransmission. After it, as a hole in the sequence.
    """
    beyond = 0
    for place in range(len(samples)):
        beyond += samples[place].flags & (REPEATED | LOST) == REPEATED | LOST
        beyond -= samples[place].flags & (AFTER_HOLE | OVERTOOK) == AFTER_HOLE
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
        is_after_loss = sample.flags & (AFTER_HOLE | OVERTOOK) == AFTER_HOLE
        if beyond <= 0 and is_after_loss and sample.seq and newest >= 0:
            passages[newest].loss_within = count - newest
        elif beyond > 0 and sample.flags & LOST:
            _mark_original_lost(samples, passages[:count], sample)
        newest = newest if sample.flags & RETRANSMISSION else count
        count += 1
    return count, beyond > 0


@helper
def _mark_original_lost(
    samples: Samples, passages: NDArray[np.void], retransmission: Record
) -> None:
    """Find what a retransmission repeats, and count those bytes as dropped.

    It goes segment by segment from the last, as one offloaded packet may repeat parts of several.
    """
    size, left = retransmission.ip_bytes // retransmission.segments, signed(retransmission.segments)
    payload = size - _USUAL_HEADER_BYTES
    for place in range(len(passages) - 1, -1, -1):
        passage = passages[place]
        copy = samples[passage.place]
        copy_payload = signed(copy.ip_bytes) - _USUAL_HEADER_BYTES * signed(copy.segments)
        ahead = signed(np.int32(copy.seq - retransmission.seq))
        if not -signed(retransmission.ip_bytes) < ahead <= copy_payload:
            continue
        for segment in range(retransmission.segments):
            if 0 < ahead + payload * segment + payload // 2 <= copy_payload and left:
                passage.bytes, passage.loss_within = max(passage.bytes - size, 0.0), 1
                left -= 1
        if not left:
            return


@helper
def _mark_events(passages: NDArray[np.void], fit: Record) -> tuple[int, int, float]:
    """Group losses into events. Returns the first and the last, and the throughput between them."""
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
def _list_losses(passages: NDArray[np.void], losses: NDArray[np.uint32]) -> int:
    count = 0
    for place in range(len(passages)):
        losses[count] = place
        count += passages[place].loss_within != 0
    return count


@helper
def _replay(passages: NDArray[np.void], buckets: Record, levels: Levels) -> None:
    """Fill in the levels, given the first row."""
    for place in range(1, len(passages)):
        gap_ns = passages[place].time_ns - passages[place - 1].time_ns
        taken_bytes, before, after = passages[place].bytes, levels[place - 1], levels[place]
        for step in range(_RATES):
            after[step] = max(before[step] - buckets.rate[step] * gap_ns, 0.0) + taken_bytes


@helper
def _measure_overrun(passages: NDArray[np.void], fit: Record) -> None:
    """Replay what follows the last loss into the fitted bucket, which that loss found empty."""
    level, fit.overrun = fit.depth_bytes, 1.0
    for place in range(1, len(passages)):
        earned_bytes = fit.rate * (passages[place].time_ns - passages[place - 1].time_ns)
        level = max(level - earned_bytes, 0.0) + passages[place].bytes
        fit.overrun = max(fit.overrun, level / fit.depth_bytes)


@helper
def _run_buckets(
    passages: NDArray[np.void],
    losses: NDArray[np.uint32],
    first: int,
    levels: Levels,
    buckets: Record,
    at_events: NDArray[np.float32],
    fit: Record,
) -> None:
    """A bucket need not be full when the block begins. So a first run only finds its level at the
    last loss, and a second starts from that level at the first loss."""
    for step in range(_RATES):
        levels[0, step] = passages[0].bytes
    _replay(passages, buckets, levels)
    for step in range(_RATES):
        levels[first, step] = levels[len(passages) - 1, step]
    _replay(passages[first:], buckets, levels[first:])
    for step in range(_RATES):
        count = 0
        for place in losses:
            at_events[count] = levels[place, step]
            count += passages[place].is_event
        # Not the highest level: a queue before the policer makes bursts look larger.
        buckets.depth_bytes[step] = depth = quantile(at_events[:count], _DEPTH_QUANTILE)
        buckets.slack_bytes[step] = depth * _SLACK_SHARE + SLACK_PACKETS * fit.packet_bytes
        buckets.at_empty[step] = buckets.overdrawn[step] = 0
    for place in range(len(passages)):
        for step in range(_RATES):
            depth, slack = buckets.depth_bytes[step], buckets.slack_bytes[step]
            level = levels[place, step]
            buckets.at_empty[step] += level >= depth - slack
            buckets.overdrawn[step] += level > depth + slack


@helper
def _score(
    passages: NDArray[np.void],
    losses: NDArray[np.uint32],
    levels: Levels,
    buckets: Record,
    step: int,
    fit: Record,
) -> float:
    """How much the losses single out the bucket at `step`. The best so far becomes the fit."""
    rate, depth = buckets.rate[step], buckets.depth_bytes[step]
    empty = depth - buckets.slack_bytes[step]
    fitting, in_event, fit_in_event = 0.0, 0, 0
    for place in losses:
        passage, level = passages[place], levels[place, step]
        if passage.is_event and in_event:  # each event weighs alike, however many it lost
            fitting, in_event, fit_in_event = fitting + fit_in_event / in_event, 0, 0
        for later in range(place + 1, min(place + passage.loss_within, len(passages))):
            level = max(level, levels[later, step])
        in_event, fit_in_event = in_event + 1, fit_in_event + (level >= empty)
    share = (fitting + fit_in_event / in_event) / fit.events
    share *= buckets.overdrawn[step] < _MOST_OVERDRAWN * len(passages)
    probability = buckets.at_empty[step] / len(passages)
    log_likelihood_ratio = 0.0
    if share > probability:
        rest = (1 - share) * math.log((1 - share) / (1 - probability)) if share < 1 else 0.0
        log_likelihood_ratio = (fit.events - 1) * (share * math.log(share / probability) + rest)
    if abs(rate / fit.mean_rate - 1) < _AT_THE_MEAN and depth > _DEEP_PACKETS * fit.packet_bytes:
        fit.kept_empty = max(fit.kept_empty, share)
    if log_likelihood_ratio > fit.log_likelihood_ratio:
        fit.rate, fit.depth_bytes, fit.log_likelihood_ratio = rate, depth, log_likelihood_ratio
        fit.fitting, fit.base_share = share, probability
    return log_likelihood_ratio


@helper
def _measure_delays(
    samples: Samples,
    passages: NDArray[np.void],
    beyond: bool,
    delays: NDArray[np.float32],
    fit: Record,
) -> None:
    """The queueing delay at the losses, and the share of pairs well above the fitted rate.

    They are taken from the ACKs if the losses lie beyond the tap, and else from the data.
    """
    kind, least_ns, resolution_ns = FROM_ACK if beyond else 0, np.inf, 0.0
    pairs = faster = 0
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & FROM_ACK == kind:
            if sample.flags & (SENT | STAMPED):
                least_ns = min(least_ns, sample.time_ns - sample.sent_ns)
                resolution_ns = STAMP_TICK_NS if sample.flags & STAMPED else 0.0
            pairs += sample.flags & ADJACENT != 0
            if sample.flags & ADJACENT:
                faster += sample.gap_ns * fit.rate * _WELL_ABOVE_RATE < sample.ip_bytes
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
            delays[count] = max(delay_ns - resolution_ns, 0.0)
            count += 1
    fit.queued_ns = quantile(delays[:count], 0.5)
