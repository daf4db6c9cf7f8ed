"""Read the network's outputs as a distribution of the capacity, and draw conclusions from it.

It is a mixture over the logarithm of the rate, to which each candidate adds two logistic
components. One is centred on it: "this mode is the link". The other is broad and may lie anywhere:
"the link is elsewhere, as seen from this mode", which describes a flow that never filled the link.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.runtime.groups import run_bounds
from nettimer_py.runtime.kernels import helper, kernel

Floats = NDArray[np.float32]

# An estimate is right if it is within 10% of the truth: the range of ln(truth / estimate).
RIGHT_RANGE = (-math.log(1.1), -math.log(0.9))
LEAST_SCALES = (0.004, 0.05)  # of the two components
# The network's outputs for a candidate.
OWN_WEIGHT, BROAD_WEIGHT, BROAD_OFFSET, OWN_SCALE, BROAD_SCALE, SHAPED_LOGIT = range(6)
_NEGLIGIBLE_WEIGHT = 1e-4  # a component that weighs less is left out
_TENFOLD = math.log(10)  # what `probability_far` counts as far
_MODE_BONUS = 0.15  # for being the mode itself; a rate between two modes is within 10% of both
_INTERVAL_TAIL = (
    0.04  # outside the interval at each end; a little under 5%, as real paths vary more
)
_BOUND_TAIL = 0.01  # below the lower bound
_QUANTILE_REACH = 12.0  # the interval is sought within this many e-folds of the choice
_BISECTIONS = 14  # of that reach, which finds a quantile to 0.1%
_SATURATED_SCALES = 12.0  # scales from its centre, a component lies all on one side

POSTERIOR = np.dtype(
    [
        ("chosen", "i8"),  # the candidate's place among all
        ("probability", "f4"),  # that it is right
        ("probability_above", "f4"),  # that the capacity is higher still
        ("probability_far", "f4"),  # that it is ten times off, or more
        ("probability_shaped", "f4"),
        ("low", "f4"),  # the interval, as ratios to the chosen rate
        ("high", "f4"),
        ("surely", "f4"),  # the capacity is above this ratio 99 times in 100
    ]
)
_COMPONENT = np.dtype([("weight", "f8"), ("centre", "f8"), ("scale", "f8")])


def posteriors_of(
    outputs: Floats,
    blocks: NDArray[np.int64],
    ns_per_byte: NDArray[np.float64],
) -> tuple[Floats, NDArray[np.void]]:
    """Each candidate's probability of being right, and a POSTERIOR for each block with any."""
    bounds = run_bounds(blocks)
    probabilities, posteriors = (
        np.empty(len(ns_per_byte), np.float32),
        np.empty(len(bounds) - 1, POSTERIOR),
    )
    components = np.empty(2 * np.diff(bounds).max(), _COMPONENT)
    _posteriors_of(outputs, -np.log(ns_per_byte), bounds, components, probabilities, posteriors)
    return probabilities, posteriors


@kernel
def _posteriors_of(
    outputs: Floats,
    log_rates: NDArray[np.float64],
    bounds: NDArray[np.int64],
    scratch: NDArray[np.void],
    probabilities: Floats,
    posteriors: NDArray[np.void],
) -> None:
    """Choose the most likely candidate; of several within 10%, the one that is the mode."""
    for number in range(len(posteriors)):
        posterior, first, stop = posteriors[number], bounds[number], bounds[number + 1]
        _mix(outputs[first:stop], log_rates[first:stop], scratch, posterior)
        count, best = 0, -1.0
        for place in range(first, stop):
            probabilities[place] = _MODE_BONUS * scratch[2 * (place - first)].weight
        for place in range(2 * (stop - first)):
            if scratch[place].weight > _NEGLIGIBLE_WEIGHT:
                scratch[count] = scratch[place]
                count += 1
        components, posterior.chosen = scratch[:count], first
        for place in range(first, stop):
            bonus, at = probabilities[place], log_rates[place]
            below = _cdf(components, at + RIGHT_RANGE[0])
            probabilities[place] = _cdf(components, at + RIGHT_RANGE[1]) - below
            if probabilities[place] + bonus > best:
                posterior.chosen, best = place, probabilities[place] + bonus
        at = log_rates[posterior.chosen]
        posterior.probability = probabilities[posterior.chosen]
        posterior.probability_above = 1 - _cdf(components, at + RIGHT_RANGE[1])
        posterior.probability_far = (
            _cdf(components, at - _TENFOLD) + 1 - _cdf(components, at + _TENFOLD)
        )
        posterior.probability_shaped = 1 / (
            1 + math.exp(-np.float64(outputs[posterior.chosen, SHAPED_LOGIT]))
        )
        posterior.low, posterior.high = (
            _ratio_at(components, _INTERVAL_TAIL, at),
            _ratio_at(components, 1 - _INTERVAL_TAIL, at),
        )
        posterior.surely = _ratio_at(components, _BOUND_TAIL, at)


@helper
def _mix(
    outputs: Floats,
    log_rates: NDArray[np.float64],
    components: NDArray[np.void],
    posterior: Record,
) -> None:
    """Two components for each of a block's candidates, whose weights make 1."""
    top, total = -np.inf, 0.0
    for place in range(len(log_rates)):
        top = max(top, outputs[place, OWN_WEIGHT], outputs[place, BROAD_WEIGHT])
    for place in range(len(log_rates)):
        row, own, broad = outputs[place], components[2 * place], components[2 * place + 1]
        own.weight = math.exp(row[OWN_WEIGHT] - top)
        broad.weight = math.exp(row[BROAD_WEIGHT] - top)
        total += own.weight + broad.weight
        own.centre, broad.centre = log_rates[place], log_rates[place] + row[BROAD_OFFSET]
        own.scale = LEAST_SCALES[0] * (1 + math.exp(min(row[OWN_SCALE], 6.0)))
        broad.scale = LEAST_SCALES[1] * (1 + math.exp(min(row[BROAD_SCALE], 6.0)))
    for place in range(2 * len(log_rates)):
        components[place].weight /= total


@helper
def _cdf(components: NDArray[np.void], log_rate: float) -> float:
    """The probability that the capacity is below this rate."""
    share = 0.0
    for place in range(len(components)):
        component = components[place]
        apart = (log_rate - component.centre) / component.scale
        if apart > _SATURATED_SCALES:
            share += component.weight
        elif apart > -_SATURATED_SCALES:
            share += component.weight / (1 + math.exp(-apart))
    return share


@helper
def _ratio_at(components: NDArray[np.void], share: float, near: float) -> float:
    """The quantile, as a ratio to the rate `near`."""
    offset, step = 0.0, _QUANTILE_REACH / 2
    for _ in range(_BISECTIONS):
        offset += step if _cdf(components, near + offset) < share else -step
        step /= 2
    return math.exp(offset)
