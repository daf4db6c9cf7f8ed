"""What each line's transfers did, for all lines at once."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.buckets.policers import OUTRUN
from nettimer_py.capacity.estimate import HIGH, MEDIUM, Estimates, best_places
from nettimer_py.diagnosis.lines.ledger import Entries
from nettimer_py.flows.lookup import pair_numbers

DOUBTFUL = notes.MISPLACED | notes.NOT_DELIVERED
FILLED = 0.5  # of a rate, kept up by a transfer
_BUCKET_BYTES = 150_000  # a shorter flow may have passed on a shaper's burst

TRANSFERS = [
    *((name, "i8") for name in ("peers", "flows", "payload_bytes")),
    ("delivered_bps", "f8"),  # by the long flow that got most, with those that shared its link
    ("cause", "u1"),  # of that flow
    ("loss_share", "f8"),
    ("queue_ns", "f8"),
    ("policed_bps", "f8"),
    ("best_path_bps", "f8"),
    ("lone_floor_bps", "f8"),  # what the flows prove, if they are all of one peer
]


def greatest(
    values: NDArray[np.generic], lines: NDArray[np.integer], count: int
) -> NDArray[np.float64]:
    """For each line; NaN if it has none."""
    found = np.full(count, np.nan)
    np.fmax.at(found, lines, values.astype(float))
    return found


def mark(flows: Entries, count: int) -> None:
    """A long flow is too long to have passed on a shaper's burst alone, or else as long as any on
    its line. Among many short flows, one will have passed so: they prove only what they carried."""
    told, lines = flows["estimate"], flows["line"]
    sizes = _sizes(flows)
    counts, shaped = told["notes"] & DOUBTFUL == 0, told["notes"] & notes.SHAPED != 0
    least_bytes = np.fmax(
        np.minimum(_BUCKET_BYTES, greatest(sizes * counts, lines, count) / 2),
        4 * greatest(np.where(shaped & counts, told["burst_bytes"], 0), lines, count),
    )
    flows["is_long"] = counts & (shaped | (sizes >= least_bytes[lines]))
    is_trusted = (told["confidence"] == HIGH) & (sizes >= _BUCKET_BYTES) & _was_filled(told)
    flows["floor_bps"] = _floors_bps(flows, is_trusted)


def _sizes(flows: Entries) -> NDArray[np.float64]:
    return np.fmax(flows["payload_bytes"], flows["estimate"]["carried_bytes"])


def _was_filled(told: Estimates) -> NDArray[np.bool_]:
    """A flow that stays under a shaper's rate sees only the faster link behind it."""
    return told["sustained_bps"] > FILLED * told["capacity_bps"]


def _floors_bps(flows: Entries, is_trusted: NDArray[np.bool_]) -> NDArray[np.float64]:
    told = flows["estimate"]
    floors_bps = np.where(
        is_trusted | np.isnan(told["low_bps"]), told["low_bps"], told["sustained_bps"]
    )
    return np.where(flows["is_long"] & (floors_bps > 0), floors_bps, np.nan)


def describe(flows: Entries, found: NDArray[np.void]) -> None:
    """Fill in each line's TRANSFERS."""
    told, lines, count = flows["estimate"], flows["line"], len(found)
    paths = np.unique(pair_numbers(flows["peer"], lines.astype(np.int64)), return_index=True)[1]
    found["peers"], found["flows"] = (
        np.bincount(of, minlength=count) for of in (lines[paths], lines)
    )
    found["payload_bytes"] = np.bincount(lines, flows["payload_bytes"], count)
    is_trusted = told["confidence"] >= MEDIUM
    found["best_path_bps"] = greatest(told["capacity_bps"][is_trusted], lines[is_trusted], count)
    is_trusted &= _was_filled(told) | (_sizes(flows) >= _BUCKET_BYTES)
    found["lone_floor_bps"] = greatest(_floors_bps(flows, is_trusted), lines, count)

    rates_bps = np.where(told["facts"] & facts.SHARED, told["total_bps"], np.nan)
    rates_bps = np.fmax(np.minimum(rates_bps, told["sustained_bps"]), told["throughput_bps"])
    long = np.flatnonzero(flows["is_long"] & (rates_bps > 0))
    best = long[best_places(lines[long], -long, rates_bps[long])]
    found["delivered_bps"] = found["loss_share"] = found["queue_ns"] = np.nan
    found["delivered_bps"][lines[best]] = rates_bps[best]
    for name in ("cause", "loss_share", "queue_ns"):
        found[name][lines[best]] = told[name][best]
    # If a transfer got clearly more than a policer's rate, that is one peer's own.
    policed_bps = greatest(told["policed_bps"], lines, count)
    found["policed_bps"] = np.where(
        found["delivered_bps"] < OUTRUN * policed_bps, policed_bps, np.nan
    )
