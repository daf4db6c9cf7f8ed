"""Choose each block's rate among its candidates: by the model, or else by the fallback."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts, fallback, rules
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.capacity.auto.features.extract import Features
from nettimer_py.capacity.auto.model import network
from nettimer_py.capacity.auto.model.posterior import POSTERIOR, posteriors_of
from nettimer_py.capacity.estimate import SAME_RATE, best_places
from nettimer_py.flows.samples import Blocks

_FALLBACK_MARGIN = 0.1  # of the upper limit over a rate that the fallback chose
_DECISION = np.dtype(
    [
        *((name, POSTERIOR[name]) for name in POSTERIOR.names or ()),
        ("by_throughput", "?"),  # the fallback's first choice
        ("by_pairs", "?"),  # its second
    ]
)


@dataclass(frozen=True)
class Choice:
    # For each candidate.
    probabilities: NDArray[np.float32]
    # For each block that has any.
    chosen: Candidates
    fallbacks: rules.RuleBits


def choose(batch: Blocks, features: Features) -> Choice:
    modes, blocks = features.modes, np.ascontiguousarray(features.modes["block"])
    candidates = Candidates(batch, features, facts.establish(features.series), modes)
    outputs = network.weigh(features.evidence, blocks)
    probabilities, posterior = posteriors_of(outputs, blocks, modes["ns_per_byte"])
    decision = np.zeros(len(posterior), _DECISION)
    decision[list(POSTERIOR.names or ())] = posterior
    fallbacks = rules.fired(rules.FALLBACKS, candidates.chosen(decision))
    if (distrusted := np.flatnonzero(fallbacks)).size:
        decision[distrusted] = _fall_back(decision[distrusted], candidates)
    return Choice(probabilities, candidates.chosen(decision), fallbacks)


def _fall_back(decision: NDArray[np.void], candidates: Candidates) -> NDArray[np.void]:
    """The model's probability counts only where it chose the same rate. The rest of what it said
    is not used."""
    modes = candidates.modes
    by_throughput, by_pairs = fallback.eligible(candidates)
    own = np.flatnonzero(np.isin(modes["block"], modes["block"][decision["chosen"]]))
    share = candidates.support / np.maximum(candidates.pairs, 1)
    best = own[best_places(modes["block"][own], share[own], by_pairs[own], by_throughput[own])]
    ratio = modes["ns_per_byte"][best] / modes["ns_per_byte"][decision["chosen"]]
    agrees = (np.abs(ratio - 1) < SAME_RATE) & (by_throughput | by_pairs)[best]
    decision["chosen"] = best
    decision["by_throughput"], decision["by_pairs"] = by_throughput[best], by_pairs[best]
    for name in ("probability", "probability_shaped"):
        decision[name][~agrees] = np.nan
    decision["probability_above"] = decision["probability_far"] = np.nan
    decision["low"] = decision["surely"] = 0
    decision["high"] = 1 + _FALLBACK_MARGIN
    return decision
