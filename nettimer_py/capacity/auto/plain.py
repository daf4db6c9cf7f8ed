"""Choose a candidate by rules alone, for a block unlike those that the network was fitted on."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts, limits
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import first_that_holds

# Set, not measured: the first rule may just be `medium`, and the second is a guess.
PLATEAU_CHANCE, DENSEST_CHANCE = 0.8, 0.4
_RIVAL_SHARE, _RIVAL_RATIO = 0.05, 1.2
_MOST_RIVAL_RATIO = 12
_LEAST_PAIRS, _LEAST_SHARE = 6, 0.05


def probabilities(
    modes: limits.Modes, series: facts.Series, known: facts.Facts
) -> NDArray[np.float64]:
    """For each candidate, the chance that it is right by the first rule that holds; or 0.

    1. A full link's flat total is its rate, unless many pairs agree on one a few times faster:
       then the total is only these flows' share.
    2. Otherwise, the rate that most pairs agree on, unless the sender already had that pace.

    Of equals, the one with more pairs is a hair ahead.
    """
    series, known = series[modes["series"]], known[modes["series"]]
    near, pairs = modes["near"], np.maximum(series["pairs"], 1)
    share = near[:, records.PAIRS] / pairs
    faster = series["plateau_ns_per_byte"] / modes["ns_per_byte"]
    is_rival = (faster > _RIVAL_RATIO) & (faster < _MOST_RIVAL_RATIO) & (share > _RIVAL_SHARE)
    has_rival = np.bincount(modes["series"], is_rival)[modes["series"]] > 0
    is_plateau = limits.is_full_and_flat(known) & (np.abs(faster - 1) < limits.SAME_RATE)
    is_pace = (known & facts.NO_QUEUE != 0) & (2 * near[:, records.UNCHANGED] > share * pairs)
    is_mode = (share > _LEAST_SHARE) & (near[:, records.PAIRS] >= _LEAST_PAIRS) & ~is_pace
    is_mode &= np.where(has_rival, faster > _RIVAL_RATIO, True)
    is_mode &= (known & facts.IN_BURSTS == 0) | (faster < _MOST_RIVAL_RATIO)
    probability = first_that_holds(
        (is_plateau & ~has_rival, PLATEAU_CHANCE), (is_mode, DENSEST_CHANCE), otherwise=0
    )
    return probability * (1 + share / 100)
