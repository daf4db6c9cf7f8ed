"""Replay the packets that got through into token buckets of many rates, and find the one that best
explains the losses. At a policer's rate, they fall where the bucket is at its emptiest."""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.buckets.passages import PASSAGE, list_passages
from nettimer_py.capacity.auto.buckets.verdicts import DEPTHS, match_verdicts
from nettimer_py.capacity.auto.features.totals import quantile
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    ADJACENT,
    FROM_ACK,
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
        ("low_rate", "f8"),  # the range of rates that fit about as well
        ("high_rate", "f8"),
        ("is_matched", "?"),  # it gives nearly every packet its verdict; see `verdicts.py`
        ("is_shared", "?"),  # other flows took tokens too
        ("own_rate", "f8"),  # of what got through of this flow, from its first packet to its last
        ("mean_rate", "f8"),  # of what got through
        ("kept_empty", "f8"),  # the best `fitting` of a deep bucket at about that rate
        (
            "queued_ns",
            "f8",
        ),  # the median at the losses, beyond the clock's resolution; NaN if unknown
        ("overrun", "f8"),  # the most that was taken after the last loss, in depths of the bucket
        ("faster", "f8"),  # the share of pairs that arrived well above the rate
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
    np.arange(0.95, 1, 0.005), np.cumprod([1, *(1 + 0.005 * 1.11 ** np.arange(38))])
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
_SHARED_SLACK_PACKETS = 2.5  # and a packet of another flow, whose loss is known only later
_WORTH_MATCHING = 0.9  # with a lower `fitting`, no bucket will get the verdicts right
_WELL_ABOVE_RATE = 1.5  # a pair this much faster than the bucket's rate is not so by jitter
# For `kept_empty`: a rate this near the mean, and a bucket too deep to be a plain link.
_AT_THE_MEAN, _DEEP_PACKETS = 0.012, 4


def fit_buckets(batch: Blocks, numbers: NDArray[np.intp], alone: bool) -> NDArray[np.void]:
    """The bucket that best explains the losses of each of these blocks: one for its flow `alone`,
    or for all the flows on its link."""
    blocks, fits = batch.blocks[numbers], np.zeros(len(numbers), FIT)
    longest = int((blocks["stop"] - blocks["start"]).max(initial=DEPTHS))
    passages, losses = np.empty(longest, PASSAGE), np.empty(longest, np.uint32)
    scratch = np.empty((2, longest), "f4"), np.empty((longest, _RATES)), np.empty(1, _TOKEN_BUCKETS)
    _fit_buckets(blocks, batch.samples, alone, passages, losses, *scratch, fits)
    return fits


@kernel
def _fit_buckets(
    blocks: NDArray[np.void],
    all_samples: Samples,
    alone: bool,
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
        count, beyond = list_passages(samples, block, all_passages, fit)
        passages = all_passages[:count]
        for place in range(count):
            passages[place].others_bytes *= not alone
            fit.is_shared |= passages[place].others_bytes > 0
            fit.own_rate += passages[place].bytes / max(passages[count - 1].time_ns, 1.0)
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
                    fit.low_rate = fit.low_rate or buckets.rate[step]
                    fit.high_rate = buckets.rate[step]
            _measure_delays(samples, passages, beyond, scores, fit)
            may_match = beyond and not fit.is_shared and fit.fitting > _WORTH_MATCHING
            if may_match and fit.queued_ns * fit.rate < fit.depth_bytes / 2:
                match_verdicts(samples, passages, scores, fit)
            _measure_overrun(samples, passages[last:], fit)


@helper
def _mark_events(passages: NDArray[np.void], fit: Record) -> tuple[int, int, float]:
    """Group losses into events. Returns the first and the last, and the throughput between them."""
    first = last = 0
    since, carried = np.inf, 0.0
    for place in range(len(passages)):
        passage = passages[place]
        since += passage.bytes + passage.others_bytes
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
        others_bytes = passages[place].others_bytes  # as if spread over the gap
        for step in range(_RATES):
            level = before[step] + others_bytes - buckets.rate[step] * gap_ns
            after[step] = max(level, 0.0) + taken_bytes


@helper
def _measure_overrun(samples: Samples, passages: NDArray[np.void], fit: Record) -> None:
    """Replay what follows the last loss into the fitted bucket, which that loss found empty.
    All that it earns in a pause counts, as it may be deeper than the block showed.
    Retransmissions are left out, since it shows only late whether they were lost again."""
    level, fit.overrun = fit.depth_bytes, 1.0
    for place in range(1, len(passages)):
        earned_bytes = fit.rate * (passages[place].time_ns - passages[place - 1].time_ns)
        level += passages[place].others_bytes - earned_bytes
        if not samples[passages[place].place].flags & RETRANSMISSION:
            level += passages[place].bytes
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
        slack_packets = _SHARED_SLACK_PACKETS if fit.is_shared else SLACK_PACKETS
        buckets.slack_bytes[step] = depth * _SLACK_SHARE + slack_packets * fit.packet_bytes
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
