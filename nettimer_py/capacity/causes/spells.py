"""How a block's time was spent: each gap between data packets is put down to what led to it."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features.sending import fills_window
from nettimer_py.capacity.auto.features.totals import quantile
from nettimer_py.capture.fields import prefetch
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    ALONE,
    CWR_SET,
    FROM_ACK,
    GUESSED_SCALE,
    LOST,
    RECEIVER,
    REPEATED,
    SAMPLES_AHEAD,
    SENT,
    SHORT,
    SHORTEST_ACK_TIMER_NS,
    ZERO_WINDOW,
    Blocks,
    Samples,
)
from nettimer_py.runtime.kernels import helper, kernel

SPELLS = np.dtype(
    [
        ("packets", "i8"),  # of data, on the wire
        ("lost", "i8"),
        ("loss_events", "i8"),  # losses within a round trip are one
        ("cutbacks", "i8"),  # that the sender announced
        ("began_ns", "i8"),  # of the span in which nearly all the data flowed
        ("span_ns", "f8"),
        ("own_bytes", "f8"),  # in that span, without repeats
        ("total_bytes", "f8"),  # with those of the link's other flows
        # Shares of the span.
        ("window_share", "f8"),  # with the receive window full or shut; NaN if it is unknown
        ("shut_share", "f8"),  # with it shut
        ("dry_share", "f8"),  # after a write had ended
        ("repair_share", "f8"),  # in pauses that a resent packet ended
        ("silent_share", "f8"),  # in long pauses that neither the window nor a write explains
        ("busy_share", "f8"),  # with a packet waiting in a queue; NaN without delays
        ("queue_ns", "f8"),
        ("window_bytes", "f8"),
        ("first_flight_bytes", "f8"),  # the most in the first round trip
        ("early_flight_bytes", "f8"),  # the most in the first half of the span
        ("most_flight_bytes", "f8"),
        ("alone_share", "f8"),  # of the packets
        ("short_share", "f8"),  # of the packets, as captured
    ]
)

_EDGE = 0.02  # of the bytes at either end: a request long before, or a farewell long after
_NEARLY_FULL = 0.75  # an offloading sender waits for a good part of the window to open
_PAUSE_TRIPS, _LEAST_PAUSE_NS = 1.5, 2e6
_SILENT_GAPS, _LEAST_SILENCE_NS = 50, 2e8  # TCP's least timeout


def measure(batch: Blocks) -> NDArray[np.void]:
    blocks, spells = batch.blocks, np.zeros(len(batch.blocks), SPELLS)
    longest = int((blocks["stop"] - blocks["start"]).max(initial=0))
    _measure(blocks, batch.samples, np.empty((2, longest), np.float32), spells)
    return spells


@kernel
def _measure(
    blocks: NDArray[np.void],
    all_samples: Samples,
    scratch: NDArray[np.float32],
    spells: NDArray[np.void],
) -> None:
    for number in range(len(blocks)):
        block, spell = blocks[number], spells[number]
        samples = all_samples[block.start : block.stop]
        first, last = _count(samples, block, spell)
        _apportion(samples[first : last + 1], block, scratch[0], spell)
        _measure_queue(samples, block, scratch, spell)


@helper
def _count(samples: Samples, block: Record, spell: Record) -> tuple[int, int]:
    """Count packets and losses, and return the first and the last place of the span."""
    carried = packets = lost = events = alone = 0
    event_ns, trip_ns = -np.inf, block.round_trip_ns if block.round_trip_ns > 0 else 0.0
    for place in range(len(samples)):
        sample = samples[place]
        prefetch(samples, place + SAMPLES_AHEAD)
        if not sample.flags & FROM_ACK:
            missing = sample.segments * (sample.flags & LOST != 0) if block.is_tcp else sample.seq
            carried += sample.ip_bytes
            packets += sample.segments + (0 if block.is_tcp else missing)
            alone += sample.flags & ALONE != 0 and sample.segments == 1
            lost += missing
            spell.cutbacks += sample.flags & CWR_SET != 0
            if missing and sample.time_ns - event_ns > trip_ns:
                events, event_ns = events + 1, float(sample.time_ns)
    spell.packets, spell.lost, spell.loss_events = packets, lost, events
    spell.alone_share = alone / max(packets, 1)
    first, last, edge, passed = 0, len(samples) - 1, _EDGE * carried, 0
    while first < last:
        passed += 0 if samples[first].flags & FROM_ACK else samples[first].ip_bytes
        if passed > edge:
            break
        first += 1
    passed = 0
    while last > first:
        passed += 0 if samples[last].flags & FROM_ACK else samples[last].ip_bytes
        if passed > edge:
            break
        last -= 1
    return first, last


@helper
def _apportion(
    samples: Samples, block: Record, windows: NDArray[np.float32], spell: Record
) -> None:
    began_ns, before = samples[0].time_ns, samples[0]
    span_ns = np.float64(samples[len(samples) - 1].time_ns - began_ns)
    trip_ns = block.round_trip_ns if block.round_trip_ns > 0 else 0.0
    pause_ns = max(_PAUSE_TRIPS * trip_ns, _LEAST_PAUSE_NS)
    silence_ns = max(pause_ns, _LEAST_SILENCE_NS, _SILENT_GAPS * span_ns / len(samples))
    held_ns = shut_ns = dry_ns = silent_ns = repair_ns = 0.0
    own = acked = others = first = early = most = 0.0
    held = known = data = short = 0
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & FROM_ACK:
            acked += sample.ip_bytes
            continue
        gap_ns, since_ns = sample.time_ns - before.time_ns, sample.time_ns - began_ns
        known += sample.window_bytes >= 0
        data, short = data + 1, short + (before.flags & SHORT != 0)
        if sample.flags & LOST and gap_ns > pause_ns:
            repair_ns += gap_ns
        elif sample.flags & ZERO_WINDOW or _is_held(before):
            held_ns += gap_ns
            shut_ns += gap_ns if sample.flags & ZERO_WINDOW else 0
            windows[held] = max(before.window_bytes, 0)
            held += 1
        elif before.flags & SHORT:
            dry_ns += gap_ns
        is_explained = sample.flags & ZERO_WINDOW or before.flags & SHORT
        silent_ns += gap_ns if gap_ns > silence_ns and not is_explained else 0
        if place:
            own += 0 if sample.flags & REPEATED else sample.ip_bytes
            others += sample.others_bytes
        most = max(most, sample.flight_bytes)
        first = most if 4 * since_ns <= 3 * trip_ns else first
        early = most if 2 * since_ns <= span_ns else early
        before = sample
    spell.began_ns, spell.span_ns = began_ns, span_ns
    missed = acked / own if block.has_unseen and acked > own > 0 else 1.0  # of the others alike
    spell.own_bytes, spell.total_bytes = missed * own, missed * (own + others)
    spell.window_share = held_ns / span_ns if known or held else np.nan
    spell.shut_share, spell.silent_share = shut_ns / span_ns, silent_ns / span_ns
    spell.dry_share, spell.repair_share = dry_ns / span_ns, repair_ns / span_ns
    spell.short_share = short / max(data, 1)
    spell.window_bytes = quantile(windows[:held], 0.5)
    spell.first_flight_bytes, spell.early_flight_bytes, spell.most_flight_bytes = first, early, most


@helper
def _is_held(sample: Record) -> bool:
    if sample.flags & GUESSED_SCALE:
        return fills_window(sample)
    room = sample.window_bytes - sample.flight_bytes
    has_none = room < max(
        (1 - _NEARLY_FULL) * sample.window_bytes, sample.ip_bytes // sample.segments
    )
    return sample.window_bytes >= 0 and has_none and -room <= sample.ip_bytes


@helper
def _measure_queue(
    samples: Samples, block: Record, scratch: NDArray[np.float32], spell: Record
) -> None:
    """Against the whole flow's least delays, on each side of the tap. An ACK that may have waited
    for its timer is left out."""
    befores, beyonds = scratch[0], scratch[1]
    waits = delays = 0
    data_ns = ack_ns = samples[0].time_ns
    before_ns = downstream_rtt_ns = 0.0
    sees_beyond = block.vantage != RECEIVER or block.either_side
    for place in range(len(samples)):
        sample = samples[place]
        if not sample.flags & FROM_ACK:
            if sample.waited_ns >= 0:
                befores[waits] = sample.waited_ns
                waits += 1
                before_ns += min(sample.waited_ns, sample.time_ns - data_ns)
            data_ns = sample.time_ns
            continue
        gap_ns, ack_ns = sample.time_ns - ack_ns, sample.time_ns
        if sample.flags & SENT and sees_beyond and block.downstream_rtt_ns < np.inf:
            queued_ns = max(sample.time_ns - sample.sent_ns - block.downstream_rtt_ns, 0.0)
            if sample.segments > 1 or min(queued_ns, gap_ns) < SHORTEST_ACK_TIMER_NS:
                beyonds[delays] = queued_ns
                delays += 1
                downstream_rtt_ns += min(queued_ns, gap_ns)
    spell.queue_ns = spell.busy_share = np.nan
    if waits or delays:
        spell.queue_ns = quantile(befores[:waits], 0.5) if waits else 0.0
        spell.queue_ns += quantile(beyonds[:delays], 0.5) if delays else 0.0
        elapsed_ns = samples[len(samples) - 1].time_ns - samples[0].time_ns
        spell.busy_share = max(before_ns, downstream_rtt_ns) / elapsed_ns
