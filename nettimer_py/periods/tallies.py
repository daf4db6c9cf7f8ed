"""Count what a block's samples show in each slice of time.

Slices lie on a grid that begins at the flow's first packet. Each gap between data packets is put
down to what led to it, and shared among the slices that it crosses. Idle time is in no slice.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import copy_record, signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    ALONE,
    CAME_LATE,
    CWR_SET,
    FROM_ACK,
    GUESSED_SCALE,
    LOST,
    NEEDLESS,
    OVERTAKEN,
    PAIR,
    RECEIVER,
    REPEATED,
    REPLY,
    RETRANSMISSION,
    SENT,
    SHARED_WINDOW_FULL,
    SHORT,
    SHORTEST_ACK_TIMER_NS,
    STAMPED,
    SUBFLOW,
    ZERO_WINDOW,
    Blocks,
    Samples,
    fills_window,
)
from nettimer_py.runtime.kernels import helper, inlined, kernel

SLICE_NS = 250_000_000
SLOW_START_GROWTH = 1.3  # of the data in flight in one round trip, at the least

# What time was spent on: the places in a tally's `spent_ns`. Several can hold at once.
(
    WINDOW_FULL,  # the receive window was full or zero
    WINDOW_ZERO,
    WRITE_ENDED,  # the application's write had ended
    RETRANSMIT_WAIT,  # a pause that a retransmission ended
    SILENT,  # a long pause that neither the window nor the application explains
    PRELUDE,  # before or after nearly all the data, as for a TLS handshake or a farewell
    QUEUED_BEFORE,  # a data packet was waiting in a queue before the tap
    QUEUED_BEYOND,  # the ACKs show that one was waiting beyond the tap
    BUSY,  # the next packet was surely waiting when the link finished the one before
) = range(9)

# The sums of a slice. Those of several slices add up.
SUMS = np.dtype(
    [
        ("spent_ns", "f8", (9,)),
        *(
            (name, "f8")
            for name in (
                "packets",  # of data, on the wire
                "captured",  # data packets as the capture has them: fewer under offload
                "short",  # of those, the ones that end a write
                "alone",  # and the ones that were alone in flight
                "with_window",  # and the ones whose receive window is known, and all their own
                "pairs",  # of the samples that show the link
                "lost",
                "loss_events",  # losses within a round trip are one
                "needless_events",  # likewise, retransmissions of data that had arrived
                "overtaken",  # packets that later ones passed, and that were not lost
                "cwr_flags",
                "data_bytes",  # without repeats
                "acked_bytes",
                "prelude_bytes",
                "others_bytes",  # of the capture's other flows on the same link
                "data_queue_ns",  # the sum of the delays in queues before the tap
                "data_delays",  # and how many were summed
                "ack_queue_ns",  # the same beyond the tap
                "ack_delays",
                "held_window_bytes",  # the sum of the receive windows that limited the sender
                "held_windows",
                "busy_bytes",  # that the link sent in BUSY time, of all its flows
                "busy_gaps",
                # For those gaps, x is the gap as sent and y as received, each as a relative error
                # from the slice's mean. See `_compare_gaps`.
                "xx",
                "xy",
                "yy",
                "abs_y",
            )
        ),
    ]
)
TALLY = np.dtype(
    [
        ("block", "i8"),
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("idle_ns", "i8"),  # just before it
        # Since the last idle time: the most data in flight in the first round trip, the most so
        # far, and when that last grew by SLOW_START_GROWTH.
        ("first_flight_bytes", "f8"),
        ("most_flight_bytes", "f8"),
        ("grew_ns", "i8"),
        ("sums", SUMS),
    ]
)
Tallies = NDArray[np.void]
Delays = NDArray[np.float32]

# A connection is idle while it waits for a request, or while its application writes nothing for
# long. A shorter pause in writing is a rate cap's.
_REQUEST_IDLE_NS, _WRITER_IDLE_NS = 2e8, 2e9
_IDLE_TRIPS = 3  # in either case, the pause must be this many round trips long
_LONGEST_QUEUE_NS = 6e10  # no queue holds a packet so long
_LEAST_TRANSFER_PACKETS = 8  # fewer between idle times are messages, and the pauses their pace
_PRELUDE_SHARE, _MOST_PRELUDE_BYTES = 0.02, 32_000  # of a block's data, at either end
_NEARLY_FULL = 0.75  # an offloading sender waits for a good part of the window to open
_PAUSE_TRIPS, _LEAST_PAUSE_NS = 1.5, 2e6
_SILENT_GAPS, _LEAST_SILENCE_NS = 50, 2e8  # times the mean gap; and TCP's least timeout
BUSY_MARGIN_NS = 1e6  # for jitter in the hosts
_MOST_SENT_GAPS = 3  # a longer gap as sent is counted as this many mean ones


def count_slices(
    batch: Blocks, by_acks: NDArray[np.bool_], queued_ns: Delays, interval_ns: int
) -> Tallies:
    """The slices of all blocks, in order.

    `by_acks` says for each block whether its ACKs show the narrow link, or its data. `queued_ns`
    has the least time that each sample queued, or NaN, for one block after the other. No slice
    with packets in it crosses a multiple of `interval_ns`.
    """
    tallies = np.empty(2 * len(queued_ns) + 2 * len(batch.blocks), TALLY)
    blank, is_busy = np.zeros(1, TALLY), np.empty(len(queued_ns), bool)
    arrays = batch.blocks, batch.samples, by_acks, queued_ns, is_busy, blank, tallies
    return tallies[: _count_slices(*arrays, interval_ns)]


@kernel
def _count_slices(
    blocks: NDArray[np.void],
    all_samples: Samples,
    by_acks: NDArray[np.bool_],
    all_queued_ns: Delays,
    is_busy: NDArray[np.bool_],
    blank: Tallies,
    all_tallies: Tallies,
    interval_ns: int,
) -> int:
    total = offset = 0
    for number in range(len(blocks)):
        block, tallies = blocks[number], all_tallies[total:]
        samples = all_samples[block.start : block.stop]
        queued_ns = all_queued_ns[offset : offset + len(samples)]
        blank[0].block = number
        count = _lay_out(samples, block, queued_ns, interval_ns, blank[0], tallies)
        own = tallies[:count]
        _count_data(samples, block, own)
        _count_delays(samples, block, by_acks[number], queued_ns, is_busy, own)
        _compare_gaps(samples, by_acks[number], is_busy, own)
        total, offset = total + count, offset + len(samples)
    return total


@helper
def _lay_out(
    samples: Samples,
    block: Record,
    queued_ns: Delays,
    interval_ns: int,
    blank: Record,
    tallies: Tallies,
) -> int:
    """Make empty slices that cover the block's time but for its idle times. Returns how many."""
    trip_ns = block.round_trip_ns if block.round_trip_ns > 0 else 0.0
    pauses = packets = 0
    if samples[len(samples) - 1].time_ns - samples[0].time_ns > _REQUEST_IDLE_NS:
        for place in range(len(samples)):
            packets += samples[place].segments * (samples[place].flags & FROM_ACK == 0)
            pauses += _is_after_idle(samples, place, queued_ns[place], trip_ns)
    has_transfers = not pauses or packets >= _LEAST_TRANSFER_PACKETS * (pauses + 1)
    count = edge_ns = 0
    for place in range(len(samples)):
        now_ns = samples[place].time_ns
        if count and now_ns < edge_ns and not pauses:
            continue
        before_ns = _time_before(samples, place)
        is_resumed = has_transfers and _is_after_idle(samples, place, queued_ns[place], trip_ns)
        if is_resumed or not count:
            # The round trip before a transfer's first packet is part of it.
            start_ns = now_ns - int(trip_ns) if is_resumed else before_ns
            if count:
                tallies[count - 1].end_ns = max(before_ns, tallies[count - 1].start_ns)
            edge_ns = _open(tallies[count], blank, start_ns, block.first_ns, interval_ns)
            tallies[count].idle_ns = start_ns - before_ns
            count += 1
        if now_ns >= edge_ns:
            start_ns = _grid_before(now_ns, block.first_ns, interval_ns)
            # One slice takes all of a long gap, however many lines of the grid that crosses.
            tallies[count - 1].end_ns = start_ns if is_resumed or not place else edge_ns
            if tallies[count - 1].end_ns < start_ns:
                _open(tallies[count], blank, edge_ns, block.first_ns, interval_ns)
                tallies[count].end_ns = start_ns
                count += 1
            edge_ns = _open(tallies[count], blank, start_ns, block.first_ns, interval_ns)
            count += 1
    last = tallies[count - 1]
    last.end_ns = max(samples[len(samples) - 1].time_ns, last.start_ns)
    return count


