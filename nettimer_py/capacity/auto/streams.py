"""A steady stream of datagrams has its sender's pace, unless delays or losses show a full link."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.limits import has_queued
from nettimer_py.flows.samples import AFTER_HOLE, SKIPS_IDS, Blocks, Samples

_NEAR_TOTAL = 1.15
_LEAST_HOLES, _HOLE_SHARE = 4, 0.01  # a host spends the odd IP ID on other traffic
_LEFT_EMPTY = 1.6  # times the usual gap


def keep_their_pace(
    batch: Blocks,
    blocks: NDArray[np.void],
    modes: NDArray[np.void],
    series: facts.Series,
    known: facts.Facts,
) -> facts.Holds:
    """Of chosen candidates, each with its own block and series."""
    is_paced = blocks["is_stream"] & (known & facts.SHARED == 0) & ~has_queued(modes, series)
    is_paced &= series["plateau_ns_per_byte"] < _NEAR_TOTAL * modes["ns_per_byte"]
    for number in np.flatnonzero(is_paced):
        samples = batch.samples[blocks["start"][number] : blocks["stop"][number]]
        is_paced[number] = not _closes_its_holes(samples)
    return is_paced


def _closes_its_holes(samples: Samples) -> bool:
    """A full link sends the next packet in a lost one's place. Otherwise that place stays empty."""
    gaps_ns = samples["link_gap_ns"][1:]
    at_holes_ns = gaps_ns[samples["flags"][1:] & (AFTER_HOLE | SKIPS_IDS) != 0]
    return len(at_holes_ns) >= max(_LEAST_HOLES, _HOLE_SHARE * len(samples)) and bool(
        np.median(at_holes_ns) < _LEFT_EMPTY * gaps_ns.mean()
    )
