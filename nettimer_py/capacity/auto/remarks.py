"""What a reader should know of an estimate: how it was captured, and why the model is unsure."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.capacity.auto.conditions import SMALL_PACKET_BYTES
from nettimer_py.capacity.estimate import HIGH_PROBABILITY, MEDIUM, NONE, Estimates, has_note
from nettimer_py.flows.samples import RECEIVER
from nettimer_py.runtime.groups import first_that_holds

ENOUGH_PAIRS = 20
# With this probability of a higher capacity, the link was not filled; or may not have been.
_UNFILLED_PROBABILITY, _MAYBE_UNFILLED_PROBABILITY = 0.6, 0.15
_COARSE_SHARE = 0.1  # of a packet's time: a tick that moves a pair by this much is worth a note
_USUAL_TICK_NS = 1000
_NOTED_LOSS_SHARE, _FEW_LOST = 0.01, 2.5
_BUNCHED_SHARE = 0.3  # of pairs faster than the link
_COALESCED_SEGMENTS, _STRETCHED_SEGMENTS = 1.25, 3  # in the mean data packet, and the mean ACK
_PLAIN_SPREAD = 0.2  # of pairs drawn apart beyond the tap: only a narrower link there does that


def note_doubts(estimates: Estimates, c: Candidates, is_open_ended: facts.Holds) -> None:
    """Say why an estimate is not sure, or has no number, as far as the capture suggests why."""
    has_no_number = estimates["confidence"] == NONE
    is_slack = c.has(facts.NO_QUEUE | facts.APP_LIMITED) & ~c.has(facts.FULL)
    is_steady = c.has(facts.FLAT) & ~c.has(facts.DELAYS_KNOWN)
    above = np.where(is_open_ended, 1, np.nan_to_num(c.fitted("probability_above"), nan=1))
    may_be_faster = above > _MAYBE_UNFILLED_PROBABILITY
    estimates["notes"] |= first_that_holds(
        (c.has(facts.ONE_AT_A_TIME), notes.ONE_AT_A_TIME),
        (has_no_number & is_slack & (above > _UNFILLED_PROBABILITY), notes.UNFILLED),
        (has_no_number & is_steady, notes.UNCLEAR | notes.STEADY),
        (has_no_number, notes.UNCLEAR),
        (may_be_faster & is_steady, notes.STEADY),
        (c.probability >= HIGH_PROBABILITY, 0),
        (may_be_faster & is_slack, notes.MAYBE_UNFILLED),
        (c.pairs < ENOUGH_PAIRS, notes.FEW_PAIRS),
        otherwise=notes.RIVALS,
    ).astype(np.uint64)
    is_even = c.has(facts.FLAT) & ~c.has(facts.APP_LIMITED | facts.RWND_LIMITED)
    is_even &= (estimates["vantage"] != RECEIVER) & has_note(estimates, notes.UNFILLED)
    estimates["notes"][is_even] |= notes.OWN_LINK


def note_losses(estimates: Estimates, lost: NDArray[np.number]) -> None:
    is_lossy = (estimates["loss_share"] > _NOTED_LOSS_SHARE) & (lost > _FEW_LOST)
    estimates["notes"] &= ~np.uint64(notes.LOSS)
    estimates["notes"][is_lossy & ~has_note(estimates, notes.POLICED)] |= notes.LOSS


def note_timing(estimates: Estimates, c: Candidates) -> None:
    """Say what blurred the gaps."""
    tick_ns, segments = c.series("tick_ns"), c.series("mean_segments")
    is_coarse = tick_ns > _COARSE_SHARE * c.packet_ns
    # The usual clock is coarse only on a link that is known to be very fast.
    is_coarse &= (tick_ns > _USUAL_TICK_NS) | (estimates["confidence"] >= MEDIUM)
    is_bunched = c.modes["faster"] > np.maximum(_BUNCHED_SHARE * c.pairs, c.support)
    is_bunched &= ~is_coarse & ~has_note(estimates, notes.UNFILLED)
    for note, holds in (
        (notes.COARSE_CLOCK, is_coarse),
        (notes.COALESCED, ~c.from_acks & (is_bunched | (segments > _COALESCED_SEGMENTS))),
        (notes.ACKS_BUNCHED, c.from_acks & (is_bunched | (segments > _STRETCHED_SEGMENTS))),
        (notes.ACKS_QUEUED, c.block("acks_waited")),
        (notes.SMALL_PACKETS, c.series("segment_bytes") < SMALL_PACKET_BYTES),
    ):
        estimates["notes"][holds] |= note


def note_vantage(estimates: Estimates, blocks: NDArray[np.void]) -> None:
    """Say where the narrow link may lie beyond the capture point: if the ACKs show that against
    the user's word, or if there are no ACKs."""
    is_misplaced = (blocks["vantage"] == RECEIVER) & (blocks["spread"] > _PLAIN_SPREAD)
    is_one_way = blocks["one_way"] & ~blocks["near_target"] & ~np.isnan(estimates["low_bps"])
    # Senders do not take turns at an exact rate. A full link before the tap makes them.
    in_turn = np.uint16(facts.SHARED | facts.FLAT)
    is_past_a_link = estimates["facts"] & in_turn == in_turn
    is_past_a_link &= estimates["probability"] >= HIGH_PROBABILITY
    for note, holds in (
        (notes.MISPLACED, is_misplaced),
        (notes.BROADCAST, blocks["to_many"]),
        (notes.ONE_WAY, is_one_way),
        (notes.NOT_DELIVERED, is_one_way & blocks["near_source"] & ~is_past_a_link),
    ):
        estimates["notes"][holds] |= note
    estimates["throughput_bps"][is_misplaced] = np.nan
