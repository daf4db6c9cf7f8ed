"""Each near host's line, down and up: its rate, what it delivered, and its narrow link's place."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.addresses import is_private, site_numbers
from nettimer_py.estimators import notes
from nettimer_py.estimators.auto import facts
from nettimer_py.estimators.estimate import MEDIUM
from nettimer_py.estimators.lines import agreement
from nettimer_py.estimators.lines.ledger import Entries
from nettimer_py.estimators.lines.rates import Rates
from nettimer_py.flows.line_pairs import line_numbers
from nettimer_py.flows.samples import SENDER

# What shows where the narrow link lies.
(
    UNPLACED,
    LIKE_A_RADIO,
    SLOW_LOCALLY,
    SLOWER_THAN_A_NEIGHBOUR,
    FAST_LOCALLY,
    SAME_AS_A_NEIGHBOUR,
    ASYMMETRIC,
) = range(7)

_SAME, _FASTER, _ASYMMETRY = 0.1, 1.25, 2.2
_RADIO_CYCLE_NS = 5e5  # interrupts are coalesced for less
_MOST_DEVICES = 32  # more hosts beside the tap are subscribers, not one home


@dataclass(frozen=True)
class Line:
    """One direction."""

    host: tuple[int, int]
    is_up: bool
    answer: agreement.Answer
    flows: Entries  # that it rests on
    local: Entries  # with peers on the host's own network, if it has others
    place: int = UNPLACED

    @property
    def peers(self) -> int:
        return len(np.unique(self.flows["peer"]))

    @property
    def payload_bytes(self) -> int:
        return int(self.flows["payload_bytes"].sum())

    @property
    def at_its_rate(self) -> NDArray[np.void]:
        told = self.flows["estimate"]
        return told[np.abs(told["capacity_bps"] / self.answer.capacity_bps - 1) < _SAME]

    @property
    def policed_bps(self) -> float:
        """A policer's rate, unless a transfer got clearly more: then it is one peer's own."""
        rate_bps = float(np.fmax.reduce(self.flows["estimate"]["policed_bps"], initial=np.nan))
        return rate_bps if self.delivered_bps < _FASTER * rate_bps else math.nan

    @property
    def delivered_bps(self) -> float:
        best = self.best_transfer
        return math.nan if best is None else float(_delivered_bps(np.array([best]))[0])

    @cached_property
    def best_transfer(self) -> np.void | None:
        """Of the long flows, the one that got most, with those that shared its link."""
        if not len(self.flows):
            return None
        told = self.flows["estimate"][agreement.are_long(self.flows)]
        rates_bps = _delivered_bps(told)
        return told[np.nanargmax(rates_bps)] if (rates_bps > 0).any() else None


def _delivered_bps(told: NDArray[np.void]) -> NDArray[np.float64]:
    """What was not seen to arrive does not count."""
    rates_bps = np.where(told["facts"] & facts.SHARED, told["total_bps"], np.nan)
    rates_bps = np.fmax(np.minimum(rates_bps, told["sustained_bps"]), told["throughput_bps"])
    return np.where(told["notes"] & agreement.DOUBTFUL, np.nan, rates_bps)


def find(hosts: Iterable[Entries], counts: NDArray[np.void]) -> list[Line]:
    """Down and then up, for each host. `counts` are those of `LinePairs`."""
    numbers = np.ascontiguousarray(counts["line"])
    lines = []
    for entries in hosts:
        down = _line(entries, numbers, counts)
        up = _line(entries, numbers, counts, down)
        lines += [replace(one, place=_place(one, down, up)) for one in (down, up)]
    return _among_neighbours(lines)


def _line(
    entries: Entries, numbers: NDArray[np.int64], counts: NDArray[np.void], down: Line | None = None
) -> Line:
    """The way down; or, given that, the way up."""
    is_up = down is not None
    flows = entries.compress(entries["is_up"] == is_up)
    is_local = ~flows["is_routed"] & entries["is_routed"].any()
    flows, local = flows.compress(~is_local), flows.compress(is_local)
    told = flows["estimate"]
    from_acks = 2 * told["pairs"][told["vantage"] == SENDER].sum() > told["pairs"].sum()
    (number,) = line_numbers(entries["host"][:1], is_up, int(from_acks))
    own = counts[np.searchsorted(numbers, number) : np.searchsorted(numbers, number, "right")]
    host = int(entries["host_high"][0]), int(entries["host_low"][0])
    return Line(
        host,
        is_up,
        agreement.judge(flows, Rates(own), (down.flows, down.answer) if down else None),
        flows,
        local,
    )


def _place(line: Line, down: Line, up: Line) -> int:
    rate_bps = line.answer.capacity_bps
    if line.answer.confidence < MEDIUM:
        return UNPLACED
    local = line.local["estimate"]
    ratios = local["capacity_bps"][local["confidence"] >= MEDIUM] / rate_bps
    if (ratios > _FASTER).any():
        return FAST_LOCALLY
    if (np.abs(ratios - 1) < _SAME).any():
        return SLOW_LOCALLY
    # Wi-Fi is about as fast one way as the other, so it is not what holds the slower way back.
    if line.is_up and down.answer.low_bps > _ASYMMETRY * rate_bps:
        return ASYMMETRIC
    told = line.at_its_rate
    in_cycles = (told["facts"] & facts.IN_BURSTS != 0) & (told["cycle_ns"] > _RADIO_CYCLE_NS)
    is_radio = 2 * told["pairs"][in_cycles].sum() > told["pairs"].sum() and not line.answer.is_even
    is_radio &= not (told["notes"] & notes.SHAPED).any()
    if line.is_up:
        return LIKE_A_RADIO if is_radio and not math.isnan(down.answer.capacity_bps) else UNPLACED
    return LIKE_A_RADIO if is_radio else UNPLACED


def _among_neighbours(lines: list[Line]) -> list[Line]:
    """Devices on one private network beside the tap share the line, and nothing else."""
    at_home = [n for n, line in enumerate(lines) if line.flows["is_beside"].any()]
    if not at_home or len({lines[n].host for n in at_home}) > _MOST_DEVICES:
        return lines
    high, low = np.array([lines[n].host for n in at_home], np.uint64).T
    homes = np.where(is_private(high, low), site_numbers(high, low), 0)
    for n, home in zip(at_home, homes, strict=True):
        line, rate_bps = lines[n], lines[n].answer.capacity_bps
        others = [
            lines[other].answer
            for other, its in zip(at_home, homes, strict=True)
            if other != n and its == home != 0 and lines[other].is_up == line.is_up
        ]
        if line.answer.confidence < MEDIUM:
            continue
        if any(other.low_bps > _FASTER * rate_bps for other in others):
            lines[n] = replace(line, place=SLOWER_THAN_A_NEIGHBOUR)
        elif line.place == UNPLACED and any(
            abs(other.capacity_bps / rate_bps - 1) < _SAME / 2 for other in others
        ):
            lines[n] = replace(line, place=SAME_AS_A_NEIGHBOUR)
    return lines
