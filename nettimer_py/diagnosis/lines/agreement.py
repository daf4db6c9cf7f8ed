"""Estimate one direction of a host's access line from the rates of its peers' flows.

A flow measures the narrow link of its own path, which may lie anywhere. If the paths of
unrelated peers have the same capacity, and no path is faster, that link is the one they share:
the host's line. The steps are:
- Take as candidates the rates of single flows, and the peaks among all the line's pairs.
- Keep those that several peers support, and drop those that are only the rate of a burst.
- Grade the fastest that is left. If there is none, or traffic exceeded it, give a lower bound.
"""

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
    has_note,
    weights_of,
)
from nettimer_py.capture.addresses import site_numbers
from nettimer_py.diagnosis.lines.ledger import Entries
from nettimer_py.diagnosis.lines.rates import Rates
from nettimer_py.diagnosis.lines.transfers import FILLED_SHARE, UNUSABLE_NOTES

# Why a line has the answer that it has. `results.lines` has the message for each.
AGREED, NO_DATA, TOO_LITTLE, ONE_PEER, DISAGREED, EXCEEDED, INTERLEAVED_ONLY, UNFILLED = range(8)
AGREED_ON_MEAN = 8  # see moving.py

PEERS_FOR_ONE_LINK = 3  # two may each have a link of the same rate
_SAME_FLOW_RATE = 0.04  # two flows' estimates of one link differ by less than this share
_SAME_BURSTY_RATE = 0.08  # the same where packets arrive in bursts, which blur an estimate
_DISTINCT_RATIO = 1.12  # rates this far apart are two rates, even after both estimates' errors
_LIKELY_PROBABILITY = 0.5  # a flow supports a rate that is more probably right than wrong
_SURE_PROBABILITY = 0.8  # from here on, a flow's support can outweigh a peer that objects
_OTHER_SITE_RTT_RATIO = 1.2  # a peer whose RTT is this much longer is at another site
_OTHER_SITE_RTT_NS = 2e6  # added to that, so that jitter does not split short RTTs
_GOOD_UTILISATION = 0.15  # a transfer that got this share of a rate is evidence for it
_LEAST_UTILISATION = 0.06  # if no transfer got this share, the rate may exist only in bursts
_DOMINANT_PEAK_SHARE = 0.4  # of all pairs: such a peak counts without a sure flow behind it
_SURE_PEERS_FOR_MEDIUM = 4  # so many sure peers make a rate `medium` by themselves
_SEVERAL_TRANSFERS = 4  # among fewer transfers, a lack of `high` answers says nothing
_LEAST_HIGH_SHARE = 0.125  # of transfers: on a steady link, more than this are `high`
_LINE_MARGIN = 0.1  # the interval to either side, unless a sharp peak narrows it


class Answer(NamedTuple):
    """The estimate for one direction of one line. Without a capacity, `low_bps` is a bound."""

    reason: int
    capacity_bps: float = math.nan
    low_bps: float = math.nan
    high_bps: float = math.nan
    confidence: int = NONE
    agreeing: int = 0  # unrelated peers that support `shared_bps`
    shared_bps: float = math.nan  # the capacity, or a rate that peers share and was rejected
    has_sharp_peak: bool = False  # single pairs show the capacity, as on a wire
    varies: bool = False  # the rate moves: the capacity or the bound is of its mean
    slowest_bps: float = math.nan  # its worst second
    fastest_bps: float = math.nan


@dataclass(frozen=True)
class _Candidate:
    """A rate that may be the line's, with the evidence for it. Related peers count as one."""

    rate_bps: float
    flows: NDArray[np.bool_]  # which flows have this rate as their estimate
    probabilities: NDArray[np.float64]  # for each peer, the highest among those flows
    same_peer_pairs: int  # in a sharp peak at this rate; see `Rates`
    interleaved_pairs: int
    peers_in_peak: int  # peers with pairs in that peak
    is_filled: bool  # a long flow kept up most of this rate
    utilisation: float  # the largest share of this rate that a long flow got
    high_peers: int  # peers with a `high` flow at this rate
    faster_peers: int  # those of them whose own link is known to be faster

    @property
    def likely_peers(self) -> int:
        return int((self.probabilities >= _LIKELY_PROBABILITY).sum())

    @property
    def agreeing(self) -> int:
        return max(self.likely_peers, self.peers_in_peak)

    @property
    def is_shared(self) -> bool:
        """Whether enough peers support the rate for it to be taken for the line's."""
        by_interleaving = (
            self.likely_peers > 0 and self.interleaved_pairs > 0 and self.agreeing >= 2
        )
        by_one = self.faster_peers > 0 and self.utilisation > _GOOD_UTILISATION
        return (
            self.likely_peers >= 2
            or self.peers_in_peak + self.likely_peers >= 3
            or by_interleaving
            or by_one
        )

    @property
    def is_one_link(self) -> bool:
        """Whether the peers share one link, so that the rate is also an upper bound.

        Two peers may each have a link of this rate. But then their packets are not interleaved
        at it, and neither peer's own link is known to be faster.
        """
        return (
            self.interleaved_pairs > 0
            or self.agreeing >= PEERS_FOR_ONE_LINK
            or self.faster_peers > 0
        )

    @property
    def sure_peers(self) -> int:
        return int((self.probabilities >= _SURE_PROBABILITY).sum())


