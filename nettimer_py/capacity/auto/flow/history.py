"""The rate of a flow's link over time, by the bytes that it sent while it was busy.

While a queue stands, packets leave at the link's rate, whatever that is at the moment. Bytes over
busy time then measure the link with no packet pair. Where no delays show when the link was busy,
the flow's throughput stands in. Nothing here decides whether that rate is the capacity.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import DIFFERENT_RATE
from nettimer_py.capture.packets import Record
from nettimer_py.periods.slices import Slices
from nettimer_py.periods.tallies import SLICE_NS
from nettimer_py.runtime.groups import Groups
from nettimer_py.runtime.kernels import helper, kernel

RATE_HISTORY = np.dtype(
    [
        ("mean_bps", "f8"),  # over time; weighing by busy time would favour the slow moments
        ("slowest_bps", "f8"),  # of the slices that have a rate
        ("fastest_bps", "f8"),
        ("first_bps", "f8"),
        ("rated", "f8"),  # how many slices have one
        ("spread", "f8"),  # the standard deviation of their rates' logarithms
        ("wobble", "f8"),  # the mean step in that logarithm from one slice to the next
        ("level_share", "f8"),  # of the slices that have the rate of the one before
        # A level is a rate that lasted for some slices, or with which the flow ended.
        ("levels", "f8"),
        ("last_bps", "f8"),
        ("last_slices", "f8"),
        ("earlier_bps", "f8"),  # the level before the last
        ("change_ns", "i8"),  # from that to the last
        # Shares of the slices: at the pairs' rate, and at a whole fraction of it or of the fastest
        # slice's, as a fair queue gives when rivals come and go.
        ("at_pairs", "f8"),
        ("at_pairs_fraction", "f8"),
        ("at_fastest_fraction", "f8"),
    ]
)

MEASURED_SHARE = 0.4  # a slice or a second has a rate if the link was busy for so much of it
_SHORTEST_RATED_NS = 4e7
_LEVEL_STEP = 0.05  # slices this near each other are on one level
_LONGEST_STEP = 1.0  # in the logarithm: an outage counts as no more than this
_FRACTION_ERROR, _MOST_FAIR_SHARES = 0.025, 8
_PRIOR_NS = 2e7  # of busy time at the usual rate, so that a moment of busy time decides nothing
_FULL_SHARE = 0.6  # of a slice: with less busy time, the flow's throughput may show more


def trace(
    slices: Slices, flows: Groups, by_busy_time: NDArray[np.bool_], pairs_bps: NDArray[np.float64]
) -> NDArray[np.void]:
    """A RATE_HISTORY for each group, which has at most one slice for each cell of the grid."""
    histories, rates_bps = np.zeros(len(flows.sizes), RATE_HISTORY), np.empty(len(slices))
    _trace(slices, flows.stops, by_busy_time, pairs_bps, rates_bps, histories)
    sums, lengths_ns = slices["sums"], slices["end_ns"] - slices["start_ns"] + 1
    usual = flows.sum(sums["busy_bytes"]) / np.maximum(flows.sum(sums["busy_ns"]), 1)
    rates_bps = smoothed_bps(slices, usual[flows.owner])
    histories["mean_bps"] = flows.sum(rates_bps * lengths_ns) / flows.sum(lengths_ns)
    return histories


def smoothed_bps(slices: Slices, usual_bytes_per_ns: NDArray[np.floating]) -> NDArray[np.float64]:
    """The link's rate in each slice, leaning on the usual rate where it was seldom busy."""
    sums, lengths_ns = slices["sums"], np.maximum(slices["end_ns"] - slices["start_ns"], SLICE_NS)
    busy_share = sums["busy_ns"] / lengths_ns
    prior_ns = _PRIOR_NS * np.clip(1 - busy_share, 0, 1) + 1
    rate = (sums["busy_bytes"] + prior_ns * usual_bytes_per_ns) / (sums["busy_ns"] + prior_ns)
    delivered = np.where(busy_share < _FULL_SHARE, sums["own_bytes"] / lengths_ns, 0)
    return np.multiply(8e9, np.maximum(rate, delivered))


