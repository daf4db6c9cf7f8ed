"""Probe pairs over FIFO links that each carry Pareto on/off traffic, a whole link at a time.

The traffic is that of ns3_fifo.cc. This is some hundred times as fast, which the tens of thousands
of pairs that a very busy path needs call for.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SHAPE = 1.9
_PERIOD_GAPS = 8  # an on or off period's mean length, in the source's packet gaps
_SOURCES = np.repeat([40, 550, 1500], 4)  # their packets' bytes
_PACKET_SHARES = np.repeat([0.5, 0.25, 0.25], 4) / 4
_WARM_UP_S = 5.0


def _source(rng: np.random.Generator, per_second: float, seconds: float) -> Floats:
    """On half of the time, at twice the mean rate."""
    gap_s = 1 / (2 * per_second * rng.uniform(0.9, 1.1))
    cycles = int(0.7 * seconds / gap_s / _PERIOD_GAPS) + 50
    on, off = (rng.pareto(_SHAPE, (2, cycles)) + 1) * _PERIOD_GAPS * (_SHAPE - 1) / _SHAPE
    counts = np.diff(np.cumsum(on).astype(int), prepend=0)
    times_s = (np.arange(counts.sum()) + np.repeat(np.cumsum(off), counts)) * gap_s
    return times_s[times_s < seconds]


def arrivals_s(
    rng: np.random.Generator,
    links: Iterable[tuple[float, int]],
    load: float,
    sent_s: Floats,
    sizes: Floats,
) -> Floats:
    """When each probe leaves the last link. A link is its bits a second and its framing's bytes."""
    times_s = sent_s - sent_s[0] + _WARM_UP_S
    for bps, framing_bytes in links:
        per_second = load * bps / 8 / (_SOURCES @ _PACKET_SHARES + framing_bytes)
        cross = [_source(rng, per_second * part, times_s[-1]) for part in _PACKET_SHARES if load]
        all_s = np.concatenate([times_s, *cross])
        cross_sizes = np.repeat(_SOURCES[: len(cross)], [len(one) for one in cross])
        order = np.argsort(all_s, kind="stable")
        sizes_in_order = np.append(sizes, cross_sizes)[order] + framing_bytes
        work_s, own_s = 8 * np.cumsum(sizes_in_order) / bps, 8 * sizes_in_order / bps
        done_s = np.maximum.accumulate(all_s[order] - work_s + own_s) + work_s
        times_s = done_s[order < len(times_s)]
    return times_s + sent_s[0] - _WARM_UP_S