def peer_groups(flows: Entries) -> NDArray[np.intp]:
    """Number each flow's peer, giving related peers the same number.

    Peers in one network and with a similar RTT may share a narrow link at their own end, so
    their agreement says nothing about the host's line.
    """
    _, first, peer = np.unique(flows["peer"], return_index=True, return_inverse=True)
    rtts_ns = np.full(len(first), np.nan)
    np.fmin.at(rtts_ns, peer, flows["estimate"]["round_trip_ns"])
    sites = site_numbers(flows["peer_high"][first], flows["peer_low"][first])
    order = np.lexsort((rtts_ns, sites))
    sites, rtts_ns = sites[order], rtts_ns[order]
    is_farther = rtts_ns[1:] > _OTHER_SITE_RTT_RATIO * rtts_ns[:-1] + _OTHER_SITE_RTT_NS
    numbers = np.zeros(len(first), np.intp)
    numbers[order[1:]] = np.cumsum((sites[1:] != sites[:-1]) | is_farther)
    return numbers[peer]


def _peer_link_floors_bps(up: Entries, down: Entries, line: Answer) -> NDArray[np.float64]:
    """Return for each upload a rate that its peer's own link is known to exceed, or 0.

    An access link's downlink is no slower than its uplink. So a peer can receive at least as
    fast as it was seen to send. `line` is the answer for the host's downlink.
    """
    downloads = down.compress(down["estimate"]["confidence"] == HIGH)
    rates_bps = downloads["estimate"]["capacity_bps"]
    # The line held these back, so their peers could have sent faster.
    was_line_limited = (np.abs(rates_bps / line.capacity_bps - 1) < _SAME_FLOW_RATE) & (
        line.high_bps < math.inf
    )
    rates_bps = np.where(
        was_line_limited, rates_bps * (1 + _SAME_FLOW_RATE), rates_bps / _DISTINCT_RATIO
    )
    return np.where(up["peer"][:, None] == downloads["peer"], rates_bps, 0).max(axis=1, initial=0)


def estimate_line(
    flows: Entries, rates: Rates, down: tuple[Entries, Answer] | None = None
) -> Answer | None:
    """Estimate one direction of a line, or return None without two unrelated peers.

    For the uplink, `down` has the flows and the answer of the downlink.
    """
    flows = flows.compress(flows["estimate"]["notes"] & UNUSABLE_NOTES == 0)
    if not len(flows) or not (peers := peer_groups(flows)).any():
        return None
    estimates = flows["estimate"]
    rates_bps = [
        *estimates["capacity_bps"][weights_of(estimates) >= _LIKELY_PROBABILITY].tolist(),
        *rates.peaks_bps(),
    ]
    # Rates within half a percent of each other are tried once.
    distinct = {round(200 * math.log(rate)): rate for rate in rates_bps if rate > 0}.values()
    is_long = flows["is_long"]
    peers_bps = _peer_link_floors_bps(flows, *down) if down else np.zeros(len(flows))
    candidates = [
        _gather_evidence(rate_bps, estimates, is_long, peers, peers_bps, rates)
        for rate_bps in distinct
    ]
    if _may_move(flows):
        candidates = [candidate for candidate in candidates if candidate.is_filled]
    shared = [candidate for candidate in candidates if candidate.is_shared]
    lasting = [candidate for candidate in shared if not _is_a_burst(candidate, shared, estimates)]
    if lasting:
        answer = _grade(_fastest(lasting), flows, peers, rates)
    else:
        answer = _lower_bound(DISAGREED, flows)
    interleaved = [
        c
        for c in candidates
        if c.interleaved_pairs
        and c.rate_bps > answer.low_bps
        and c.utilisation > _LEAST_UTILISATION
    ]
    if answer.confidence == NONE and interleaved:
        rate_bps = max(interleaved, key=lambda candidate: candidate.interleaved_pairs).rate_bps
        return Answer(INTERLEAVED_ONLY, rate_bps, answer.low_bps, math.inf, LOW)
    return answer


