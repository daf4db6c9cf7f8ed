"""From an estimate's probability and the rules that fired on it: its confidence and interval."""

import functools

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import rules
from nettimer_py.capacity.estimate import (
    HIGH,
    LEAST_MARGIN,
    MEDIUM,
    NONE,
    Estimates,
    confidence_by_probability,
    has_note,
)

_EFFECT = np.dtype(
    [("cap", "u1"), ("floor", "u1"), ("flag", "u8"), ("open_ended", "?"), ("voids_bound", "?")]
)
_WHY_NO_NUMBER = notes.UNCLEAR | notes.UNFILLED | notes.ONE_AT_A_TIME  # each says why there is none


@functools.cache
def _joint_effect(bits: int) -> tuple[int, int, int, bool, bool]:
    fired = rules.named(bits)
    return (
        min((rule.cap for rule in fired), default=HIGH),
        max((rule.floor for rule in fired), default=NONE),
        sum({rule.flag for rule in fired}),
        any(rule.open_ended for rule in fired),
        any(rule.voids_bound for rule in fired),
    )


def effects_on(estimates: Estimates) -> NDArray[np.void]:
    """What the rules that fired on each estimate do together."""
    kinds, kind = np.unique(estimates["rules"], return_inverse=True)
    return np.array([*map(_joint_effect, kinds.tolist())], _EFFECT).take(kind)


def confidence_of(estimates: Estimates, effects: NDArray[np.void]) -> NDArray[np.uint8]:
    fitted = confidence_by_probability(estimates["probability"])
    allowed = np.minimum(np.maximum(fitted, effects["floor"]), effects["cap"])
    return np.where(np.isnan(estimates["capacity_bps"]), NONE, allowed).astype(np.uint8)


def grade(estimates: Estimates) -> None:
    """Apply the rules on estimates, and finish each one's number, confidence, interval and flags.

    An estimate may be graded again after more is known of it.
    """
    capacity_bps, flags = estimates["capacity_bps"], estimates["notes"]
    is_policed = ~np.isnan(estimates["policed_bps"])
    flags[is_policed] = flags[is_policed] & ~np.uint64(notes.SHAPED | notes.LOSS) | notes.POLICED
    # What a shaper's bucket let through early, or the link did before it changed, does not count.
    was_faster = has_note(estimates, notes.SHAPED | notes.CHANGED | notes.VARYING) & ~np.isnan(
        capacity_bps
    )
    sustained_bps = estimates["sustained_bps"]
    sustained_bps[was_faster] = np.minimum(sustained_bps, capacity_bps)[was_faster]

    estimates["confidence"] = confidence_of(estimates, effects_on(estimates))
    estimates["rules"] |= rules.fired(rules.ESTIMATE_RULES, estimates)
    effects = effects_on(estimates)
    estimates["confidence"] = confidence = confidence_of(estimates, effects)
    is_withheld = (confidence == NONE) & ~np.isnan(capacity_bps)
    capacity_bps[is_withheld] = np.nan
    estimates["high_bps"][is_withheld | effects["open_ended"]] = np.inf
    sustained_bps[effects["voids_bound"] & (sustained_bps > 0)] = 0

    flags[is_withheld] &= ~np.uint64(notes.DOUBTS & ~notes.STEADY)
    flags[is_withheld & ~has_note(estimates, _WHY_NO_NUMBER)] |= notes.UNCLEAR
    flags |= effects["flag"] * (confidence > NONE)
    _reconcile_throughput(estimates, was_faster)
    _finish_interval(estimates)


def _reconcile_throughput(estimates: Estimates, was_faster: NDArray[np.bool_]) -> None:
    """A row never shows a throughput above its capacity. Within the margin of error the capacity
    gives way. Beyond it, the throughput holds a burst or an earlier capacity."""
    capacity_bps, throughput_bps = estimates["capacity_bps"], estimates["throughput_bps"]
    is_ahead = throughput_bps > capacity_bps * np.where(was_faster, 1, 1 + LEAST_MARGIN)
    throughput_bps[is_ahead] = capacity_bps[is_ahead]
    capacity_bps[:] = np.maximum(capacity_bps, np.nan_to_num(throughput_bps))


def _finish_interval(estimates: Estimates) -> None:
    """A lower bound, and the interval of a guess, begin at what the path was seen to sustain. Only
    a trusted number with an upper limit may have the model's narrower one."""
    capacity_bps, sustained_bps = estimates["capacity_bps"], estimates["sustained_bps"]
    low_bps, high_bps = estimates["low_bps"], estimates["high_bps"]
    proven_bps = np.where(np.isnan(capacity_bps), sustained_bps, sustained_bps / (1 + LEAST_MARGIN))
    is_trusted = (estimates["confidence"] >= MEDIUM) & np.isfinite(high_bps)
    raised_bps = np.where(is_trusted, np.fmax(low_bps, proven_bps), proven_bps)
    spans_levels = has_note(estimates, notes.CHANGED)
    low_bps[:] = np.fmin(np.where(spans_levels, low_bps, raised_bps), capacity_bps)
    low_bps[np.isnan(capacity_bps) & (low_bps == 0)] = np.nan
    high_bps[:] = np.fmax(high_bps, capacity_bps * (1 + LEAST_MARGIN))
    high_bps[np.isnan(low_bps)] = np.nan