@inlined
def _time_before(samples: Samples, place: int) -> int:
    """When the sample before this one was captured, also if it is in the block before."""
    if place:
        return samples[place - 1].time_ns
    return samples[0].time_ns - int(max(samples[0].link_gap_ns, 0))


@inlined
def _is_after_idle(samples: Samples, place: int, queued_ns: float, trip_ns: float) -> bool:
    """Whether the sender had nothing to send for a long time before this sample."""
    sample = samples[place]
    gap_ns = sample.time_ns - _time_before(samples, place)
    least_ns = _REQUEST_IDLE_NS if sample.flags & REPLY else _WRITER_IDLE_NS
    if gap_ns <= max(least_ns, _IDLE_TRIPS * trip_ns) or sample.flags & ZERO_WINDOW:
        return False
    was_stalled = sample.flags & (RETRANSMISSION | LOST | FROM_ACK) or 2 * queued_ns > gap_ns
    return gap_ns > _LONGEST_QUEUE_NS or sample.flags & REPLY != 0 or not was_stalled


@inlined
def _grid_before(time_ns: int, first_ns: int, interval_ns: int) -> int:
    since_ns = time_ns - first_ns
    return time_ns - min(since_ns % SLICE_NS, since_ns % interval_ns)


@helper
def _open(tally: Record, blank: Record, start_ns: int, first_ns: int, interval_ns: int) -> int:
    """Begin a slice, and return the next line of the grid."""
    copy_record(tally, blank)
    tally.start_ns, since_ns = start_ns, start_ns - first_ns
    return start_ns + min(SLICE_NS - since_ns % SLICE_NS, interval_ns - since_ns % interval_ns)


