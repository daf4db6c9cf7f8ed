"""Choose among the candidates that the facts allow: by the network, or else by plain rules."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.estimators.auto import facts, limits, plain
from nettimer_py.estimators.auto.fitted import network
from nettimer_py.estimators.auto.fitted.belief import Floats, believe
from nettimer_py.estimators.auto.grades import (
    AT_MOST_LOW,
    AT_MOST_MEDIUM,
    HIGH_CHANCE,
    LEAST_CHANCE,
    MEDIUM_CHANCE,
)
from nettimer_py.estimators.auto.measuring.survey import Survey
from nettimer_py.estimators.estimate import best_places

_STRANGE = 1.0
_CONTRADICTED = 0.5  # of the network's weight, on candidates that the facts rule out
_PLAIN_MARGIN = 0.1


@dataclass(frozen=True)
class Choice:
    known: facts.Facts  # of each series
    # For each candidate.
    ruled_out: NDArray[np.uint8]
    chances: Floats
    # For each block that has any.
    by_rules: NDArray[np.bool_]
    chosen: NDArray[np.intp]  # the candidate's place among all
    chance: Floats  # that it is within 10%
    chance_above: Floats
    chance_far: Floats
    chance_shaped: Floats
    low: Floats  # the interval, as ratios to the chosen rate
    high: Floats


def choose(found: Survey) -> Choice:
    modes, blocks = found.modes, np.ascontiguousarray(found.modes["block"])
    known = facts.establish(found.series)
    ruled_out = limits.rule_out(modes, found.series, known)
    outputs = network.weigh(found.evidence, blocks)
    chances, beliefs = believe(outputs, blocks, modes["pace"], ruled_out == limits.ALLOWED)
    is_strange = network.strangeness(found.evidence[beliefs["chosen"]]) > _STRANGE
    # The flows plainly filled a link, yet the network makes nothing of it.
    is_baffled = limits.fills_alone(found.series, known)[modes["series"][beliefs["chosen"]]]
    is_baffled &= beliefs["chance"] < np.maximum(LEAST_CHANCE, beliefs["chance_far"])
    is_overruled = beliefs["ruled_out"] > _CONTRADICTED
    is_unsure = beliefs["chance"] < MEDIUM_CHANCE
    is_overruled |= is_unsure & limits.is_outvoted(modes, beliefs["chosen"], known)
    choice = Choice(
        known,
        ruled_out,
        chances,
        ((is_strange | is_overruled) & (beliefs["chance"] > 0)) | is_baffled,
        beliefs["chosen"],
        beliefs["chance"],
        beliefs["chance_above"],
        beliefs["chance_far"],
        beliefs["chance_shaped"],
        np.where(beliefs["chance"] >= HIGH_CHANCE, beliefs["low"], beliefs["surely"]),
        beliefs["high"],
    )
    if choice.by_rules.any():
        _choose_by_rules(choice, found)
        choice.chance[is_baffled] = np.minimum(choice.chance[is_baffled], AT_MOST_LOW)
    # A pace leaves the delay that size adds as it was. A link of that rate adds just this much.
    chosen = modes.take(choice.chosen)
    is_borne_out = limits.matches_sized_delay(
        chosen, found.series.take(chosen["series"]), known[chosen["series"]]
    )
    is_borne_out &= (choice.chance > 0) & (choice.chance < AT_MOST_LOW)
    choice.chance[is_borne_out], choice.chance_far[is_borne_out] = AT_MOST_LOW, 0
    choice.chances[choice.chosen[is_borne_out]] = AT_MOST_LOW
    return choice


def _choose_by_rules(choice: Choice, found: Survey) -> None:
    """Where the rules agree with the network, its chance stands, but never for `high`."""
    group = np.searchsorted(found.modes["block"][choice.chosen], found.modes["block"])
    places = np.flatnonzero(choice.by_rules[group])
    modes = found.modes[places]
    chances = plain.chances(modes, found.series, choice.known) * (
        choice.ruled_out[places] == limits.ALLOWED
    )
    best = best_places(group[places], chances)
    strange = choice.by_rules
    ratio = modes["pace"][best] / found.modes["pace"][choice.chosen[strange]]
    agreed = (np.abs(ratio - 1) < limits.SAME_RATE) & (chances[best] > 0)
    seconded = np.minimum(choice.chance[strange], AT_MOST_MEDIUM) * agreed
    choice.chances[places] = chances
    choice.chosen[strange] = places[best]
    choice.chances[places[best]] = choice.chance[strange] = np.maximum(chances[best], seconded)
    choice.chance_above[strange], choice.chance_far[strange] = 1 - choice.chance[strange], 0
    choice.chance_shaped[strange] *= agreed
    choice.low[strange], choice.high[strange] = 0, 1 + _PLAIN_MARGIN
