"""Find the rates at which a bucket gives each packet the verdict that it got: passed, or dropped.

Where a bucket fills up between bursts, most rates leave it empty at the losses. But only near the
true rate did every lost packet need more tokens than any that passed. This needs the time of each
lost packet, and so a capture from before the policer.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import Samples
from nettimer_py.runtime.kernels import helper

_RATE_FACTOR = 1.015  # from one rate that is tried to the next
_RATE_STEPS = 170  # up to 11 times the mean: timeouts may keep a flow far below the rate
_SLOWEST = 0.9  # of the mean
DEPTHS = 1024  # that are tried for each rate
_MOST_WRONG = 0.15  # verdicts, for each lost packet
_FITTED = 2  # runs of losses that some rate and depth always explain


@helper
def match_verdicts(
    samples: Samples, passages: NDArray[np.void], counts: NDArray[np.float32], fit: Record
) -> None:
    """If a bucket of the flow's own gets nearly all verdicts right, it becomes the fit."""
    lost = runs = 0
    for place in range(1, len(passages)):
        lost += passages[place].loss_within != 0
        runs += passages[place].loss_within > passages[place - 1].loss_within
    fewest, first, last, depth_bytes = np.inf, 0, 0, 0.0
    slowest = _SLOWEST * fit.own_rate
    for step in range(_RATE_STEPS):
        wrong, best_bytes = _count_wrong(samples, passages, slowest * _RATE_FACTOR**step, counts)
        if wrong < fewest:
            fewest, first, depth_bytes = wrong, step, best_bytes
        last = step if wrong == fewest else last
    if fewest <= _MOST_WRONG * lost and runs > _FITTED:
        fit.is_matched, fit.depth_bytes = True, depth_bytes
        fit.low_rate = slowest * _RATE_FACTOR ** (first - 0.5) if first else 0.0
        fit.high_rate = slowest * _RATE_FACTOR ** (last + 0.5) if last < _RATE_STEPS - 1 else np.inf
        fit.rate = slowest * _RATE_FACTOR ** ((first + last) / 2)
        # Each further run that it foretold counts for a factor of e, which is cautious.
        fit.log_likelihood_ratio = max(fit.log_likelihood_ratio, runs - _FITTED - fewest)


@helper
def _count_wrong(
    samples: Samples, passages: NDArray[np.void], rate: float, counts: NDArray[np.float32]
) -> tuple[float, float]:
    """The fewest wrong verdicts at this rate, and the depth that gives them. `counts` is scratch:
    for each depth, how many more passed than were lost of the packets that needed it."""
    level = most_bytes = wrong = 0.0
    for is_counting in (False, True):
        level, before_ns = 0.0, passages[0].time_ns
        for place in range(len(passages)):
            passage = passages[place]
            level = max(level - rate * (passage.time_ns - before_ns), 0.0)
            size = samples[passage.place].ip_bytes
            needed_bytes = level + min(size, passage.bytes + size / samples[passage.place].segments)
            if is_counting:
                has_passed = passage.loss_within == 0
                counts[int(needed_bytes / most_bytes * (DEPTHS - 1))] += 2 * has_passed - 1
                wrong += has_passed
            else:
                most_bytes = max(most_bytes, needed_bytes)
            level, before_ns = level + passage.bytes, passage.time_ns
        for depth in range(0 if is_counting else DEPTHS):
            counts[depth] = 0
    fewest, best = wrong, 0
    for depth in range(DEPTHS):
        wrong -= counts[depth]
        if wrong < fewest:
            fewest, best = wrong, depth + 1
    return fewest, most_bytes * best / (DEPTHS - 1)
