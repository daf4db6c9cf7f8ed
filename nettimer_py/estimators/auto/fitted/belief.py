"""Read the network's outputs as a distribution of the capacity, and draw conclusions from it.

Each candidate adds two logistic bumps over the logarithm of the rate. One is centred on it: "this
mode is the link". The other is broad and may lie anywhere: "the link is elsewhere, as seen from
this mode", which is how a flow that never filled the link is described.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

# An estimate is right if it is within 10% of the truth: the range of ln(truth / estimate).
RIGHT_RANGE = (-math.log(1.1), -math.log(0.9))
LEAST_SCALES = (0.004, 0.05)  # of the two bumps
_NEGLIGIBLE = 1e-4  # a bump that weighs less is left out
_LEAST_WEIGHT = 1e-9  # so that something is left where every mode is ruled out
_FAR = math.log(10)
_MODE_BONUS = 0.15  # for being the mode itself; a rate between two modes is within 10% of both
_TAIL = 0.04  # outside the interval at each end; a little under 5%, as real paths vary more
_BOUND_TAIL = 0.01
_REACH = 12.0  # the interval is sought within this many e-folds of the choice
_HALVINGS = 14


@dataclass(frozen=True)
class Belief:
    """But for the first, one value for each block that has candidates."""

    chances: Floats  # of every candidate
    chosen: NDArray[np.intp]  # the candidate's place among all
    chance: Floats  # that it is right
    chance_above: Floats  # that the capacity is higher still
    low: Floats  # the interval, as ratios to the chosen rate
    high: Floats
    surely: Floats  # the capacity is above this ratio 99 times in 100
    chance_far: Floats  # that it is ten times off, or more
    chance_shaped: Floats
    ruled_out: Floats  # the weight that the network gave to candidates that the facts forbid


class Mixture:
    def __init__(
        self,
        outputs: Floats,
        blocks: NDArray[np.int64],
        paces: NDArray[np.float64],
        allowed: NDArray[np.bool_],
    ):
        self._outputs, self._allowed = outputs, allowed
        is_first = np.diff(blocks, prepend=-1) != 0
        self._starts, self._group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self._log_rates = np.log(paces[self._starts][self._group] / paces).astype(np.float32)

        logits = outputs[:, :2]
        weights = np.exp(logits - self._each(np.maximum, np.maximum(*logits.T))[:, None])
        whole = self._each(np.add, np.add(*weights.T))
        weights[:, 0] *= allowed
        weights[:, 1] += _LEAST_WEIGHT
        left = self._each(np.add, np.add(*weights.T))
        weights /= left[:, None]
        self._ruled_out = 1 - (left / whole)[self._starts]
        self._own_weights = weights[:, 0]
        owner, part = np.nonzero(weights > _NEGLIGIBLE)
        self._weights = weights[owner, part]
        self._centres = self._log_rates[owner] + outputs[owner, 2] * (part == 1)
        growth = np.exp(np.minimum(outputs[owner, 3 + part], 6))
        self._scales = np.array(LEAST_SCALES, np.float32)[part] * (1 + growth)
        self._bump_group = self._group[owner]
        self._bump_starts = np.flatnonzero(np.diff(self._bump_group, prepend=-1))

    def belief(self) -> Belief:
        """Choose the most likely candidate; of several within 10%, the one that is the mode."""
        chances = self.chances()
        merit = chances + _MODE_BONUS * self._own_weights
        chosen = np.flatnonzero(merit == self._each(np.maximum, merit))
        chosen = chosen[np.diff(self._group[chosen], prepend=-1) != 0]
        at = self._log_rates[chosen]
        low, high, surely = np.exp(self._quantiles((_TAIL, 1 - _TAIL, _BOUND_TAIL), at) - at)
        above = 1 - self._below(at + np.float32(RIGHT_RANGE[1]))
        shaped = _sigmoid(self._outputs[chosen, 5])
        far = self._below(at - np.float32(_FAR)) + 1 - self._below(at + np.float32(_FAR))
        chance = chances[chosen]
        return Belief(
            chances, chosen, chance, above, low, high, surely, far, shaped, self._ruled_out
        )

    def chances(self) -> Floats:
        """For each candidate, the probability that it is right; 0 if it is ruled out."""
        counts = np.diff(self._bump_starts, append=len(self._weights))[self._group]
        firsts = np.cumsum(counts) - counts
        bump = np.arange(counts.sum()) + np.repeat(self._bump_starts[self._group] - firsts, counts)
        apart, scales = np.repeat(self._log_rates, counts) - self._centres[bump], self._scales[bump]
        low, high = (_sigmoid((apart + np.float32(edge)) / scales) for edge in RIGHT_RANGE)
        return np.add.reduceat(self._weights[bump] * (high - low), firsts) * self._allowed

    def _each(self, reduce: np.ufunc, values: Floats) -> Floats:
        """Reduce the candidates' values within each block, and give each candidate the result."""
        return reduce.reduceat(values, self._starts)[self._group]

    def _below(self, log_rates: Floats) -> Floats:
        shares = _sigmoid((log_rates.take(self._bump_group, -1) - self._centres) / self._scales)
        return np.add.reduceat(self._weights * shares, self._bump_starts, axis=-1)

    def _quantiles(self, shares: tuple[float, ...], near: Floats) -> Floats:
        share = np.array(shares, np.float32)[:, None]
        guess, step = np.tile(near, (len(shares), 1)), np.float32(_REACH / 2)
        for _ in range(_HALVINGS):
            guess += np.where(self._below(guess) < share, step, -step)
            step /= 2
        return guess


def _sigmoid(values: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * values)
