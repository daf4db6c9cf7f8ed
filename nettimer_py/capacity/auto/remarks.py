"""What a reader should know of an estimate. A cause is named only where the capture suggests it."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.choice import Choice
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.grades import HIGH_PROBABILITY, MEDIUM_PROBABILITY
from nettimer_py.capacity.estimate import Estimates, first_that_holds
from nettimer_py.flows.samples import RECEIVER

FEW_PAIRS = 20
_UNFILLED_CHANCE, _MAYBE_UNFILLED_CHANCE = 0.6, 0.15  # of a higher capacity
_COARSE_SHARE = 0.1  # of a packet's time: a tick that moves a pair by this much is worth a note
_USUAL_TICK_NS = 1000
_SMALL_PACKET_BYTES = 400
_LOSS_SHARE, _FEW_LOST = 0.01, 2.5
_BUNCHED_SHARE = 0.3  # of pairs faster than the link


def note_doubts(told: Estimates, choice: Choice) -> None:
    known, untold = told["facts"], np.isnan(told["capacity_bps"])
    is_slack = known & (facts.NO_QUEUE | facts.APP_LIMITED) != 0
    is_slack &= known & facts.FULL == 0
    is_steady = (known & facts.FLAT != 0) & (known & facts.DELAYS_KNOWN == 0)
    may_be_faster = choice.probability_above > _MAYBE_UNFILLED_CHANCE
    told["notes"] |= first_that_holds(
        (known & facts.ONE_AT_A_TIME != 0, notes.ONE_AT_A_TIME),
        (untold & is_slack & (choice.probability_above > _UNFILLED_CHANCE), notes.UNFILLED),
        (untold & is_steady, notes.UNCLEAR | notes.STEADY),
        (untold, notes.UNCLEAR),
        (choice.probability >= HIGH_PROBABILITY, 0),
        (may_be_faster & is_slack, notes.MAYBE_UNFILLED),
        (may_be_faster & is_steady, notes.STEADY),
        (told["pairs"] < FEW_PAIRS, notes.FEW_PAIRS),
        otherwise=notes.RIVALS,
    ).astype(np.uint64)
    is_even = known & (facts.FLAT | facts.APP_LIMITED | facts.RWND_LIMITED) == facts.FLAT
    is_even &= (told["vantage"] != RECEIVER) & (told["notes"] & notes.UNFILLED != 0)
    told["notes"][is_even] |= notes.OWN_LINK
    told["notes"][choice.by_rules & ~untold] |= notes.UNFAMILIAR


def note_losses(estimates: Estimates, lost: NDArray[np.number]) -> None:
    is_lossy = (estimates["loss_share"] > _LOSS_SHARE) & (lost > _FEW_LOST)
    is_lossy &= estimates["notes"] & notes.POLICED == 0
    estimates["notes"] &= ~np.uint64(notes.LOSS)
    estimates["notes"][is_lossy] |= notes.LOSS


def note_conditions(told: Estimates, modes: NDArray[np.void], series: NDArray[np.void]) -> None:
    packet_ns = modes["ns_per_byte"] * series["segment_bytes"]
    coarse = series["tick_ns"] > _COARSE_SHARE * packet_ns
    # The usual clock is coarse only on a link that is known to be very fast.
    coarse &= (series["tick_ns"] > _USUAL_TICK_NS) | (told["probability"] >= MEDIUM_PROBABILITY)
    bunched = (modes["faster"] > _BUNCHED_SHARE * series["pairs"]) & ~coarse
    bunched &= modes["near"][:, records.PAIRS] < modes["faster"]
    bunched &= told["notes"] & notes.UNFILLED == 0
    from_acks, segments = modes["from_acks"], series["mean_segments"]
    for note, holds in (
        (notes.COARSE_CLOCK, coarse),
        (notes.COALESCED, ~from_acks & (bunched | (segments > 1.25))),
        (notes.ACKS_BUNCHED, from_acks & (bunched | (segments > 3))),
        (notes.SMALL_PACKETS, series["segment_bytes"] < _SMALL_PACKET_BYTES),
    ):
        told["notes"][holds] |= note
