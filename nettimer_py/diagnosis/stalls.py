"""A connection's time by what it went to, and the black hole as a cause."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import Estimates
from nettimer_py.diagnosis import causes
from nettimer_py.flows.samples import Rows
from nettimer_py.periods.slices import Slices

# A black hole's retransmissions and silence pass for these. It replaces them if it took a quarter
# of the time in transfer and stalls, and any other cause if it took half.
_IMITATED_CAUSES = causes.UNKNOWN, causes.LOSS, causes.BY_SENDER, causes.SLOW_START
_IMITATING_SHARE, _LEADING_SHARE = 0.25, 0.5


def transfer_ns(rows: Rows) -> NDArray[np.int64]:
    """The part of each connection's time that went to no set-up, wait or stall."""
    names = "setup_ns", "server_wait_ns", "client_idle_ns", "stalls_ns"
    rest_ns: NDArray[np.int64] = rows["connection_ns"] - sum(rows[name] for name in names)
    return rest_ns


def blame_black_holes(estimates: Estimates, rows: Rows, lost_ns: NDArray[np.int64]) -> None:
    """Name the cause of the rows that lost much time to one."""
    shares = np.where(
        np.isin(estimates["cause"], _IMITATED_CAUSES), _IMITATING_SHARE, _LEADING_SHARE
    )
    is_held = (lost_ns > 0) & (lost_ns > shares * (transfer_ns(rows) + rows["stalls_ns"]))
    estimates["cause"][is_held] = causes.BY_BLACK_HOLE


def mark_black_holes(slices: Slices, rows: Rows) -> None:
    """Name the cause of the slices that began within one."""
    if rows["black_hole_ns"].any():
        owners = np.searchsorted(rows["row"], slices["row"])
        end_ns, lasted_ns = rows["black_hole_end_ns"][owners], rows["black_hole_ns"][owners]
        is_within = (slices["end_ns"] > end_ns - lasted_ns) & (slices["start_ns"] < end_ns)
        slices["cause"][is_within & (lasted_ns > 0)] = causes.BY_BLACK_HOLE