def _may_move(flows: Entries) -> bool:
    """Say whether half of the data crossed links that moved or may have. A rate that no transfer
    filled may then be a slot's, or that of the hop behind the radio."""
    is_suspect = has_note(flows["estimate"], notes.VARYING | notes.MAY_VARY | notes.BUSY_TIME)
    return bool(2 * flows["payload_bytes"][is_suspect].sum() >= flows["payload_bytes"].sum() > 0)


def _gather_evidence(
    rate_bps: float,
    estimates: Estimates,
    is_long: NDArray[np.bool_],
    peers: NDArray[np.intp],
    peers_bps: NDArray[np.float64],
    rates: Rates,
) -> _Candidate:
    """Collect what the flows and the histograms say about one rate.

    `peers` is from `peer_groups`, and `peers_bps` from `_peer_link_floors_bps`.
    """
    tolerance = np.where(estimates["facts"] & facts.IN_BURSTS, _SAME_BURSTY_RATE, _SAME_FLOW_RATE)
    at_rate = np.abs(estimates["capacity_bps"] / rate_bps - 1) < tolerance
    probabilities = np.zeros(peers.max() + 1)
    np.maximum.at(probabilities, peers[at_rate], weights_of(estimates)[at_rate])
    same_peer_pairs, peers_in_peak = rates.count_in_peak(rates.same_peer, rate_bps), 0
    # Without a sure flow behind it, a peak must hold a good part of all the pairs.
    if same_peer_pairs and (
        probabilities.max() >= _SURE_PROBABILITY
        or same_peer_pairs > _DOMINANT_PEAK_SHARE * rates.same_peer.sum()
    ):
        peers_in_peak = min(rates.peers_at(rate_bps), len(probabilities))
    sustained_bps = np.nan_to_num(estimates["sustained_bps"])
    is_filled = sustained_bps[at_rate & is_long].max(initial=0) > FILLED_SHARE * rate_bps
    utilisation = (
        np.fmax(sustained_bps, np.nan_to_num(estimates["throughput_bps"]))[is_long].max() / rate_bps
    )
    interleaved_pairs = rates.count_in_peak(rates.interleaved, rate_bps)
    is_high = at_rate & (estimates["confidence"] == HIGH)
    high_peers, faster_peers = (
        len(set(peers[k].tolist())) for k in (is_high, is_high & (peers_bps > rate_bps))
    )
    return _Candidate(
        rate_bps,
        at_rate,
        probabilities,
        same_peer_pairs,
        interleaved_pairs,
        peers_in_peak,
        is_filled,
        utilisation,
        high_peers,
        faster_peers,
    )


def _is_a_burst(candidate: _Candidate, shared: list[_Candidate], estimates: Estimates) -> bool:
    """Say whether the candidate is only the peak rate of a radio or a shaper.

    Those pass a burst far faster than they can sustain. Then no transfer fills that rate, and
    the peers that reached it also share a slower one.
    """
    saw_burst_rate = np.abs(estimates["rival_bps"] / candidate.rate_bps - 1) < _SAME_BURSTY_RATE
    saw_burst_rate |= estimates["facts"] & facts.IN_BURSTS != 0
    is_shaped = estimates["notes"] & notes.SHAPED != 0
    return not candidate.is_filled and any(
        is_shaped[slower.flows].any()
        or (
            slower.likely_peers > candidate.sure_peers
            and (saw_burst_rate[slower.flows].any() or not candidate.likely_peers)
        )
        for slower in shared
        if slower.rate_bps * _DISTINCT_RATIO < candidate.rate_bps
    )


def _fastest(candidates: list[_Candidate]) -> _Candidate:
    """Return the best supported of the candidates that are about as fast as the fastest."""
    top_bps = max(candidate.rate_bps for candidate in candidates)
    alike = (
        candidate for candidate in candidates if candidate.rate_bps * _DISTINCT_RATIO > top_bps
    )
    return max(
        alike,
        key=lambda candidate: (
            candidate.probabilities.sum(),
            candidate.same_peer_pairs + candidate.interleaved_pairs,
        ),
    )


