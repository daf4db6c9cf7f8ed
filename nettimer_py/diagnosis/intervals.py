"""A flow interval by interval: the capacity, the throughput, the delay and the cause in each."""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.remarks import note_losses
from nettimer_py.capacity.estimate import NONE, Estimates, has_note
from nettimer_py.diagnosis import causes
from nettimer_py.errors import OptionError
from nettimer_py.flows.samples import Rows
from nettimer_py.periods.grid import merged, pieces_on_grid
from nettimer_py.periods.slices import Slices

_MOST_TIMELINE_ROWS = 10_000_000
_INTERVAL_MARGIN = 0.15  # of one interval's rate, on a link that moves
_OF_THE_WHOLE_FLOW = np.uint64(notes.CHANGED | notes.VARYING | notes.UNANSWERED)


def by_interval(estimates: Estimates, slices: Slices, rows: Rows, interval_ns: int) -> Estimates:
    """An estimate for each flow and interval in which it was not idle throughout.

    The slices must have been cut for this interval, and aggregated with the rows' `estimates`.
    Intervals are counted from each flow's first packet, and `end_ns` is an interval's end.
    """
    if (slices["end_ns"] - slices["start_ns"]).sum(dtype=float) / interval_ns > _MOST_TIMELINE_ROWS:
        raise OptionError(
            f"that interval would give over {_MOST_TIMELINE_ROWS:,} rows: use a longer one"
        )
    first_ns = rows["start_ns"][np.searchsorted(rows["row"], slices["row"])]
    pieces, intervals = pieces_on_grid(slices, first_ns, interval_ns)
    whole = merged(pieces, intervals)
    flow = np.searchsorted(rows["row"], whole["row"])
    found, sums, first_ns = estimates.take(flow), whole["sums"], rows["start_ns"][flow]
    found["start_ns"] = whole["start_ns"] - (whole["start_ns"] - first_ns) % interval_ns
    found["end_ns"] = found["start_ns"] + interval_ns
    # A flow's last interval lasts only to its last packet.
    last_ns = np.maximum(rows["end_ns"][flow], whole["end_ns"])
    lasted_ns = np.minimum(found["end_ns"], last_ns) - found["start_ns"]
    found["throughput_bps"] = 8e9 * sums["own_bytes"] / np.where(lasted_ns > 0, lasted_ns, np.nan)
    found["pairs"] = np.rint(sums["pairs"])
    loss_share = sums["lost"] / np.maximum(sums["packets"], 1)
    found["loss_share"] = np.where(np.isnan(found["loss_share"]), np.nan, loss_share)
    note_losses(found, sums["lost"])
    causes.summarise(found, pieces, intervals, causes.time_by_cause(pieces, intervals))

    has_moved = has_note(found, notes.CHANGED | notes.VARYING)
    has_moved |= found["facts"] & facts.BY_BUSY_TIME != 0
    capacity_bps = whole["capacity_bps"][has_moved].astype(float)
    found["capacity_bps"][has_moved] = capacity_bps
    found["low_bps"][has_moved] = capacity_bps * (1 - _INTERVAL_MARGIN)
    found["high_bps"][has_moved] = capacity_bps * (1 + _INTERVAL_MARGIN)
    found["confidence"][np.isnan(found["capacity_bps"])] = NONE
    found["notes"] &= ~_OF_THE_WHOLE_FLOW
    found["notes"][has_moved] |= notes.BUSY_TIME
    found["slowest_bps"] = found["fastest_bps"] = np.nan
    return found