@kernel
def _trace(
    all_slices: Slices,
    stops: NDArray[np.intp],
    by_busy_time: NDArray[np.bool_],
    pairs_bps: NDArray[np.float64],
    rates_bps: NDArray[np.float64],
    histories: NDArray[np.void],
) -> None:
    for number in range(len(stops)):
        slices, history = (
            all_slices[stops[number - 1] if number else 0 : stops[number]],
            histories[number],
        )
        for place in range(len(slices)):
            rates_bps[place] = _rate_bps(slices[place], by_busy_time[number])
        _measure_spread(rates_bps[: len(slices)], history)
        _find_levels(slices, rates_bps, history)
        _count_fractions(rates_bps[: len(slices)], pairs_bps[number], history)


@helper
def _rate_bps(one: Record, by_busy_time: bool) -> float:
    """NaN if the slice has too little to go by."""
    length_ns = one.end_ns - one.start_ns
    if not by_busy_time:
        return 8e9 * one.sums.own_bytes / length_ns if 2 * length_ns > SLICE_NS else np.nan
    is_measured = one.sums.busy_ns > max(MEASURED_SHARE * length_ns, _SHORTEST_RATED_NS)
    return 8e9 * one.sums.busy_bytes / one.sums.busy_ns if is_measured else np.nan


@helper
def _measure_spread(rates_bps: NDArray[np.float64], history: Record) -> None:
    history.slowest_bps = history.fastest_bps = history.first_bps = before_bps = np.nan
    total_bps = 0.0
    for rate_bps in rates_bps:
        if not rate_bps >= 0:
            continue
        if history.rated:
            step = _distance(rate_bps, before_bps)
            history.wobble += step
            history.level_share += step < _LEVEL_STEP
        else:
            history.slowest_bps = history.fastest_bps = history.first_bps = rate_bps
        history.slowest_bps = min(history.slowest_bps, rate_bps)
        history.fastest_bps = max(history.fastest_bps, rate_bps)
        history.rated, total_bps, before_bps = history.rated + 1, total_bps + rate_bps, rate_bps
    for rate_bps in rates_bps:
        if rate_bps >= 0:
            history.spread += _distance(rate_bps, total_bps / history.rated) ** 2 / history.rated
    history.spread = np.sqrt(history.spread)
    history.wobble /= max(history.rated - 1, 1.0)
    history.level_share /= max(history.rated - 1, 1.0)


@helper
def _distance(one_bps: float, other_bps: float) -> float:
    return min(abs(np.log((one_bps + 1) / (other_bps + 1))), _LONGEST_STEP)


@helper
def _find_levels(slices: Slices, rates_bps: NDArray[np.float64], history: Record) -> None:
    """A run of two slices or more at one rate begins a new level, if that rate plainly differs."""
    history.last_bps = history.earlier_bps = np.nan
    run, run_bps, began_ns, ended_ns = 0, np.nan, 0, 0
    for place in range(len(slices) + 1):
        is_end = place == len(slices)
        if not is_end and not rates_bps[place] >= 0:
            continue
        if not is_end and run and _distance(rates_bps[place], run_bps) < _LEVEL_STEP:
            run, run_bps = run + 1, run_bps + (rates_bps[place] - run_bps) / (run + 1)
            continue
        if run > 1 or (run and is_end):
            if not history.levels or _distance(run_bps, history.last_bps) > np.log(DIFFERENT_RATE):
                history.levels += 1
                history.earlier_bps, history.last_slices = history.last_bps, 0
                history.last_bps, history.change_ns = run_bps, ended_ns + (began_ns - ended_ns) // 2
            history.last_slices += run
            history.last_bps += (run_bps - history.last_bps) * run / history.last_slices
            ended_ns = slices[place - 1].end_ns
        if not is_end:
            run, run_bps, began_ns = 1, rates_bps[place], slices[place].start_ns


@helper
def _count_fractions(rates_bps: NDArray[np.float64], pairs_bps: float, history: Record) -> None:
    for rate_bps in rates_bps:
        if rate_bps > 0:
            history.at_pairs += (abs(rate_bps / pairs_bps - 1) < _LEVEL_STEP) / history.rated
            history.at_pairs_fraction += _is_fraction(pairs_bps / rate_bps) / history.rated
            history.at_fastest_fraction += (
                _is_fraction(history.fastest_bps / rate_bps) / history.rated
            )


@helper
def _is_fraction(shares: float) -> bool:
    whole = np.rint(shares)
    return 2 <= whole <= _MOST_FAIR_SHARES and abs(shares / whole - 1) < _FRACTION_ERROR
