"""A small fitted network that weighs a whole flow's answers: see flow/moving.py.

Its weights are in flow_weights.json, written by benchmarks/fit/flows.py. Like the evidence for a
block's candidates, its evidence is relative: shares, and ratios of rates.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.model.network import Matrix, read_layers
from nettimer_py.capacity.estimate import Estimates, has_note
from nettimer_py.flows.samples import SENDER

Floats = NDArray[np.floating]

FLOW_WEIGHTS_FILE = Path(__file__).with_name("flow_weights.json")
BY_PAIRS, MEAN, LAST_LEVEL = range(3)  # the answers
# The outputs are logits: that the link's rate moved; that each answer is within 10% if it did not;
# and the same if it did.
MOVED, IF_FIXED, IF_MOVED = 0, slice(1, 4), slice(4, 7)
_SUREST = 0.998
_LEAST_SENT_VARIANCE = 0.02  # of the gaps as sent: evenly paced packets give no slope


@np.errstate(divide="ignore", invalid="ignore")
def others_share(sums: NDArray[np.void]) -> tuple[Floats, Floats]:
    """The slope of the busy gaps as received on the same gaps as sent, and its standard error."""
    has_slope = sums["xx"] > _LEAST_SENT_VARIANCE * np.maximum(sums["busy_gaps"], 1)
    error = np.sqrt(sums["yy"] / sums["xx"] / sums["busy_gaps"])
    return np.where(has_slope, sums["xy"] / sums["xx"], 0), np.where(has_slope, error, 1)


def prior_logit(probability: Floats) -> Floats:
    """That of the blocks' model, which knows fixed links. For those, it is only adjusted."""
    probability = np.clip(np.nan_to_num(probability, nan=0.5), 1 - _SUREST, _SUREST)
    return np.log(probability / (1 - probability))


@np.errstate(divide="ignore", invalid="ignore")
def named_evidence(
    estimates: Estimates,
    histories: NDArray[np.void],
    sums: NDArray[np.void],
    length_ns: NDArray[np.int64],
    is_busy: NDArray[np.bool_],
) -> dict[str, NDArray[np.generic]]:
    """Each is scaled to about -1..1, and NaN stands for 0. `sums` are of all a flow's slices."""
    pairs_bps, mean_bps, last_bps = (
        estimates["capacity_bps"],
        histories["mean_bps"],
        histories["last_bps"],
    )
    slope, error = others_share(sums)
    room = np.clip(1 - mean_bps / pairs_bps, 0, 1)  # what others took, if the pairs are right
    gaps, packet_ns = np.maximum(sums["busy_gaps"], 1), 8e9 * estimates["segment_bytes"] / mean_bps
    busy_share = np.minimum(sums["busy_ns"] / length_ns, 1)
    queue_ns = sums["queue_ns"] / sums["delays"]

    def ratio(one: Floats, other: Floats, half: float) -> Floats:
        return _squash(np.log(one / other), half)

    return {
        # The pairs' answer.
        "has_pairs": ~np.isnan(pairs_bps),
        "support": np.sqrt(
            estimates["support"] / np.maximum(np.minimum(estimates["pairs"], 2048), 1)
        ),
        # A sender that later left the link idle confirms nothing, and refutes nothing.
        "unconfirmed": estimates["unconfirmed_share"] * busy_share,
        "changed": has_note(estimates, notes.CHANGED),
        "shaped": has_note(estimates, notes.SHAPED),
        "in_bursts": estimates["facts"] & facts.IN_BURSTS != 0,
        "flat": estimates["facts"] & facts.FLAT != 0,
        "by_acks": estimates["vantage"] == SENDER,
        # How it compares with the history.
        "over_mean": ratio(pairs_bps, mean_bps, 1),
        "near_mean": ratio(pairs_bps, mean_bps, 0.15),
        "over_last": ratio(pairs_bps, last_bps, 0.15),
        "over_first": ratio(pairs_bps, histories["first_bps"], 0.15),
        "over_fastest": ratio(pairs_bps, histories["fastest_bps"], 0.1),
        **{n: histories[n] for n in ("at_pairs", "at_pairs_fraction", "at_fastest_fraction")},
        # Whether other packets got between ours.
        "slope": np.clip(2 * slope, -1, 2),
        "slope_error": _squash(error, 0.1),
        "slope_in_errors": _squash(slope / error, 4),
        "unexplained_room": _squash((room - slope) / (error + 0.03), 4),
        "raggedness": sums["abs_y"] / gaps,
        "evenness": _squash(sums["abs_y"] / gaps, 0.1),
        "long_gaps": _squash(np.sqrt(sums["yy"] / gaps), 1.5),
        # The history itself.
        "is_busy": is_busy,
        "busy_share": busy_share,
        "delivered": np.clip(8e9 * sums["own_bytes"] / length_ns / mean_bps, 0, 1.5),
        "queue": _squash(np.sqrt(queue_ns / packet_ns), 4),
        "managed_queue": _squash(queue_ns, 2e7),
        "loss": _squash(sums["lost"] / sums["packets"], 0.01),
        "slices": _squash(histories["rated"], 8),
        "gaps": _squash(np.sqrt(gaps), 30),
        "spread": _squash(histories["spread"], 0.2),
        "wobble": _squash(histories["wobble"], 0.1),
        "level_share": histories["level_share"],
        "levels": _squash(histories["levels"], 3),
        "last_slices": _squash(histories["last_slices"], 3),
        "last_step": ratio(last_bps, histories["earlier_bps"], 0.7),
        "last_over_mean": ratio(last_bps, mean_bps, 0.2),
    }


def _squash(values: Floats, half: float) -> Floats:
    """Map 0, `half` and infinity to 0, 0.5 and 1, and negative values alike."""
    return np.divide(values, np.abs(values) + half)


def as_matrix(evidence: dict[str, NDArray[np.generic]]) -> Matrix:
    return np.nan_to_num(np.array([*evidence.values()], np.float32).T, posinf=1, neginf=-1)


def weigh(evidence: Matrix, pairs_probability: Floats) -> tuple[Floats, Floats, Floats]:
    """The probabilities that the link moved, and that each answer is right if it did not or did."""
    first, second, last = read_layers(FLOW_WEIGHTS_FILE)
    logits = last(second(first(evidence, floor=0), floor=0)).astype(float)
    logits[:, IF_FIXED][:, BY_PAIRS] += prior_logit(pairs_probability)
    probabilities = (1 + np.tanh(logits / 2)) / 2
    return probabilities[:, MOVED], probabilities[:, IF_FIXED], probabilities[:, IF_MOVED]
