"""A pair of probes through one slotted queue.

Time is in slots of one packet's service. A_n packets arrive at the start of slot n, independent and
alike, and one leaves in each busy slot: Q_n = max(Q_(n-1) - 1, 0) + A_n. The first probe joins the
stationary queue in slot 0, the second d slots later. They leave d slots apart, plus the number of
packets ahead of the second, less the number that were ahead of the first.

A law is a matrix of probabilities, with a row for each separation going in and a column for each
coming out. Index 0 is unused, and the last index stands for that many slots or more.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

Floats: TypeAlias = NDArray[np.float64]

_POISSON_TERMS = 24  # at a load below 1, the rest weigh under 1e-23


def poisson(load: float) -> Floats:
    """Return the probabilities of 0, 1, 2, ... Poisson arrivals in a slot."""
    counts = np.arange(_POISSON_TERMS)
    return np.exp(special.xlogy(counts, load) - load - special.gammaln(counts + 1))


def stationary(arrivals: Floats, size: int) -> Floats:
    """Return P(Q = k) for each k below `size`, by balancing the crossings of each level."""
    at_least = np.append(np.cumsum(arrivals[::-1])[::-1], np.zeros(size + 1))
    probabilities = np.zeros(size)
    probabilities[0] = 1 - arrivals @ np.arange(len(arrivals))
    for k in range(1, size):
        probabilities[k] = (
            probabilities[0] * at_least[k] + probabilities[1:k] @ at_least[k:1:-1]
        ) / arrivals[0]
    return probabilities


def passage(arrivals: Floats, longest_in: int, longest_out: int, equal: bool = False) -> Floats:
    """The law of one queue. A probe goes last among its slot's arrivals, or with `equal`
    priority takes a place among them at random."""
    places = _places_in_batch(arrivals, equal)
    rows, size = longest_in + 1, longest_in + longest_out + len(arrivals) + 2
    # Behind `longest_in` packets or more the queue cannot run empty, so all such cases are alike.
    left_over = stationary(arrivals, rows + 1)
    left_over = np.append(left_over[:2].sum(), left_over[2:])
    start = np.array([np.convolve(left_over, ahead)[:rows] for ahead in places.T]).T
    start[-1] = np.maximum(places.sum(axis=0) - start[:-1].sum(axis=0), 0)
    ahead, behind = np.indices(start.shape)
    state = np.zeros((rows, size))  # by those that were ahead of the first, and all now present
    state[ahead, ahead + 1 + behind] = start

    whole_slot, before_second = _slot(arrivals, size), _slot(places.sum(axis=1), size)
    gained = np.arange(size) - np.arange(rows)[:, None]
    law = np.zeros((rows, longest_out + 1))
    for apart in range(1, rows):
        following = state @ whole_slot
        ahead_of_second = state @ before_second if equal else following
        out = np.clip(apart + gained, 1, longest_out)
        law[apart] = np.bincount(out.ravel(), ahead_of_second.ravel(), longest_out + 1)
        state = following
    law[1:, -1] += np.maximum(1 - law[1:].sum(axis=1), 0)
    return law


def _places_in_batch(arrivals: Floats, equal: bool) -> Floats:
    """P(so many of its slot's arrivals are ahead of a probe, and so many behind)."""
    if not equal:
        return arrivals[:, None]
    return linalg.hankel(arrivals / np.arange(1, len(arrivals) + 1))


def _slot(arrivals: Floats, size: int) -> Floats:
    """Return the transition matrix of one slot: a packet leaves if there is one, and some
    arrive.
    """
    first_row = np.append(arrivals, np.zeros(size - len(arrivals)))
    joined = linalg.toeplitz(np.eye(size)[0] * arrivals[0], first_row)
    return joined[np.maximum(np.arange(size) - 1, 0)]


def random_delay(delays: Floats, longest: int) -> Floats:
    """The law of a link that delays each probe by so many slots, and keeps their order."""
    changes = np.arange(1 - len(delays), len(delays))
    probabilities = np.convolve(delays, delays[::-1])
    law = np.zeros((longest + 1, longest + 1))
    for apart in range(1, longest + 1):
        law[apart] = np.bincount(np.clip(apart + changes, 1, longest), probabilities, longest + 1)
    return law
