"""The rate that a flow's surest blocks agree on.

Their errors are related, so a flow is never surer than its blocks are.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import (
    HIGH_PROBABILITY,
    LEAST_PAIRS,
    LIKELY,
    SAME_LINK,
    Estimates,
    has_note,
    weights_of,
)
from nettimer_py.runtime.groups import Groups

Numbers = NDArray[np.int64]

_MOST_ODDS = 200.0  # one block's vote; none is surer than that
_GUESS_WEIGHT = 0.1
_VOTE_UNIT = 1 << 28  # votes are whole numbers, so that no flow's sums are rounded by another's
_SUREST_QUANTILE = 0.8  # of the agreeing blocks: the flow is as sure as the one at this place
_RIVALS_SHARE = 0.05  # of the votes: more than this belong in the interval


def vote(parts: Estimates, sustained_bps: NDArray[np.float32], began_ns: Numbers) -> Estimates:
    """One estimate for each row of `parts`, which the other arguments also have an element for.

    If no block has a rate that could have carried the flow, the row gets its fastest block's.
    """
    flows = Groups(parts["row"])
    estimates = parts.take(flows.first_best(np.nan_to_num(parts["sustained_bps"])))
    may_vote = parts["capacity_bps"] * (1 + SAME_LINK) >= sustained_bps[flows.owner]
    may_vote |= has_note(parts, notes.SHAPED)
    places = np.flatnonzero(may_vote)
    places = places[np.lexsort((parts["capacity_bps"][places], flows.owner[places]))]
    has_voters = flows.max(may_vote)
    elected, agreeing = _elect(parts.take(places))
    _note_bursts(elected, agreeing, began_ns[has_voters])

    confirmed_ns = np.zeros_like(began_ns)
    confirmed_ns[has_voters] = Groups(agreeing["row"]).max(agreeing["start_ns"])
    is_last = parts["start_ns"] == confirmed_ns[flows.owner]
    later = np.where(
        is_last, parts["unconfirmed_share"], parts["start_ns"] > confirmed_ns[flows.owner]
    )
    since = flows.sum(parts["pairs"] * np.nan_to_num(later))
    elected["unconfirmed_share"] = (since / np.maximum(flows.sum(parts["pairs"]), 1))[has_voters]
    estimates.put(np.flatnonzero(has_voters), elected)
    return estimates


def _elect(voters: Estimates) -> tuple[Estimates, Estimates]:
    """Of blocks in order of row and rate: each row's winner, and all the blocks that agree."""
    flows, places = Groups(voters["row"]), np.arange(len(voters))
    sums = np.append(0, np.cumsum(_votes_of(voters)))
    rates_bps = np.fmin(voters["capacity_bps"], np.inf)  # a shaped block may have none
    first = flows.places_among(rates_bps, rates_bps * (1 - SAME_LINK), "left")
    last = flows.places_among(rates_bps, rates_bps * (1 + SAME_LINK), "right")
    winner = flows.first_best(sums[last] - sums[first])
    first, last = first[winner], last[winner]
    won, cast = sums[last] - sums[first], sums[flows.stops] - sums[flows.starts]

    def reaching(start: NDArray[np.intp], votes: NDArray[np.float64]) -> NDArray[np.intp]:
        return np.searchsorted(sums, sums[start] + np.ceil(votes).astype(np.int64)) - 1

    elected = voters.take(reaching(first, won / 2))
    agreeing = voters.compress((places >= first[flows.owner]) & (places < last[flows.owner]))
    _take_confidence(elected, agreeing, won / cast)
    has_rivals = 1 - won / cast > _RIVALS_SHARE
    for name, share, widest in (
        ("low_bps", _RIVALS_SHARE, np.fmin),
        ("high_bps", 1 - _RIVALS_SHARE, np.fmax),
    ):
        rival_bps = voters[name][reaching(flows.starts, share * cast)]
        widest(elected[name], rival_bps, out=elected[name], where=has_rivals)
    return elected, agreeing


def _votes_of(voters: Estimates) -> Numbers:
    weight = weights_of(voters)
    odds = weight / np.maximum(1 - weight, 1 / _MOST_ODDS)
    # Against the odds and without pairs behind it, a block's choice is a guess, not a finding.
    odds[(weight < LIKELY) & (voters["support"] < LEAST_PAIRS)] *= _GUESS_WEIGHT
    return (odds * _VOTE_UNIT).astype(np.int64) + 1


def _take_confidence(elected: Estimates, agreeing: Estimates, share: NDArray[np.float64]) -> None:
    """Give each flow the probability, the rules and the doubts of one of its surest blocks. The
    probability is no more than the `share` of the votes that the rate won."""
    flows = Groups(agreeing["row"])
    ranks = np.ceil(_SUREST_QUANTILE * (flows.sizes - 1)).astype(np.intp)
    surest = agreeing.take(np.lexsort((weights_of(agreeing), flows.owner))[flows.starts + ranks])
    elected["probability"], elected["rules"] = (
        np.minimum(surest["probability"], share),
        surest["rules"],
    )
    doubts = np.uint64(notes.DOUBTS)
    elected["notes"] = elected["notes"] & ~doubts | surest["notes"] & doubts
    elected["notes"][share < HIGH_PROBABILITY] |= notes.RIVALS


def _note_bursts(elected: Estimates, agreeing: Estimates, began_ns: Numbers) -> None:
    """A flow is shaped if its first block had a burst, or most of them."""
    flows, has_burst = Groups(agreeing["row"]), has_note(agreeing, notes.SHAPED)
    is_shaped = flows.max(has_burst & (agreeing["start_ns"] == began_ns[flows.owner]))
    is_shaped |= flows.sum(has_burst) > np.maximum(flows.sizes / 2, 1)
    largest = flows.first_best(np.where(has_burst, agreeing["burst_bytes"], -1))[is_shaped]
    for name in ("burst_bytes", "peak_bps"):
        elected[name][is_shaped] = agreeing[name][largest]
    elected["notes"] &= ~np.uint64(notes.SHAPED)
    elected["notes"][is_shaped] |= notes.SHAPED