@inlined
def _slice_at(tallies: Tallies, number: int, time_ns: int) -> int:
    """The slice that holds this time, searching onward from `number`."""
    while number + 1 < len(tallies) and tallies[number + 1].start_ns <= time_ns:
        number += 1
    return number


@inlined
def _spend(tallies: Tallies, number: int, kind: int, end_ns: int, length_ns: float) -> None:
    """Add the time that ends at `end_ns`, in slice `number`, to that slice and those before."""
    if end_ns - tallies[number].start_ns >= length_ns:
        tallies[number].sums.spent_ns[kind] += length_ns
    else:
        _spend_across(tallies[: number + 1], kind, end_ns - int(length_ns), end_ns, 0.0)


@helper
def _spend_across(
    tallies: Tallies, kind: int, start_ns: int, end_ns: int, busy_bytes: float
) -> None:
    """Share this time among the slices that it crosses, and likewise any bytes sent in it."""
    for number in range(len(tallies) - 1, -1, -1):
        tally = tallies[number]
        if tally.end_ns < start_ns:
            break
        overlap_ns = max(min(end_ns, tally.end_ns) - max(start_ns, tally.start_ns), 0)
        tally.sums.spent_ns[kind] += overlap_ns
        tally.sums.busy_bytes += busy_bytes * overlap_ns / max(end_ns - start_ns, 1)


