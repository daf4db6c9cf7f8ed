"""From least delays to each link's capacity: the paper's equation 6, with its errors followed.

Let T[k] be the time that link k takes to send the large packet, and G[k] the part of it that the
small packet saves, T[k] * (large - small) / (large + framing). If the large packet expires after
link k, the small one waits

    max(its gap at the sender,  T[j] + G[1] + ... + G[j-1]  for each j up to k)

So link k shows only if it raises the wait. One that does not is only known to be faster than some
rate, and whatever time it does take is unknown to the links after it. All the G together are the
span of the lone packets' delays, which checks the result and tells the framing.

The equations are solved for many draws of all that is uncertain. Draw 0 is the best estimate.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nettimer_py.active.tailgating.floors import Floor, Floors
from nettimer_py.active.tailgating.probes import Floats, Probes
from nettimer_py.capacity.estimate import HIGH, LOW, MEDIUM, NONE

_DRAWS = 2000  # twenty in the last hundredth, which decides on high confidence
# Added to a packet by a link: from none up to Ethernet with a VLAN tag.
_FRAMINGS_BYTES = np.arange(0.0, 44.0, 2.0)
_ODD_FRAMING = 0.15  # the probability that a link's framing differs from the span's
_HIDDEN_REACH = 0.25  # a hidden link takes no time, or all that it could, about 1 time in 6 each
_STEADY_GAP = 0.02  # a host's own gaps vary by more than this share; a link's do not
_SEEN_ERRORS = 1.0  # a link shows if it raises the wait by more than this many times its error
_SURE_ERRORS = 4.0  # it must do so by this many for `high`
_SPAN_DEVIATIONS = 2.5  # rules out the true framing about 1 time in 100
_SPAN_TOLERANCE = 0.05  # beyond its error: more, and the path is not the chain that was assumed
# To each side: clocks differ in rate, and framing is known to a byte or two.
_LEAST_INTERVAL_SHARE = 0.002
_TAIL_SHARE = 0.04  # of the draws, left out on each side of the interval: under 1 in 20, for safety
_LEAST_CLUSTER = 3  # pairs; two may agree by coincidence
_COARSE_TICK = 0.025  # of a link's time, which is the difference of four readings
_OWN_ERROR = 1 / 3  # of the interval's reach: with more, a hop's own noise is most of its doubt
_RIGHT_WITHIN = 0.10  # an estimate is right if it is within this share of the capacity
_HIGH_SHARE_OF_DRAWS = 0.99  # that must be that close to the estimate for `high`
_MEDIUM_SHARE_OF_DRAWS = 0.85  # and for `medium`
_LEAST_SURE_PAIRS = 15  # the spread of fewer is too often small by luck


@dataclass(frozen=True)
class Hop:
    """One link's capacity. Where the link does not show, only `low_bps` is known."""

    capacity_bps: float = math.nan
    low_bps: float = math.nan
    high_bps: float = math.nan
    confidence: int = NONE
    pairs: int = 0
    clean_pairs: int = 0
    notes: tuple[str, ...] = ()


def estimate_hops(probes: Probes, floors: Floors) -> list[Hop]:
    """Return the estimate of each link, from the sender on."""
    chain = _Chain(probes, floors)
    framings, miss_ns = chain.framings()
    agrees = miss_ns <= _SPAN_TOLERANCE * floors.span_ns
    if not agrees:  # any of the waits may be wrong by that much
        widened = {
            hop: replace(floor, error_ns=floor.error_ns + miss_ns)
            for hop, floor in floors.by_hop.items()
        }
        chain = _Chain(probes, replace(floors, by_hop=widened))
    rng = np.random.default_rng(0)
    shape = probes.hops, _DRAWS
    odd = rng.random(shape) < _ODD_FRAMING
    drawn = np.where(odd, rng.choice(_FRAMINGS_BYTES, shape), rng.choice(framings, _DRAWS))
    drawn[:, 0] = np.median(framings)
    times_ns, _ = chain.solve(drawn)
    hops = [chain.estimate_hop(hop, times) for hop, times in enumerate(times_ns, start=1)]
    if agrees:
        return hops
    note = "the links do not add up to the delay of the lone packets"
    return [
        replace(hop, confidence=min(hop.confidence, LOW), notes=(*hop.notes, note)) for hop in hops
    ]


