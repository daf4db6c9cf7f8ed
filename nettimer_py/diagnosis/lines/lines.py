"""Estimate the access line of each host near the tap, and locate its narrow link.

Each host has two lines: number 2n is its downlink, and 2n + 1 its uplink.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.estimate import MEDIUM
from nettimer_py.capture.addresses import is_private, site_numbers
from nettimer_py.diagnosis.lines import agreement, moving, transfers
from nettimer_py.diagnosis.lines.ledger import Entries
from nettimer_py.diagnosis.lines.rates import Rates
from nettimer_py.flows.lines.pairs import line_numbers
from nettimer_py.flows.samples import SENDER

# The evidence for where the narrow link lies. `results.lines` has the message for each.
(
    UNPLACED,
    LIKE_A_RADIO,
    SLOW_LOCALLY,
    SLOWER_THAN_A_NEIGHBOUR,
    FAST_LOCALLY,
    SAME_AS_A_NEIGHBOUR,
    ASYMMETRIC,
    MOVES,
) = range(8)

_SAME_LINK_SHARE = 0.1  # a flow within this share of the line's rate is taken to have met that link
# A path this much faster than the line's rate did not cross its narrow link.
_OTHER_LINK_RATIO = 1.25
_ASYMMETRY_RATIO = 2.2  # down over up: more than the two directions of Wi-Fi differ by
_RADIO_CYCLE_NS = 5e5  # bursts further apart are a radio's; interrupt coalescing is quicker
_MOST_DEVICES = 32  # more hosts beside the tap are subscribers, not one home


# One direction. It begins with the fields of an `agreement.Answer`.
LINE = np.dtype(
    [
        *agreement.Answer.__annotations__.items(),
        *transfers.TRANSFERS,
        ("host_high", "u8"),
        ("host_low", "u8"),
        ("burst_bytes", "f8"),  # of a shaper at its rate
        ("has_local_peers", "?"),  # on the host's own network; left out, as it has remote ones
        ("place", "u1"),
    ]
)
Lines = NDArray[np.void]
_ANSWER = list(agreement.Answer._fields)


def find(entries: Entries, counts_of: Callable[[NDArray[np.int64]], NDArray[np.void]]) -> Lines:
    """Return the downlink and then the uplink of each host in the result of `ledger.by_line`.

    `counts_of` is `LineCounts.of`, which gives the histograms of the lines' pairs.
    """
    host = entries["line"] >> 1
    lines = np.zeros(2 * (int(host.max(initial=-1)) + 1), LINE)
    is_local = ~entries["is_routed"] & (np.bincount(host, entries["is_routed"]) > 0)[host]
    flows, local = entries.compress(~is_local), entries.compress(is_local)
    for name in ("host_high", "host_low"):
        lines[name][2 * host] = lines[name][2 * host + 1] = entries[name]
    lines["has_local_peers"][local["line"]], lines["burst_bytes"] = True, np.nan
    transfers.mark(flows, len(lines))
    transfers.describe(flows, lines)
    _answer_as_one_peer(lines)

    own_flows, own_local = (_splitter(part, len(lines)) for part in (flows, local))
    for number in np.unique(flows["line"][moving.varying_flows(flows)]).tolist():
        if answer := moving.estimate_line(own_flows(number)):
            lines[_ANSWER][number] = answer
            lines["place"][number] = MOVES if answer.confidence >= MEDIUM else UNPLACED
            lines["best_path_bps"][number] = moving.best_path_bps(own_flows(number))
    several = np.flatnonzero((lines["peers"] > 1) & ~lines["varies"])
    for number, rates in zip(several.tolist(), _rates(flows, several, counts_of), strict=True):
        down = agreement.Answer(*lines[_ANSWER][number & ~1].item())
        other = (own_flows(number - 1), down) if number & 1 else None
        if answer := agreement.estimate_line(own_flows(number), rates, other):
            lines[_ANSWER][number] = answer
            estimates = own_flows(number)["estimate"]
            estimates = estimates[
                np.abs(estimates["capacity_bps"] / answer.capacity_bps - 1) < _SAME_LINK_SHARE
            ]
            if len(shaped := estimates[estimates["notes"] & notes.SHAPED != 0]):
                lines["burst_bytes"][number] = np.median(shaped["burst_bytes"])
            lines["place"][number] = _locate_narrow_link(
                answer, estimates, own_local(number), down if other else None
            )
    _compare_neighbours(lines, np.unique(flows["line"][flows["is_beside"]]))
    return lines


def _splitter(entries: Entries, count: int) -> Callable[[int], Entries]:
    """Return a function that gives one line's entries. They must be sorted by line."""
    starts = np.searchsorted(entries["line"], np.arange(count + 1))
    return lambda number: entries[starts[number] : starts[number + 1]]


