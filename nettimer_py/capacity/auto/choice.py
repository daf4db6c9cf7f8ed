"""Choose among the candidates that the facts allow: by the network, or else by plain rules."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts, limits, plain
from nettimer_py.capacity.auto.features.extract import Features
from nettimer_py.capacity.auto.grades import (
    AT_MOST_LOW,
    AT_MOST_MEDIUM,
    HIGH_PROBABILITY,
    LEAST_PROBABILITY,
    MEDIUM_PROBABILITY,
)
from nettimer_py.capacity.auto.model import network
from nettimer_py.capacity.auto.model.posterior import Floats, posteriors_of
from nettimer_py.capacity.estimate import best_places

_STRANGE = 1.0
_CONTRADICTED = 0.5  # of the network's weight, on candidates that the facts rule out
_PLAIN_MARGIN = 0.1


@dataclass(frozen=True)
class Choice:
    known: facts.Facts  # of each series
    # For each candidate.
    ruled_out: NDArray[np.uint8]
    probabilities: Floats
    # For each block that has any.
    by_rules: NDArray[np.bool_]
    chosen: NDArray[np.intp]  # the candidate's place among all
    probability: Floats  # that it is within 10%
    probability_above: Floats
    probability_far: Floats
    probability_shaped: Floats
    low: Floats  # the interval, as ratios to the chosen rate
    high: Floats


def choose(found: Features) -> Choice:
    modes, blocks = found.modes, np.ascontiguousarray(found.modes["block"])
    known = facts.establish(found.series)
    ruled_out = limits.rule_out(modes, found.series, known)
    outputs = network.weigh(found.evidence, blocks)
    probabilities, posteriors = posteriors_of(
        outputs, blocks, modes["ns_per_byte"], ruled_out == limits.ALLOWED
    )
    is_strange = network.outlier_score(found.evidence[posteriors["chosen"]]) > _STRANGE
    # The flows plainly filled a link, yet the network makes nothing of it.
    is_baffled = limits.fills_alone(found.series, known)[modes["series"][posteriors["chosen"]]]
    is_baffled &= posteriors["probability"] < np.maximum(
        LEAST_PROBABILITY, posteriors["probability_far"]
    )
    is_overruled = posteriors["ruled_out"] > _CONTRADICTED
    is_unsure = posteriors["probability"] < MEDIUM_PROBABILITY
    is_overruled |= is_unsure & limits.is_outvoted(modes, posteriors["chosen"], known)
    choice = Choice(
        known,
        ruled_out,
        probabilities,
        ((is_strange | is_overruled) & (posteriors["probability"] > 0)) | is_baffled,
        posteriors["chosen"],
        posteriors["probability"],
        posteriors["probability_above"],
        posteriors["probability_far"],
        posteriors["probability_shaped"],
        np.where(
            posteriors["probability"] >= HIGH_PROBABILITY, posteriors["low"], posteriors["surely"]
        ),
        posteriors["high"],
    )
    if choice.by_rules.any():
        _choose_by_rules(choice, found)
        choice.probability[is_baffled] = np.minimum(choice.probability[is_baffled], AT_MOST_LOW)
    # A pace leaves the delay that size adds as it was. A link of that rate adds just this much.
    chosen = modes.take(choice.chosen)
    is_borne_out = limits.matches_sized_delay(
        chosen, found.series.take(chosen["series"]), known[chosen["series"]]
    )
    is_borne_out &= (choice.probability > 0) & (choice.probability < AT_MOST_LOW)
    choice.probability[is_borne_out], choice.probability_far[is_borne_out] = AT_MOST_LOW, 0
    choice.probabilities[choice.chosen[is_borne_out]] = AT_MOST_LOW
    return choice


def _choose_by_rules(choice: Choice, found: Features) -> None:
    """Where the rules agree with the network, its chance stands, but never for `high`."""
    group = np.searchsorted(found.modes["block"][choice.chosen], found.modes["block"])
    places = np.flatnonzero(choice.by_rules[group])
    modes = found.modes[places]
    probabilities = plain.probabilities(modes, found.series, choice.known) * (
        choice.ruled_out[places] == limits.ALLOWED
    )
    best = best_places(group[places], probabilities)
    strange = choice.by_rules
    ratio = modes["ns_per_byte"][best] / found.modes["ns_per_byte"][choice.chosen[strange]]
    agreed = (np.abs(ratio - 1) < limits.SAME_RATE) & (probabilities[best] > 0)
    seconded = np.minimum(choice.probability[strange], AT_MOST_MEDIUM) * agreed
    choice.probabilities[places] = probabilities
    choice.chosen[strange] = places[best]
    choice.probabilities[places[best]] = choice.probability[strange] = np.maximum(
        probabilities[best], seconded
    )
    choice.probability_above[strange], choice.probability_far[strange] = (
        1 - choice.probability[strange],
        0,
    )
    choice.probability_shaped[strange] *= agreed
    choice.low[strange], choice.high[strange] = 0, 1 + _PLAIN_MARGIN