@helper
def _count_data(samples: Samples, block: Record, tallies: Tallies) -> None:
    """Count the data packets, and put each gap between two down to what led to it."""
    trip_ns = block.round_trip_ns if block.round_trip_ns > 0 else 0.0
    pause_ns = max(_PAUSE_TRIPS * trip_ns, _LEAST_PAUSE_NS)
    mean_gap_ns = (tallies[len(tallies) - 1].end_ns - tallies[0].start_ns) / len(samples)
    silence_ns = max(pause_ns, _LEAST_SILENCE_NS, _SILENT_GAPS * mean_gap_ns)
    first, last = _span_of_transfer(samples)
    number, earlier, event_ns, needless_ns = 0, -1, -np.inf, -np.inf
    opened_ns, first_flight, most_flight, grown_flight, grew_ns = 0, 0.0, 0.0, 0.0, 0
    for place in range(len(samples)):
        sample = samples[place]
        if sample.flags & FROM_ACK:
            continue
        now_ns, before = sample.time_ns, samples[max(earlier, 0)]
        gap_ns = now_ns - (before.time_ns if earlier >= 0 else tallies[0].start_ns)
        is_opening = place <= first
        while number + 1 < len(tallies) and tallies[number + 1].start_ns <= now_ns:
            number += 1
            is_opening |= tallies[number].idle_ns > 0
        tally, sums = tallies[number], tallies[number].sums
        if is_opening:
            opened_ns, first_flight, most_flight, grown_flight = now_ns, 0.0, 0.0, 0.0
        if sample.flags & LOST and gap_ns > pause_ns:
            _spend(tallies, number, RETRANSMIT_WAIT, now_ns, gap_ns)
        elif (place <= first or place > last) and not sample.flags & ZERO_WINDOW:
            sums.prelude_bytes += sample.ip_bytes
            _spend(tallies, number, PRELUDE, now_ns, gap_ns)
        elif sample.flags & ZERO_WINDOW or _is_rwnd_limited(before):
            _spend(tallies, number, WINDOW_FULL, now_ns, gap_ns)
            is_shared = before.flags & SHARED_WINDOW_FULL != 0  # then the subflow's part of it
            window_bytes = before.flight_bytes if is_shared else before.window_bytes
            sums.held_window_bytes += max(window_bytes, 0)
            sums.held_windows += 1
        elif before.flags & SHORT and not is_opening:
            _spend(tallies, number, WRITE_ENDED, now_ns, gap_ns)
        if sample.flags & ZERO_WINDOW:
            _spend(tallies, number, WINDOW_ZERO, now_ns, gap_ns)
        elif gap_ns > silence_ns and not (before.flags & SHORT or is_opening):
            _spend(tallies, number, SILENT, now_ns, gap_ns)

        missing = 0 if block.is_tcp else signed(sample.seq)
        if sample.flags & LOST:
            missing = signed(sample.segments) - signed(sample.needless)
        elif sample.flags & (NEEDLESS | OVERTAKEN):
            sums.overtaken += sample.segments * (sample.flags & OVERTAKEN != 0)
            if sample.flags & NEEDLESS and now_ns - needless_ns > trip_ns:
                sums.needless_events, needless_ns = sums.needless_events + 1, float(now_ns)
        sums.packets += sample.segments + (0 if block.is_tcp else missing)
        sums.captured += 1
        sums.short += sample.flags & SHORT != 0
        sums.alone += sample.flags & (ALONE | SUBFLOW) == ALONE and sample.segments == 1
        sums.with_window += sample.window_bytes >= 0 and not sample.flags & SUBFLOW
        sums.cwr_flags += sample.flags & CWR_SET != 0
        sums.data_bytes += 0 if sample.flags & REPEATED else sample.ip_bytes
        if missing:
            sums.lost += missing
            if now_ns - event_ns > trip_ns:
                sums.loss_events, event_ns = sums.loss_events + 1, float(now_ns)
        if sample.flags & CAME_LATE:
            _take_back_loss(tallies[: number + 1])
        most_flight = max(most_flight, sample.flight_bytes)
        if 4 * (now_ns - opened_ns) <= 3 * trip_ns:
            first_flight = most_flight
        if most_flight >= SLOW_START_GROWTH * grown_flight:
            grown_flight, grew_ns = max(most_flight, 1), now_ns
        tally.first_flight_bytes, tally.most_flight_bytes = first_flight, most_flight
        tally.grew_ns, earlier = grew_ns, place


@helper
def _take_back_loss(tallies: Tallies) -> None:
    """A datagram has come that was counted as lost, most likely in the latest slice with a loss."""
    for number in range(len(tallies) - 1, -1, -1):
        sums = tallies[number].sums
        if sums.lost > 0:
            sums.lost, sums.packets = sums.lost - 1, sums.packets - 1
            sums.loss_events = min(sums.loss_events, sums.lost)
            break


@helper
def _span_of_transfer(samples: Samples) -> tuple[int, int]:
    """The first and the last place of all but a little of the data."""
    data_bytes = 0
    for place in range(len(samples)):
        data_bytes += 0 if samples[place].flags & FROM_ACK else samples[place].ip_bytes
        if _PRELUDE_SHARE * data_bytes > _MOST_PRELUDE_BYTES:
            break
    first, last = 0, len(samples) - 1
    passed_bytes = 0
    while first < last:
        passed_bytes += 0 if samples[first].flags & FROM_ACK else samples[first].ip_bytes
        if passed_bytes > _PRELUDE_SHARE * data_bytes:
            break
        first += 1
    passed_bytes = 0
    while last > first:
        passed_bytes += 0 if samples[last].flags & FROM_ACK else samples[last].ip_bytes
        if passed_bytes > _PRELUDE_SHARE * data_bytes:
            break
        last -= 1
    return first, last


@inlined
def _is_rwnd_limited(sample: Record) -> bool:
    """Whether the receive window had no room for more after this packet."""
    if sample.flags & SHARED_WINDOW_FULL:
        return True
    if sample.flags & GUESSED_SCALE:
        return fills_window(sample)
    room = sample.window_bytes - sample.flight_bytes
    has_none = room < (1 - _NEARLY_FULL) * sample.window_bytes
    has_none |= room * sample.segments < sample.ip_bytes
    return sample.window_bytes >= 0 and has_none and -room <= sample.ip_bytes


