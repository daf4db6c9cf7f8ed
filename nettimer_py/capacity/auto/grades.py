"""Turn a chance into a confidence, and hold an estimate to what was measured."""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.limits import FLOOR_SLACK
from nettimer_py.capacity.estimate import (
    HIGH,
    LEAST_MARGIN,
    LOW,
    MEDIUM,
    NONE,
    Estimates,
    first_that_holds,
)

# The least chance of being right for each confidence. They are stricter than the promise (1 wrong
# in 100, 1 in 5), because real paths do things that the lab's do not.
HIGH_PROBABILITY, MEDIUM_PROBABILITY = 0.975, 0.8
LEAST_PROBABILITY = 0.15  # below this no number is given
AT_MOST_MEDIUM, AT_MOST_LOW = 0.96, 0.4
DOUBTS = np.uint64(
    notes.RIVALS | notes.MAYBE_UNFILLED | notes.STEADY | notes.NEVER_QUEUED | notes.FEW_PAIRS
)
_POLICED_MARGIN = 1.2  # a mode this near a policer's rate is the policer's doing
_NOISE = 1.03  # a throughput further above the capacity holds a burst, or an earlier capacity


def settle(estimates: Estimates) -> None:
    """Hold each estimate to what its link sustained and to any policer, and grade it."""
    capacity, flags, probability = (
        estimates["capacity_bps"],
        estimates["notes"],
        estimates["probability"],
    )
    sustained_bps, throughput_bps = estimates["sustained_bps"], estimates["throughput_bps"]
    policed = ~np.isnan(estimates["policed_bps"])
    flags[policed] = flags[policed] & ~np.uint64(notes.SHAPED | notes.LOSS) | notes.POLICED
    # What a shaper's bucket let through early, or the link did before it changed, does not count.
    excused = (flags & (notes.SHAPED | notes.CHANGED) != 0) & ~np.isnan(capacity)
    sustained_bps[excused] = np.minimum(sustained_bps, capacity)[excused]

    impossible = capacity * FLOOR_SLACK < sustained_bps
    impossible |= capacity < _POLICED_MARGIN * estimates["policed_bps"]
    impossible |= policed & (probability < MEDIUM_PROBABILITY) & ~np.isnan(capacity)
    capacity[impossible], estimates["high_bps"][impossible] = np.nan, np.inf
    flags[impossible] = flags[impossible] & ~DOUBTS | notes.UNCLEAR
    ahead = (throughput_bps > capacity) & (excused | (throughput_bps > _NOISE * capacity))
    throughput_bps[ahead] = capacity[ahead]
    capacity[:] = np.maximum(capacity, np.nan_to_num(throughput_bps))

    # Only an interval with two ends and a trusted number in it may begin above what was measured.
    is_trusted = (probability >= MEDIUM_PROBABILITY) & np.isfinite(estimates["high_bps"])
    floor_bps = np.where(np.isnan(capacity), sustained_bps, sustained_bps / (1 + LEAST_MARGIN))
    low_bps = np.where(is_trusted, np.fmax(estimates["low_bps"], floor_bps), floor_bps)
    changed = flags & notes.CHANGED != 0
    estimates["low_bps"] = np.fmin(np.where(changed, estimates["low_bps"], low_bps), capacity)
    estimates["low_bps"][np.isnan(capacity) & (estimates["low_bps"] == 0)] = np.nan
    estimates["high_bps"] = np.fmax(estimates["high_bps"], capacity * (1 + LEAST_MARGIN))
    estimates["high_bps"][np.isnan(estimates["low_bps"])] = np.nan
    estimates["confidence"] = first_that_holds(
        (np.isnan(capacity), NONE),
        (probability >= HIGH_PROBABILITY, HIGH),
        (probability >= MEDIUM_PROBABILITY, MEDIUM),
        otherwise=LOW,
    )
