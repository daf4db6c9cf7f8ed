"""Choose among the candidates that the facts allow: by the network, or else by plain rules."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.estimators.auto import facts, limits, plain
from nettimer_py.estimators.auto.fitted import network
from nettimer_py.estimators.auto.fitted.belief import Floats, Mixture
from nettimer_py.estimators.auto.grades import AT_MOST_MEDIUM, HIGH_CHANCE
from nettimer_py.estimators.auto.measuring.survey import Survey

_STRANGE = 1.0
_CONTRADICTED = 0.5  # of the network's weight, on candidates that the facts rule out
_PLAIN_MARGIN = 0.1


@dataclass(frozen=True)
class Choice:
    """The first two have a value for each candidate; the rest, for each block that has any."""

    ruled_out: NDArray[np.uint8]
    chances: Floats
    chosen: NDArray[np.intp]  # the candidate's place among all
    by_rules: NDArray[np.bool_]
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
    outputs, views = network.weigh(found.evidence, blocks)
    mixture = Mixture(outputs, blocks, modes["pace"], ruled_out == limits.ALLOWED)
    belief = mixture.belief()
    is_strange = network.strangeness(views[belief.chosen]) > _STRANGE
    choice = Choice(
        ruled_out,
        belief.chances,
        belief.chosen,
        (is_strange | (belief.ruled_out > _CONTRADICTED)) & (belief.chance > 0),
        belief.chance,
        belief.chance_above,
        belief.chance_far,
        belief.chance_shaped,
        np.where(belief.chance >= HIGH_CHANCE, belief.low, belief.surely),
        belief.high,
    )
    if choice.by_rules.any():
        _choose_by_rules(choice, found, known)
    return choice


def _choose_by_rules(choice: Choice, found: Survey, known: facts.Facts) -> None:
    """Where the rules agree with the network, its chance stands, but never for `high`."""
    group = np.searchsorted(found.modes["block"][choice.chosen], found.modes["block"])
    places = np.flatnonzero(choice.by_rules[group])
    modes = found.modes[places]
    chances = plain.chances(modes, found.series, known) * (
        choice.ruled_out[places] == limits.ALLOWED
    )
    order = np.lexsort((chances, group[places]))
    best = order[np.diff(group[places][order], append=-1) != 0]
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