def _grade(candidate: _Candidate, flows: Entries, peers: NDArray[np.intp], rates: Rates) -> Answer:
    """Give the candidate a confidence and an interval, or fall back to a lower bound.

    It is rejected if other traffic was faster, or if no transfer came anywhere near it.
    """
    estimates = flows["estimate"]
    agreed = estimates[candidate.flows & (weights_of(estimates) >= _LIKELY_PROBABILITY)]
    rate_bps = float(np.median(agreed["capacity_bps"])) if len(agreed) else candidate.rate_bps
    is_faster = (estimates["capacity_bps"] > _DISTINCT_RATIO * rate_bps) & (
        estimates["confidence"] >= MEDIUM
    )
    is_faster &= flows["is_long"] | ~(agreed["notes"] & notes.SHAPED).any()
    objecting_peers = len(set(peers[is_faster].tolist()))
    is_exceeded = _floor_bps(flows) > _DISTINCT_RATIO * rate_bps or rates.is_exceeded(rate_bps)
    if is_exceeded or objecting_peers >= max(
        candidate.sure_peers + bool(candidate.interleaved_pairs), 1
    ):
        return _lower_bound(EXCEEDED, flows, candidate)
    is_high_grade = _deserves_high(candidate, objecting_peers, rates) and (
        candidate.is_filled or not _is_radio_like(flows)
    )
    is_high_grade &= not _may_move(flows)
    is_medium_grade = (
        candidate.is_filled
        or candidate.high_peers + bool(candidate.interleaved_pairs) >= 2
        or candidate.sure_peers >= _SURE_PEERS_FOR_MEDIUM
    )
    is_medium_grade |= (
        candidate.same_peer_pairs > 0 or candidate.sure_peers >= 2
    ) and candidate.utilisation > _LEAST_UTILISATION
    if not is_medium_grade and candidate.utilisation < _LEAST_UTILISATION / 2:
        return _lower_bound(UNFILLED, flows, candidate)
    # Where no transfer came near the rate, it may be a peak, and the bound is what was proved.
    is_proved = (is_high_grade or candidate.is_filled) and not _may_move(flows)
    margin = LEAST_MARGIN if candidate.same_peer_pairs and is_high_grade else _LINE_MARGIN
    return Answer(
        AGREED,
        rate_bps,
        rate_bps * (1 - margin)
        if is_proved
        else np.fmin(_floor_bps(flows), rate_bps * (1 - margin)),
        rate_bps * (1 + margin) if candidate.is_one_link else math.inf,
        HIGH if is_high_grade else MEDIUM if is_medium_grade else LOW,
        candidate.agreeing,
        rate_bps,
        candidate.same_peer_pairs > 0,
    )


def _deserves_high(candidate: _Candidate, objecting_peers: int, rates: Rates) -> bool:
    """Say whether enough peers agree, and a transfer filled the rate or the pairs are exact.

    A peak of interleaved pairs counts as one more peer, and each peer with a faster flow as one
    fewer. The rate is a ceiling if it holds most pairs and no pair is clearly faster.
    """
    confirmations = min(candidate.agreeing, candidate.sure_peers + 1) + bool(
        candidate.interleaved_pairs
    )
    is_agreed = confirmations >= 3 + objecting_peers and candidate.high_peers > 0
    is_agreed |= (
        candidate.interleaved_pairs > 0
        and candidate.sure_peers >= 1
        and candidate.agreeing >= 2
        and not objecting_peers
    )
    is_ceiling = 2 * candidate.same_peer_pairs > rates.same_peer.sum() and not rates.count_faster(
        rates.same_peer, candidate.rate_bps
    )
    signs = (
        candidate.high_peers
        + bool(candidate.interleaved_pairs)
        + (candidate.utilisation > _GOOD_UTILISATION)
        + is_ceiling
    )
    return is_agreed and (
        candidate.is_filled
        or (candidate.same_peer_pairs > 0 and candidate.high_peers > 0 and signs >= 3)
    )


def _is_radio_like(flows: Entries) -> bool:
    """Say whether hardly any of several transfers is `high`, as behind a radio.

    A sharp peak is then the rate within the radio's aggregated frames, and not its capacity.
    """
    grades = flows["estimate"]["confidence"][flows["is_long"]]
    graded = np.count_nonzero(grades)
    return bool(
        graded >= _SEVERAL_TRANSFERS
        and np.count_nonzero(grades == HIGH) < _LEAST_HIGH_SHARE * graded
    )


def _floor_bps(flows: Entries) -> float:
    """Return the highest rate that a flow proved, or NaN if none did.

    Estimates that are merely likely are left out: among many paths, the fastest of those is too
    often the one that is wrong.
    """
    return float(np.fmax.reduce(flows["floor_bps"], initial=np.nan))


def _lower_bound(reason: int, flows: Entries, candidate: _Candidate | None = None) -> Answer:
    """Answer with what the flows proved. `candidate` is a shared rate that was rejected."""
    if math.isnan(low_bps := _floor_bps(flows)):
        return Answer(TOO_LITTLE)
    agreeing, shared_bps = (candidate.agreeing, candidate.rate_bps) if candidate else (0, math.nan)
    return Answer(reason, math.nan, low_bps, math.inf, NONE, agreeing, shared_bps)
