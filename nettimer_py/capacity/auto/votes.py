"""The rate that a flow's surest parts agree on. Their errors are related, so chances do not add."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.grades import AT_MOST_MEDIUM, DOUBTS, HIGH_PROBABILITY
from nettimer_py.capacity.estimate import LEAST_PAIRS, Estimates
from nettimer_py.capacity.groups import Groups

Numbers = NDArray[np.int64]

_AGREE = 0.07  # blocks within this of each other have found the same link
_MOST_ODDS = 200.0  # one block's vote; none is surer than that
_GUESS_WEIGHT = 0.1
_EVEN_ODDS = 1 << 28  # votes are whole numbers, so that no flow's sums are rounded by another's
_SUREST = 0.8  # the quantile of the agreeing blocks' chances that the flow gets
_UNCONFIRMED_SHARE = 0.25  # of a flow's pairs, after the last block that found its rate
_RIVALS_SHARE = 0.05  # of the votes: more than this belong in the interval


def vote(parts: Estimates, sustained_bps: NDArray[np.float32], began_ns: Numbers) -> Estimates:
    """For each row of the parts, as the other arguments are. Where none of its parts has a rate
    that could have carried the flow, it gets the fastest."""
    flows = Groups(parts["row"])
    estimates = parts.take(flows.first_best(np.nan_to_num(parts["sustained_bps"])))
    is_told = parts["capacity_bps"] * (1 + _AGREE) >= sustained_bps[flows.owner]
    is_told |= parts["notes"] & notes.SHAPED != 0
    places = np.flatnonzero(is_told)
    places = places[np.lexsort((parts["capacity_bps"][places], flows.owner[places]))]
    has_told = flows.max(is_told)
    elected, agreeing = _elect(parts.take(places))
    _note_bursts(elected, agreeing, began_ns[has_told])

    confirmed_ns = np.zeros_like(began_ns)
    confirmed_ns[has_told] = Groups(agreeing["row"]).max(agreeing["start_ns"])
    since = flows.sum(parts["pairs"] * (parts["start_ns"] > confirmed_ns[flows.owner]))
    is_old = (since > _UNCONFIRMED_SHARE * flows.sum(parts["pairs"]))[has_told]
    _note_doubts(elected, is_old)
    estimates.put(np.flatnonzero(has_told), elected)
    return estimates


def _elect(told: Estimates) -> tuple[Estimates, Estimates]:
    """Of parts in order of row and rate: each row's winner, and all the parts that agree."""
    flows, places = Groups(told["row"]), np.arange(len(told))
    sums = np.append(0, np.cumsum(_votes_of(told)))
    rates_bps = np.fmin(told["capacity_bps"], np.inf)  # a shaped part may have none
    first = flows.places_among(rates_bps, rates_bps * (1 - _AGREE), "left")
    last = flows.places_among(rates_bps, rates_bps * (1 + _AGREE), "right")
    winner = flows.first_best(sums[last] - sums[first])
    first, last = first[winner], last[winner]
    won, cast = sums[last] - sums[first], sums[flows.stops] - sums[flows.starts]

    def reaching(start: NDArray[np.intp], votes: NDArray[np.float64]) -> NDArray[np.intp]:
        return np.searchsorted(sums, sums[start] + np.ceil(votes).astype(np.int64)) - 1

    elected = told.take(reaching(first, won / 2))
    agreeing = told.compress((places >= first[flows.owner]) & (places < last[flows.owner]))
    ranks = np.ceil(_SUREST * (last - first - 1)).astype(np.intp)
    surest = Groups(agreeing["row"]).ranked(agreeing["probability"], ranks)
    elected["probability"] = np.minimum(surest, won / cast)
    has_rivals = 1 - won / cast > _RIVALS_SHARE
    for name, share, widest in (
        ("low_bps", _RIVALS_SHARE, np.fmin),
        ("high_bps", 1 - _RIVALS_SHARE, np.fmax),
    ):
        rival_bps = told[name][reaching(flows.starts, share * cast)]
        widest(elected[name], rival_bps, out=elected[name], where=has_rivals)
    return elected, agreeing


def _votes_of(told: Estimates) -> Numbers:
    probability = told["probability"].astype(float)
    odds = probability / np.maximum(1 - probability, 1 / _MOST_ODDS)
    # Against the odds and without pairs behind it, a block's choice is a guess, not a finding.
    odds[(probability < 0.5) & (told["support"] < LEAST_PAIRS)] *= _GUESS_WEIGHT
    return (odds * _EVEN_ODDS).astype(np.int64) + 1


def _note_doubts(elected: Estimates, is_old: NDArray[np.bool_]) -> None:
    flags, is_sure = elected["notes"], elected["probability"] >= HIGH_PROBABILITY
    flags[is_sure] &= ~DOUBTS
    flags[~is_sure & (flags & DOUBTS == 0)] |= notes.RIVALS
    flags[is_sure & is_old] |= notes.UNCONFIRMED
    elected["probability"][is_sure & is_old] = AT_MOST_MEDIUM


def _note_bursts(elected: Estimates, agreeing: Estimates, began_ns: Numbers) -> None:
    """A flow is shaped if its first part had a burst, or most of them."""
    flows, has_burst = Groups(agreeing["row"]), agreeing["notes"] & notes.SHAPED != 0
    is_shaped = flows.max(has_burst & (agreeing["start_ns"] == began_ns[flows.owner]))
    is_shaped |= flows.sum(has_burst) > np.maximum(flows.sizes / 2, 1)
    largest = flows.first_best(np.where(has_burst, agreeing["burst_bytes"], -1))[is_shaped]
    for name in ("burst_bytes", "peak_bps"):
        elected[name][is_shaped] = agreeing[name][largest]
    elected["notes"] &= ~np.uint64(notes.SHAPED)
    elected["notes"][is_shaped] |= notes.SHAPED