class _Chain:
    """The path's equations, with `_DRAWS` random draws of each measured delay."""

    def __init__(self, probes: Probes, floors: Floors) -> None:
        self._probes, self._floors = probes, floors
        self._by_hop = _with_later_waits(floors.by_hop)
        self._rises = self._find_rises()
        rng = np.random.default_rng(1)

        def noise(error_ns: float) -> Floats:
            return np.append(0, rng.normal(0, error_ns, _DRAWS - 1))

        base_ns = noise(floors.base_error_ns)
        self._waits_ns = {
            hop: floor.wait_ns + base_ns + noise(math.hypot(floor.error_ns, probes.tick_ns / 2))
            for hop, floor in self._by_hop.items()
        }
        self._span_ns = floors.span_ns + noise(floors.span_error_ns)
        shares = rng.uniform(-_HIDDEN_REACH, 1 + _HIDDEN_REACH, (probes.hops, _DRAWS))
        self._hidden_shares = shares.clip(0, 1)
        self._hidden_shares[:, 0] = 0.5
        if self._gap_is_steady():
            self._hidden_shares[0, 0] = 1

    def _find_rises(self) -> dict[int, float]:
        """Return for each hop that shows by how many times its error it raises the wait."""
        rises, before = {}, None
        for hop, floor in self._by_hop.items():
            baselines = [(floor.gap_ns, self._floors.base_error_ns)]
            baselines += [(before.wait_ns, before.error_ns)] if before else []
            rise = min(
                (floor.wait_ns - baseline_ns)
                / (floor.error_ns + error_ns + 2 * self._probes.tick_ns)
                for baseline_ns, error_ns in baselines
            )
            least_ns = _LEAST_INTERVAL_SHARE * floor.wait_ns
            if rise > _SEEN_ERRORS and floor.wait_ns - max(baselines)[0] > least_ns:
                rises[hop] = rise
            before = floor
        return rises

    def _gap_is_steady(self) -> bool:
        """Say whether the gap within pairs at the sender is the first link's time.

        It is if the capture stamps each packet as it starts to leave, and then it hardly varies.
        """
        low_ns, high_ns = np.quantile(self._probes.pair_gap_ns, [0.1, 0.9])
        return bool(high_ns - low_ns <= _STEADY_GAP * high_ns + self._probes.tick_ns)

    def solve(self, framing_bytes: Floats) -> tuple[list[Floats], Floats]:
        """Return draws of each link's T (for a hidden link, its upper bound), and of the sum of
        G.
        """
        large, small = self._probes.large_bytes, self._probes.small_bytes
        times, saved_ns = [], np.zeros(_DRAWS)
        for hop in range(1, self._probes.hops + 1):
            saving = (large - small) / (large + framing_bytes[hop - 1])
            probed = next((later for later in self._by_hop if later >= hop), None)
            if probed is None:
                time_ns = (self._span_ns - saved_ns) / saving
            else:
                time_ns = self._waits_ns[probed] - saved_ns
            times.append(time_ns)
            share = 1 if hop in self._rises else self._hidden_shares[hop - 1]
            saved_ns = saved_ns + share * saving * time_ns.clip(0)
        return times, saved_ns

    def framings(self) -> tuple[Floats, float]:
        """Return the framings with which the links add up to the span, and the best one's miss."""
        if self._probes.hops not in self._by_hop or not self._rises:
            return _FRAMINGS_BYTES, 0.0
        misses_ns = np.array(
            [
                self.solve(np.full(self._probes.hops, size))[1] - self._span_ns
                for size in _FRAMINGS_BYTES
            ]
        )
        typical_ns = misses_ns.mean(axis=1)
        step_ns = np.abs(np.diff(typical_ns)).max()
        beyond_ns = np.abs(typical_ns) - _SPAN_DEVIATIONS * misses_ns.std(axis=1) - step_ns / 2
        fitting = _FRAMINGS_BYTES[beyond_ns <= 0]
        return (fitting if len(fitting) else _FRAMINGS_BYTES), max(float(beyond_ns.min()), 0.0)

    def estimate_hop(self, hop: int, times_ns: Floats) -> Hop:
        """Turn the draws of one link's T into a capacity, an interval and a confidence."""
        floor = self._by_hop.get(hop)
        counts = Hop(pairs=floor.pairs, clean_pairs=floor.clean) if floor else Hop()
        bits_ns = 8e9 * self._probes.large_bytes
        shortest_ns, longest_ns = np.quantile(times_ns, [_TAIL_SHARE, 1 - _TAIL_SHARE])
        best_ns = float(times_ns[0])
        low_bps = (
            bits_ns / max(longest_ns, best_ns, self._probes.tick_ns) * (1 - _LEAST_INTERVAL_SHARE)
        )
        is_rest = not floor and hop == self._probes.hops and hop - 1 in self._by_hop
        if best_ns <= 0 or not (hop in self._rises or (is_rest and shortest_ns > 0)):
            if longest_ns <= 0:
                return replace(counts, notes=("unresolved: its delays contradict the others",))
            low_bps, note = self._lower_bound(hop, low_bps)
            return replace(counts, low_bps=low_bps, high_bps=math.inf, notes=(note,))

        probability = np.mean(np.abs(times_ns / best_ns - 1) <= _RIGHT_WITHIN)
        confidence = (
            HIGH
            if probability >= _HIGH_SHARE_OF_DRAWS
            else MEDIUM
            if probability >= _MEDIUM_SHARE_OF_DRAWS
            else LOW
        )
        if not floor or self._rises[hop] < _SURE_ERRORS or floor.pairs < _LEAST_SURE_PAIRS:
            confidence = min(confidence, MEDIUM)
        shortest_ns = min(shortest_ns, best_ns)
        return replace(
            counts,
            capacity_bps=bits_ns / best_ns,
            low_bps=low_bps,
            high_bps=bits_ns / shortest_ns * (1 + _LEAST_INTERVAL_SHARE)
            if shortest_ns > 0
            else math.inf,
            confidence=confidence,
            notes=() if confidence == HIGH else (self._why_not_high(hop, best_ns, longest_ns),),
        )

    def _lower_bound(self, hop: int, low_bps: float) -> tuple[float, str]:
        """Return the least that a hidden link's capacity can be, and why the link is hidden."""
        floor = self._by_hop.get(hop)
        if floor is None:
            return low_bps, "not probed: too few pairs with this TTL"
        if hop == 1 and floor.gap_ns > 0:
            # Had the capture been taken after this link, the gap would be the small packet's time.
            behind_bps = 8e9 * self._probes.small_bytes / (floor.gap_ns + self._probes.tick_ns)
            low_bps = min(low_bps, behind_bps * (1 - _LEAST_INTERVAL_SHARE))
        error_ns = floor.error_ns + self._by_hop.get(hop - 1, floor).error_ns
        if error_ns > _RIGHT_WITHIN * floor.wait_ns and (hop > 1 or floor.clean < _LEAST_CLUSTER):
            return low_bps, "unresolved: hidden by the noise of other traffic, loss or the hosts"
        if any(earlier < hop for earlier in self._rises):
            return low_bps, "unresolved: too fast to show behind an earlier, slower link"
        return low_bps, "unresolved: the large packet had crossed it before the small one was seen"

    def _why_not_high(self, hop: int, best_ns: float, longest_ns: float) -> str:
        """Return the note that names the main source of a link's uncertainty."""
        floor = self._by_hop.get(hop)
        if floor is None:
            return "not probed: this is what the other links leave of the lone packets' delay"
        if floor.pairs < _LEAST_SURE_PAIRS:
            return "few pairs"
        if self._probes.tick_ns > _COARSE_TICK * best_ns:
            return "coarse clock"
        if floor.error_ns > _OWN_ERROR * (longest_ns - best_ns):
            return "noisy: the quickest pairs disagree"
        if hop > 1 and hop - 1 not in self._rises:
            return "includes an unknown share of the unresolved link before it"
        return "errors and framing of earlier links add up here"


def _with_later_waits(by_hop: dict[int, Floor]) -> dict[int, Floor]:
    """Widen the error of each wait that exceeds a later hop's, since true waits never fall."""
    checked, least_ns = {}, math.inf
    for hop, floor in reversed(by_hop.items()):
        least_ns = min(least_ns, floor.wait_ns)
        checked[hop] = replace(floor, error_ns=max(floor.error_ns, floor.wait_ns - least_ns))
    return dict(sorted(checked.items()))
