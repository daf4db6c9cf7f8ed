"""Hold the lower bounds of flows that are still open to what they have proved so far.

A window of pairs may lie wholly within a burst: a shaper's, or that of ACKs or data that were held
up. Only the rest of the flow would show it.
"""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.estimate import MEDIUM, Estimates, has_note
from nettimer_py.flows.samples import Rows

_BURST_NS = 1_000_000_000  # a bucket or a queue seldom holds more than this long at the link's rate


def hold_to_proof(windows: Estimates, rows: Rows, flows: Estimates) -> None:
    """Change each row's window in place. `flows` are some rows' last seconds.

    A trusted number keeps its interval once its flow has outlasted an opening burst, unless the
    flow has met a bucket. So does a rate that was measured in busy time.
    """
    lasted_ns = rows["end_ns"] - rows["start_ns"]
    carried_bits = rows["throughput_bps"] * lasted_ns / 1e9
    seen_bits = np.where(rows["payload_bytes"] > 0, 8.0 * rows["payload_bytes"], np.nan)
    proven_bps = 1e9 * np.fmin(carried_bits, seen_bits) / (lasted_ns + _BURST_NS)
    is_shared = (windows["facts"] & facts.SHARED != 0) & (windows["throughput_bps"] > 0)
    proven_bps[is_shared] *= np.fmax(
        windows["total_bps"][is_shared] / windows["throughput_bps"][is_shared], 1
    )
    is_sure = (windows["confidence"] >= MEDIUM) & np.isfinite(windows["high_bps"])
    behind_buckets = flows["row"][has_note(flows, notes.SHAPED | notes.POLICED)]
    is_sure &= has_note(windows, notes.SHAPED) | ~np.isin(rows["row"], behind_buckets)
    is_kept = (is_sure | has_note(windows, notes.BUSY_TIME)) & (lasted_ns > _BURST_NS)
    for name, is_held in (("low_bps", ~is_kept), ("sustained_bps", True)):
        is_above = is_held & (windows[name] > proven_bps)
        windows[name][is_above] = proven_bps[is_above]


def for_lines(windows: Estimates, rows: Rows) -> tuple[Rows, Estimates]:
    """The flows that have outlasted an opening burst. Each proves of its line only what it has
    sustained, however sure its window is."""
    is_settled = rows["end_ns"] - rows["start_ns"] > _BURST_NS
    settled = windows.compress(is_settled)
    settled["low_bps"] = np.minimum(settled["low_bps"], settled["sustained_bps"])
    return rows.compress(is_settled), settled
