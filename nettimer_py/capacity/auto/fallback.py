"""Choose a candidate without the model, where one of `rules.FALLBACKS` says not to rely on it."""

import numpy as np

from nettimer_py.capacity.auto import conditions, facts
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.capacity.auto.facts import Holds
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import DIFFERENT_RATE, LEAST_PAIRS

_LEAST_MODE_SHARE = 0.05  # of the pairs
_BURST_RATIO = 12  # a mode this far above the throughput is a burst's, and no shared link's


def eligible(c: Candidates) -> tuple[Holds, Holds]:
    """The first choice, and the second.

    1. The constant throughput of a full link, unless many pairs agree on a rate a few times
       higher: then the throughput is only these flows' share.
    2. A rate that many pairs had, unless they were already sent at it.
    """
    series, over_plateau = c.modes["series"], c.over_plateau
    is_common = c.support > _LEAST_MODE_SHARE * c.pairs
    is_above, is_burst = over_plateau > DIFFERENT_RATE, over_plateau >= _BURST_RATIO
    is_share = np.bincount(series, is_common & is_above & ~is_burst)[series] > 0
    by_throughput = c.has(facts.FULL) & conditions.is_throughput(c) & ~is_share
    as_sent = c.has(facts.NO_QUEUE) & (2 * c.modes["near"][:, records.UNCHANGED] > c.support)
    by_pairs = is_common & (c.support >= LEAST_PAIRS) & ~as_sent & (is_above | ~is_share)
    return by_throughput, by_pairs & ~(is_burst & c.has(facts.IN_BURSTS)) & ~by_throughput
