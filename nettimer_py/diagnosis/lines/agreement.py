"""One direction of one line: the rate that its peers agree on, or else a bound, by rules."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.estimate import (
    HIGH,
    LEAST_MARGIN,
    LOW,
    MEDIUM,
    NONE,
    Estimates,
    weights_of,
)
from nettimer_py.capture.addresses import site_numbers
from nettimer_py.diagnosis.lines.ledger import Entries
from nettimer_py.diagnosis.lines.rates import Rates
from nettimer_py.diagnosis.lines.transfers import DOUBTFUL, FILLED

# Why a line has the answer that it has.
AGREED, NO_DATA, TOO_LITTLE, ONE_PEER, DISAGREED, EXCEEDED, BY_TURNS, UNFILLED = range(8)

_SAME, _SAME_IN_BURSTS, _APART = 0.04, 0.08, 1.12
_LIKELY, _SURE = 0.5, 0.8
_OTHER_PLACE, _OTHER_PLACE_NS = 1.2, 2e6  # a round trip so much longer leads somewhere else
_WELL_USED, _WITHIN_REACH = 0.15, 0.06
_DOMINANT = 0.4
_SURE_PEERS = 4  # that make a rate `medium` by themselves
_SEVERAL_TRANSFERS, _HARDLY_ANY = 4, 0.125
_MEDIUM_MARGIN = 0.1


class Answer(NamedTuple):
    reason: int
    capacity_bps: float = math.nan
    low_bps: float = math.nan
    high_bps: float = math.nan
    confidence: int = NONE
    agreeing: int = 0  # unrelated peers, at the capacity or at the rate that was exceeded
    shared_bps: float = math.nan  # that rate
    is_even: bool = False  # single pairs show the capacity sharply


@dataclass(frozen=True)
class _Case:
    """What speaks for one rate."""

    rate_bps: float
    flows: NDArray[np.bool_]
    votes: NDArray[np.float64]  # of each unrelated peer
    own: int  # pairs in a sharp peak
    crossed: int
    by_pairs: int  # peers with pairs in that peak
    is_filled: bool  # a long flow kept up most of this rate
    used: float  # the most of it that any long flow got
    highs: int  # peers with a `high` flow at this rate
    cleared: int  # those of them whose own link is known to be faster

    @property
    def likely(self) -> int:
        return int((self.votes >= _LIKELY).sum())

    @property
    def agreeing(self) -> int:
        return max(self.likely, self.by_pairs)

    @property
    def is_shared(self) -> bool:
        by_turns = self.likely > 0 and self.crossed > 0 and self.agreeing >= 2
        by_one = self.cleared > 0 and self.used > _WELL_USED
        return self.likely >= 2 or self.by_pairs + self.likely >= 3 or by_turns or by_one

    @property
    def is_common(self) -> bool:
        """Two peers may have links of one rate. But then their packets do not take turns at it."""
        return self.crossed > 0 or self.agreeing >= 3 or self.cleared > 0

    @property
    def sure(self) -> int:
        return int((self.votes >= _SURE).sum())


def unrelated(flows: Entries) -> NDArray[np.intp]:
    """A number for each flow's peer. Peers in one network and at one distance count as one, since
    they may share a narrow link at their own end."""
    _, first, peer = np.unique(flows["peer"], return_index=True, return_inverse=True)
    trips_ns = np.full(len(first), np.nan)
    np.fmin.at(trips_ns, peer, flows["estimate"]["round_trip_ns"])
    sites = site_numbers(flows["peer_high"][first], flows["peer_low"][first])
    order = np.lexsort((trips_ns, sites))
    sites, trips_ns = sites[order], trips_ns[order]
    is_farther = trips_ns[1:] > _OTHER_PLACE * trips_ns[:-1] + _OTHER_PLACE_NS
    numbers = np.zeros(len(first), np.intp)
    numbers[order[1:]] = np.cumsum((sites[1:] != sites[:-1]) | is_farther)
    return numbers[peer]


def _reached_bps(up: Entries, down: Entries, line: Answer) -> NDArray[np.float64]:
    """For each upload, a rate that its peer's own link exceeds. Nobody's link takes data in more
    slowly than it sends it, so that is shown by what the peer sent."""
    sure = down.compress(down["estimate"]["confidence"] == HIGH)
    rates_bps = sure["estimate"]["capacity_bps"]
    # The line held these back, so their peers could have sent faster.
    was_held = (np.abs(rates_bps / line.capacity_bps - 1) < _SAME) & (line.high_bps < math.inf)
    rates_bps = np.where(was_held, rates_bps * (1 + _SAME), rates_bps / _APART)
    return np.where(up["peer"][:, None] == sure["peer"], rates_bps, 0).max(axis=1, initial=0)


def judge(
    flows: Entries, rates: Rates, down: tuple[Entries, Answer] | None = None
) -> Answer | None:
    """None without two unrelated peers. For the way up, `down` has the flows and the answer of the
    other direction."""
    flows = flows.compress(flows["estimate"]["notes"] & DOUBTFUL == 0)
    if not len(flows) or not (peers := unrelated(flows)).any():
        return None
    told = flows["estimate"]
    candidates = [
        *told["capacity_bps"][weights_of(told) >= _LIKELY].tolist(),
        *rates.peaks_bps(),
    ]
    distinct = {round(200 * math.log(rate)): rate for rate in candidates if rate > 0}.values()
    is_long = flows["is_long"]
    peers_bps = _reached_bps(flows, *down) if down else np.zeros(len(flows))
    cases = [_case(rate_bps, told, is_long, peers, peers_bps, rates) for rate_bps in distinct]
    shared = [case for case in cases if case.is_shared]
    lasting = [case for case in shared if not _is_a_burst(case, shared, told)]
    if lasting:
        answer = _weigh(_fastest(lasting), flows, peers, rates)
    else:
        answer = _bound(DISAGREED, flows)
    turns = [
        c for c in cases if c.crossed and c.rate_bps > answer.low_bps and c.used > _WITHIN_REACH
    ]
    if answer.confidence == NONE and turns:
        rate_bps = max(turns, key=lambda case: case.crossed).rate_bps
        return Answer(BY_TURNS, rate_bps, answer.low_bps, math.inf, LOW)
    return answer


def _case(
    rate_bps: float,
    told: Estimates,
    is_long: NDArray[np.bool_],
    peers: NDArray[np.intp],
    peers_bps: NDArray[np.float64],
    rates: Rates,
) -> _Case:
    same = np.where(told["facts"] & facts.IN_BURSTS, _SAME_IN_BURSTS, _SAME)
    at_it = np.abs(told["capacity_bps"] / rate_bps - 1) < same
    votes = np.zeros(peers.max() + 1)
    np.maximum.at(votes, peers[at_it], weights_of(told)[at_it])
    own, by_pairs = rates.peak(rates.own, rate_bps), 0
    # Without a sure flow behind it, a peak must hold a good part of all the pairs.
    if own and (votes.max() >= _SURE or own > _DOMINANT * rates.own.sum()):
        by_pairs = min(rates.peers_at(rate_bps), len(votes))
    sustained_bps = np.nan_to_num(told["sustained_bps"])
    is_filled = sustained_bps[at_it & is_long].max(initial=0) > FILLED * rate_bps
    used = np.fmax(sustained_bps, np.nan_to_num(told["throughput_bps"]))[is_long].max() / rate_bps
    crossed = rates.peak(rates.crossed, rate_bps)
    is_high = at_it & (told["confidence"] == HIGH)
    highs, cleared = (
        len(set(peers[k].tolist())) for k in (is_high, is_high & (peers_bps > rate_bps))
    )
    return _Case(rate_bps, at_it, votes, own, crossed, by_pairs, is_filled, used, highs, cleared)


def _is_a_burst(case: _Case, shared: list[_Case], told: Estimates) -> bool:
    """A radio or a shaper lets packets through far faster than it can keep up. Then nothing fills
    that rate, and peers who reached it share a slower one."""
    had_it = np.abs(told["rival_bps"] / case.rate_bps - 1) < _SAME_IN_BURSTS
    had_it |= told["facts"] & facts.IN_BURSTS != 0
    is_shaped = told["notes"] & notes.SHAPED != 0
    return not case.is_filled and any(
        is_shaped[slower.flows].any()
        or (slower.likely > case.sure and (had_it[slower.flows].any() or not case.likely))
        for slower in shared
        if slower.rate_bps * _APART < case.rate_bps
    )


def _fastest(cases: list[_Case]) -> _Case:
    top_bps = max(case.rate_bps for case in cases)
    alike = (case for case in cases if case.rate_bps * _APART > top_bps)
    return max(alike, key=lambda case: (case.votes.sum(), case.own + case.crossed))


def _weigh(case: _Case, flows: Entries, peers: NDArray[np.intp], rates: Rates) -> Answer:
    told = flows["estimate"]
    agreed = told[case.flows & (weights_of(told) >= _LIKELY)]
    rate_bps = float(np.median(agreed["capacity_bps"])) if len(agreed) else case.rate_bps
    is_faster = (told["capacity_bps"] > _APART * rate_bps) & (told["confidence"] >= MEDIUM)
    is_faster &= flows["is_long"] | ~(agreed["notes"] & notes.SHAPED).any()
    doubts = len(set(peers[is_faster].tolist()))
    is_exceeded = _floor_bps(flows) > _APART * rate_bps or rates.is_outrun(rate_bps)
    if is_exceeded or doubts >= max(case.sure + bool(case.crossed), 1):
        return _bound(EXCEEDED, flows, case)
    is_sure = _is_sure(case, doubts, rates) and (case.is_filled or not _is_blurred(flows))
    is_fair = case.is_filled or case.highs + bool(case.crossed) >= 2 or case.sure >= _SURE_PEERS
    is_fair |= (case.own > 0 or case.sure >= 2) and case.used > _WITHIN_REACH
    if not is_fair and case.used < _WITHIN_REACH / 2:
        return _bound(UNFILLED, flows, case)
    # Where no transfer came near the rate, it may be a peak, and the bound is what was proved.
    is_proved = is_sure or case.is_filled
    margin = LEAST_MARGIN if case.own and is_sure else _MEDIUM_MARGIN
    return Answer(
        AGREED,
        rate_bps,
        rate_bps * (1 - margin)
        if is_proved
        else np.fmin(_floor_bps(flows), rate_bps * (1 - margin)),
        rate_bps * (1 + margin) if case.is_common else math.inf,
        HIGH if is_sure else MEDIUM if is_fair else LOW,
        case.agreeing,
        rate_bps,
        case.own > 0,
    )


def _is_sure(case: _Case, doubts: int, rates: Rates) -> bool:
    """Enough witnesses agree, and a transfer filled the rate or its pairs are exact."""
    witnesses = min(case.agreeing, case.sure + 1) + bool(case.crossed)
    is_agreed = witnesses >= 3 + doubts and case.highs > 0
    is_agreed |= case.crossed > 0 and case.sure >= 1 and case.agreeing >= 2 and not doubts
    is_a_wall = 2 * case.own > rates.own.sum() and not rates.faster(rates.own, case.rate_bps)
    signs = case.highs + bool(case.crossed) + (case.used > _WELL_USED) + is_a_wall
    return is_agreed and (case.is_filled or (case.own > 0 and case.highs > 0 and signs >= 3))


def _is_blurred(flows: Entries) -> bool:
    """Hardly any of several transfers is sure of a rate, as behind a radio. Sharp pairs are then
    those within its aggregates."""
    grades = flows["estimate"]["confidence"][flows["is_long"]]
    graded = np.count_nonzero(grades)
    return bool(
        graded >= _SEVERAL_TRANSFERS and np.count_nonzero(grades == HIGH) < _HARDLY_ANY * graded
    )


def _floor_bps(flows: Entries) -> float:
    """The best path's rate, as far as it is sure; NaN if nothing is. Among many paths, the fastest
    that is only likely right is too often the one that is wrong."""
    return float(np.fmax.reduce(flows["floor_bps"], initial=np.nan))


def _bound(reason: int, flows: Entries, case: _Case | None = None) -> Answer:
    if math.isnan(low_bps := _floor_bps(flows)):
        return Answer(TOO_LITTLE)
    agreeing, shared_bps = (case.agreeing, case.rate_bps) if case else (0, math.nan)
    return Answer(reason, math.nan, low_bps, math.inf, NONE, agreeing, shared_bps)
