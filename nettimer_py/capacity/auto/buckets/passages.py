"""List what a block's packets, and those of the flows beside it, took from a policer's bucket."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    AFTER_HOLE,
    FROM_ACK,
    LOST,
    OVERTOOK,
    REPEATED,
    RETRANSMISSION,
    SACKED,
    Samples,
)
from nettimer_py.runtime.kernels import helper

# A data packet on its way through the policer.
PASSAGE = np.dtype(
    [
        ("time_ns", "f8"),
        ("bytes", "f8"),  # that got through
        ("others_bytes", "f8"),  # of other flows, that got through since the passage before
        ("place", "i8"),
        ("loss_within", "i8"),  # a packet was lost just after one of so many from here; or 0
        ("is_event", "?"),
    ],
    align=True,
)
_USUAL_HEADER_BYTES = 52  # IPv4, and TCP with timestamps
_RETRANSMIT_RTTS = 2.5  # a loss beyond the tap shows as a retransmission within this time
_SOONEST_RTTS = 0.9  # and no sooner than a round trip, less its jitter


@helper
def list_passages(
    samples: Samples, block: Record, passages: NDArray[np.void], fit: Record
) -> tuple[int, bool]:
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
        passage.bytes, passage.others_bytes = sample.ip_bytes, sample.others_bytes
        passage.loss_within = 0
        fit.packet_bytes = max(fit.packet_bytes, sample.ip_bytes / sample.segments)
        is_after_loss = sample.flags & (AFTER_HOLE | OVERTOOK) == AFTER_HOLE
        if beyond <= 0 and is_after_loss and sample.seq and newest >= 0:
            passages[newest].loss_within = count - newest
        elif beyond > 0 and sample.flags & LOST:
            _mark_original_lost(samples, passages[:count], sample)
        newest = newest if sample.flags & RETRANSMISSION else count
        count += 1
    if beyond <= 0:
        return count, False
    # Without a handshake, only the receiver's side of the round trip may be known.
    round_trip_ns = block.round_trip_ns if block.round_trip_ns > 0 else block.downstream_rtt_ns
    round_trip_ns = round_trip_ns if round_trip_ns < np.inf else 0.0
    _take_back_others_losses(samples, passages[:count], round_trip_ns, fit.packet_bytes)
    _mark_open_holes(samples, passages[:count])
    # What is lost in the last round trips shows only after the block.
    known_ns = samples[len(samples) - 1].time_ns - samples[0].time_ns
    while count and passages[count - 1].time_ns >= known_ns - _RETRANSMIT_RTTS * round_trip_ns:
        count -= 1
    return _count_answered(samples, passages[:count]), True


@helper
def _count_answered(samples: Samples, passages: NDArray[np.void]) -> int:
    """How many come before the first that no ACK has reached. A whole burst may have been lost."""
    for last in range(len(samples) - 1, -1, -1):
        if samples[last].flags & FROM_ACK:
            for place in range(len(passages)):
                if np.int32(samples[passages[place].place].seq - samples[last].seq) > 0:
                    return place
            break
    return len(passages)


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
        copy_payload = _payload_bytes(copy)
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
def _take_back_others_losses(
    samples: Samples, passages: NDArray[np.void], round_trip_ns: float, packet_bytes: float
) -> None:
    """What other flows retransmit took no tokens when they first sent it. That is taken to be as
    late as it can have been: a round trip before."""
    owed_bytes, later = 0.0, len(passages) - 1
    for place in range(len(passages) - 1, -1, -1):
        passage = passages[place]
        shown_ns = passage.time_ns + _SOONEST_RTTS * round_trip_ns
        while later > place and passages[later].time_ns >= shown_ns:
            sample = samples[passages[later].place]
            owed_bytes += min(sample.others_lost * packet_bytes, sample.others_bytes)
            later -= 1
        taken_bytes = min(owed_bytes, passage.others_bytes)
        passage.others_bytes -= taken_bytes
        owed_bytes -= taken_bytes


@helper
def _mark_open_holes(samples: Samples, passages: NDArray[np.void]) -> None:
    """After a burst of losses, a sender may not have retransmitted them all by the block's end.
    Those are the packets that SACK blocks skipped, and that no ACK has covered since."""
    number, above = len(passages) - 1, -1
    for place in range(len(samples) - 1, -1, -1):
        ack = samples[place]
        if not ack.flags & FROM_ACK:
            continue
        if above >= 0:
            sack = samples[above]
            skipped = signed(np.int32(sack.seq - ack.seq)) - _payload_bytes(sack)
            while number >= 0:
                passage = passages[number]
                data = samples[passage.place]
                if not data.flags & RETRANSMISSION:
                    ahead = signed(np.int32(data.seq - ack.seq))
                    if ahead <= 0:
                        break
                    if ahead - _payload_bytes(data) // 2 <= skipped:
                        passage.bytes, passage.loss_within = 0.0, 1
                number -= 1
        if not ack.flags & SACKED:
            return
        above = place


@helper
def _payload_bytes(sample: Record) -> int:
    return signed(sample.ip_bytes) - _USUAL_HEADER_BYTES * signed(sample.segments)
