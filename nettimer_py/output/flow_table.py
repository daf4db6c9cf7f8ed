"""The text table of `analyze`: the access lines that were found, then the main flows."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import LOW, MEDIUM
from nettimer_py.output import causes, line_table
from nettimer_py.output.cells import (
    Row,
    align,
    capacity_cells,
    cause,
    flow_name,
    rows_of,
    with_notes,
)
from nettimer_py.results import wording
from nettimer_py.results.columns import Result

_TABLE_FLOWS, _EXPLAINED_FLOWS, _REASONS_SHOWN = 12, 3, 3
# To be listed, a flow needs this share of the largest flow's data; less with a trusted estimate.
_LISTED_SHARE, _LISTED_SHARE_IF_TRUSTED = 0.01, 0.001
_LEAST_BOUND_BPS = 5000  # any link is faster, so a lower bound under this says nothing


def flows(result: Result, width: int, every: bool = False) -> list[str]:
    if not len(result):
        return [_no_flows(result.capture)]
    pages: Callable[[], Iterator[dict[str, Any]]] = result.pages
    largest_bytes = max(map(largest_estimated_bytes, pages()))
    most, shown, estimated, unestimated = None if every else _TABLE_FLOWS, [], 0, Counter[str]()
    for columns in pages():
        sizes, has_estimate = columns["payload_bytes"], ~np.isnan(columns["low_bps"])
        places = np.flatnonzero(worth_listing(columns, largest_bytes) | every)
        shown += rows_of(columns, places[np.argsort(-sizes[places], kind="stable")][:most])
        estimated += int(has_estimate.sum())
        unestimated.update(columns["notes"][~has_estimate].tolist())
    shown = sorted(shown, key=lambda row: -row["payload_bytes"])[:most]
    leading = line_table.worth_leading(rows_of(result.lines)) if result.lines else []
    parts = [line_table.line_lines(leading, width), flow_lines(shown, width, every)]
    counts = []
    if not every and (lesser := estimated - len(shown)):
        counts.append(f"Not listed: {_counted(lesser, 'flow')} with little data or a tiny bound.")
    if not every and unestimated:
        counts.append(_count_unestimated(unestimated, estimated > 0))
    parts.append([*counts[:-1], f"{counts[-1]} --all lists every flow."] if counts else [])
    return [line for part in parts if part for line in ("", *part)][1:]


def worth_listing(columns: dict[str, Any], largest_bytes: int | None = None) -> NDArray[np.bool_]:
    """Which flows have a useful estimate, and are not tiny beside the largest transfer.

    Give `largest_bytes` when the result has several pages, since that transfer may be on another.
    """
    sizes, is_trusted = columns["payload_bytes"], columns["confidence"].codes >= MEDIUM
    shares = np.where(is_trusted, _LISTED_SHARE_IF_TRUSTED, _LISTED_SHARE)
    least_bytes = shares * (largest_bytes or largest_estimated_bytes(columns))
    return _is_informative(columns) & ((sizes >= least_bytes) | (is_trusted & (sizes == 0)))


def largest_estimated_bytes(columns: dict[str, Any]) -> int:
    return int(columns["payload_bytes"][_is_informative(columns)].max(initial=0))


def _is_informative(columns: dict[str, Any]) -> NDArray[np.bool_]:
    """Which flows have a capacity or a useful lower bound, and are not broadcast or multicast."""
    rates_bps = columns["capacity_bps"], columns["low_bps"], columns["high_bps"]
    is_wild = wording.is_wild_guess(columns["confidence"].codes == LOW, *rates_bps)
    is_informative = ~np.isnan(rates_bps[0]) & ~is_wild | (columns["low_bps"] >= _LEAST_BOUND_BPS)
    is_broadcast = np.array(["broadcast" in flags for flags in columns["flags"].texts], bool)
    return np.asarray(is_informative & ~is_broadcast[columns["flags"].codes])


def flow_lines(rows: list[Row], width: int, every: bool = False) -> list[str]:
    """The table's lines. The cause is explained for the largest flows, and where it first
    occurs."""
    cells = [
        {
            "flow": flow_name(row),
            **capacity_cells(row),
            "limited by": cause(row),
            "vantage": row["vantage"],
            "throughput": wording.rate(row["throughput_bps"]),
            "data": wording.size(row["payload_bytes"]),
            "samples": str(row["samples"]),
            **({"community id": row["community_id"]} if "community_id" in row else {}),
        }
        for row in rows
    ]
    lines = align(cells, width, spare=("samples", "data", "vantage", "throughput", "interval"))
    firsts = {row["limited_by"]: number for number, row in reversed([*enumerate(rows)])}.values()
    explained = [
        causes.explain(row) if every or number < _EXPLAINED_FLOWS or number in firsts else []
        for number, row in enumerate(rows)
    ]
    return with_notes(lines, rows, width, more=explained)


def _no_flows(capture: dict[str, Any]) -> str:
    if not capture["packets"]:
        return "The capture holds no packets."
    skipped = ", ".join(f"{n} ({why.replace('_', ' ')})" for why, n in capture["skipped"].items())
    read = _counted(capture["packets"], "packet")
    return f"No TCP or UDP flow is left of {read}. Skipped: {skipped}."


def _count_unestimated(notes: Counter[str], any_shown: bool) -> str:
    """A sentence that counts the flows without an estimate, by their commonest reasons."""
    reasons = Counter[str]()
    for note, flows in notes.items():
        reasons[note.split(";")[0].split(":")[0] if any_shown else note] += flows
    listed = ", ".join(f"{n} {why}" for why, n in reasons.most_common(_REASONS_SHOWN))
    more = ", ..." if len(reasons) > _REASONS_SHOWN else ""
    count = _counted(notes.total(), "more flow" if any_shown else "flow")
    return f"No estimate for {count} ({listed}{more})."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
