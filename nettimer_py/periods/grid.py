"""Sum slices over equal intervals of time, such as the seconds of a timeline."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.periods.slices import SLICE_SUMS, Slices
from nettimer_py.periods.states import add_up
from nettimer_py.periods.tallies import SLICE_NS
from nettimer_py.runtime.groups import Groups

Times = NDArray[np.int64]


def pieces_on_grid(
    slices: Slices, first_ns: Times | int, interval_ns: int
) -> tuple[Slices, Groups]:
    """Cut the slices where they cross a multiple of the interval, and group them by interval.

    `first_ns` is where the grid begins, for each slice or for all. A slice's sums are shared among
    its pieces by their lengths.
    """
    origin_ns = np.broadcast_to(first_ns, len(slices))
    first = (slices["start_ns"] - origin_ns) // interval_ns
    counts = np.maximum((slices["end_ns"] - 1 - origin_ns) // interval_ns - first, 0) + 1
    pieces, of = slices.repeat(counts), np.repeat(np.arange(len(slices)), counts)
    number = first[of] + np.arange(len(of)) - (np.cumsum(counts) - counts)[of]
    if len(pieces) > len(slices):
        whole_ns = np.maximum(pieces["end_ns"] - pieces["start_ns"], 1)
        edge_ns = origin_ns[of] + number * interval_ns
        pieces["start_ns"] = np.maximum(pieces["start_ns"], edge_ns)
        pieces["end_ns"] = np.minimum(pieces["end_ns"], edge_ns + interval_ns)
        share = np.where(counts[of] > 1, (pieces["end_ns"] - pieces["start_ns"]) / whole_ns, 1)
        for name in SLICE_SUMS.names or ():
            pieces["sums"][name] *= share
    is_new = (np.diff(number, prepend=0) != 0) | (np.diff(pieces["row"], prepend=0) != 0)
    return pieces, Groups(np.cumsum(is_new))


def merged(pieces: Slices, intervals: Groups) -> Slices:
    """One slice for each group: the sums added up, and the capacity's mean over time."""
    whole = pieces.take(intervals.starts)
    whole["end_ns"], whole["sums"] = (
        intervals.max(pieces["end_ns"]),
        add_up(pieces["sums"], intervals),
    )
    known_ns = (pieces["end_ns"] - pieces["start_ns"] + 1) * ~np.isnan(pieces["capacity_bps"])
    total = intervals.sum(np.nan_to_num(pieces["capacity_bps"]) * known_ns.astype(float))
    known_ns = intervals.sum(known_ns)
    whole["capacity_bps"] = total / np.where(known_ns > 0, known_ns, np.nan)
    return whole


def on_grid(slices: Slices, first_ns: Times | int, interval_ns: int) -> Slices:
    """One slice for each interval that has any."""
    return merged(*pieces_on_grid(slices, first_ns, interval_ns))


def by_cell(slices: Slices, first_ns: Times, owner: NDArray[np.intp]) -> tuple[Slices, Groups]:
    """Join the slices that begin in one cell of their flow's own grid, as those of two blocks may.
    `owner` numbers each slice's flow, and the groups are of each flow's joined slices."""
    cell = (slices["start_ns"] - first_ns) // SLICE_NS
    cells = Groups(np.cumsum(np.diff(cell, prepend=0) != 0) + owner)
    return merged(slices, cells), Groups(owner[cells.starts])