@helper
def _count_delays(
    samples: Samples,
    block: Record,
    by_acks: bool,
    queued_ns: Delays,
    is_busy: NDArray[np.bool_],
    tallies: Tallies,
) -> None:
    """Sum the waits in queues, and find the gaps in which the link was busy.

    A packet that queued for longer than its gap was waiting when the one before it left. So that
    gap is the link's own time for it, and for whatever the link sent between the two.
    """
    sees_beyond = block.vantage != RECEIVER or block.either_side
    number, data_ns, ack_ns = 0, tallies[0].start_ns, tallies[0].start_ns
    for place in range(len(samples)):
        sample = samples[place]
        now_ns, is_ack = sample.time_ns, sample.flags & FROM_ACK != 0
        number = _slice_at(tallies, number, now_ns)
        sums, waited_ns = tallies[number].sums, float(queued_ns[place])
        if is_ack:
            gap_ns, ack_ns = now_ns - ack_ns, now_ns
            sums.acked_bytes += sample.ip_bytes
            if block.downstream_rtt_ns < np.inf:
                waited_ns = np.nan
                if sees_beyond and sample.flags & SENT:
                    waited_ns = max(now_ns - sample.sent_ns - block.downstream_rtt_ns, 0.0)
            # An ACK of one segment may have waited for the delayed-ACK timer, and in no queue.
            if waited_ns >= 0 and (
                sample.segments > 1 or min(waited_ns, gap_ns) < SHORTEST_ACK_TIMER_NS
            ):
                sums.ack_queue_ns += waited_ns
                sums.ack_delays += 1
                _spend(tallies, number, QUEUED_BEYOND, now_ns, min(waited_ns, gap_ns))
        else:
            gap_ns, data_ns = now_ns - data_ns, now_ns
            if sample.waited_ns >= 0 and not waited_ns > sample.waited_ns:
                waited_ns = float(sample.waited_ns)
            if sample.flags & (OVERTAKEN | LOST) == OVERTAKEN:  # it was not in the others' queue
                waited_ns = np.nan
            if waited_ns >= 0:
                sums.data_queue_ns += waited_ns
                sums.data_delays += 1
                _spend(tallies, number, QUEUED_BEFORE, now_ns, min(waited_ns, gap_ns))
        is_busy[place] = False
        if is_ack == by_acks:
            sums.others_bytes += sample.others_bytes
            sums.pairs += sample.flags & PAIR != 0
            if sample.link_gap_ns >= 0 and waited_ns > gap_ns + BUSY_MARGIN_NS:
                is_busy[place] = True
                sums.busy_gaps += 1
                carried_bytes = sample.ip_bytes + np.float64(sample.others_bytes)
                if now_ns - gap_ns >= tallies[number].start_ns:
                    sums.spent_ns[BUSY] += gap_ns
                    sums.busy_bytes += carried_bytes
                else:
                    _spend_across(
                        tallies[: number + 1], BUSY, now_ns - gap_ns, now_ns, carried_bytes
                    )


@helper
def _compare_gaps(
    samples: Samples, by_acks: bool, is_busy: NDArray[np.bool_], tallies: Tallies
) -> None:
    """Sum what is needed to regress each busy gap as received on the same gap as sent.

    In a first-in, first-out queue, the further apart two of our packets were sent, the more of
    other people's get between them. The slope is the others' share of the link. It is 0 for a flow
    that has its queue to itself, however unevenly the link serves it.
    """
    number, earlier = 0, -1
    for place in range(len(samples)):
        sample = samples[place]
        if (sample.flags & FROM_ACK != 0) != by_acks:
            continue
        before, earlier = samples[max(earlier, 0)], place
        if not (is_busy[place] and sample.flags & before.flags & (SENT | STAMPED)):
            continue
        number = _slice_at(tallies, number, sample.time_ns)
        sums = tallies[number].sums
        carried_bytes = sample.ip_bytes + np.float64(sample.others_bytes)
        mean_gap_ns = carried_bytes * sums.spent_ns[BUSY] / sums.busy_bytes
        sent_gap_ns = sample.sent_ns - before.sent_ns
        if sent_gap_ns >= 0 and mean_gap_ns > 0 and before.time_ns >= tallies[number].start_ns:
            x = min(sent_gap_ns / mean_gap_ns, _MOST_SENT_GAPS) - 1
            y = (sample.time_ns - before.time_ns) / mean_gap_ns - 1
            sums.xx += x * x
            sums.xy += x * y
            sums.yy += y * y
            sums.abs_y += abs(y)