def _answer_as_one_peer(lines: Lines) -> None:
    """Give every line the answer that needs no agreement: a lower bound, or the reason for none."""
    is_bound = lines["lone_floor_bps"] > 0
    lines[_ANSWER] = agreement.Answer(agreement.NO_DATA)
    lines["reason"][lines["flows"] > 0] = agreement.TOO_LITTLE
    lines["reason"][is_bound], lines["high_bps"][is_bound] = agreement.ONE_PEER, math.inf
    lines["low_bps"] = lines["lone_floor_bps"]


def _rates(
    flows: Entries,
    chosen: NDArray[np.intp],
    counts_of: Callable[[NDArray[np.int64]], NDArray[np.void]],
) -> list[Rates]:
    """Return the histograms of the chosen lines.

    They are of ACKs where most of a line's pairs were seen from the sender, and else of data.
    """
    estimates = flows["estimate"]
    ack_majority = np.bincount(
        flows["line"], np.where(estimates["vantage"] == SENDER, 1, -1) * estimates["pairs"]
    )
    hosts = flows["host"][np.searchsorted(flows["line"], chosen)]
    numbers = line_numbers(hosts, chosen & 1 == 1, ack_majority[chosen] > 0)
    counts = counts_of(numbers)
    starts, stops = (np.searchsorted(counts["line"], numbers, side) for side in ("left", "right"))
    return [Rates(counts[start:stop]) for start, stop in zip(starts, stops, strict=True)]


def _locate_narrow_link(
    answer: agreement.Answer,
    estimates: NDArray[np.void],
    local: Entries,
    down: agreement.Answer | None,
) -> int:
    """Return the evidence for where the narrow link lies, or `UNPLACED`.

    `estimates` are those of the flows at the line's rate, and `local` the flows with peers on
    the host's own network. For the uplink, `down` is the downlink's answer.
    """
    if answer.confidence < MEDIUM:
        return UNPLACED
    nearby = local["estimate"]
    ratios = nearby["capacity_bps"][nearby["confidence"] >= MEDIUM] / answer.capacity_bps
    if (ratios > _OTHER_LINK_RATIO).any():
        return FAST_LOCALLY
    if (np.abs(ratios - 1) < _SAME_LINK_SHARE).any():
        return SLOW_LOCALLY
    # Wi-Fi is about as fast one way as the other, so it is not what holds the slower way back.
    if down and down.low_bps > _ASYMMETRY_RATIO * answer.capacity_bps:
        return ASYMMETRIC
    in_bursts = (estimates["facts"] & facts.IN_BURSTS != 0) & (
        estimates["cycle_ns"] > _RADIO_CYCLE_NS
    )
    is_radio = (
        2 * estimates["pairs"][in_bursts].sum() > estimates["pairs"].sum()
        and not answer.has_sharp_peak
    )
    is_radio &= not (estimates["notes"] & notes.SHAPED).any()
    return LIKE_A_RADIO if is_radio and not (down and math.isnan(down.capacity_bps)) else UNPLACED


def _compare_neighbours(lines: Lines, at_home: NDArray[np.integer]) -> None:
    """Locate narrow links by comparing the devices of one private network, in place.

    They share the access line and nothing else. So a device that is slower than another is
    limited by its own Wi-Fi or cable, and two with the same rate by the line.
    """
    if len(np.unique(at_home >> 1)) > _MOST_DEVICES:
        return
    high, low = lines["host_high"][at_home], lines["host_low"][at_home]
    homes = np.where(is_private(high, low), site_numbers(high, low), 0)
    for number, home in zip(at_home.tolist(), homes.tolist(), strict=True):
        line = lines[number]
        others = lines[at_home[(homes == home) & (at_home & 1 == number & 1) & (at_home != number)]]
        if line["confidence"] < MEDIUM or line["varies"] or not home:
            continue
        is_same = np.abs(others["capacity_bps"] / line["capacity_bps"] - 1) < _SAME_LINK_SHARE / 2
        if (others["low_bps"] > _OTHER_LINK_RATIO * line["capacity_bps"]).any():
            line["place"] = SLOWER_THAN_A_NEIGHBOUR
        elif line["place"] == UNPLACED and is_same.any():
            line["place"] = SAME_AS_A_NEIGHBOUR
