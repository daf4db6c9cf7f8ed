"""Flows as a table for people: the lines that were found, then the flows that matter."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.estimators.estimate import MEDIUM
from nettimer_py.report import causes, line_table
from nettimer_py.report.cells import (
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

_MOST_FLOWS, _EXPLAINED_FLOWS, _REASONS_SHOWN = 12, 3, 3
_LEAST_SHARE, _LEAST_SURE_SHARE = 0.01, 0.001  # of the largest flow's data
_LEAST_BOUND_BPS = 5000


def flows(result: Result, width: int, every: bool = False) -> list[str]:
    if not len(result):
        return [_no_flows(result.capture)]
    columns: dict[str, Any] = result.columns
    told = ~np.isnan(columns["low_bps"])
    shown = np.arange(len(result)) if every else np.flatnonzero(matter(columns))
    shown = shown[np.argsort(-columns["payload_bytes"][shown], kind="stable")]
    shown = shown if every else shown[:_MOST_FLOWS]
    leading = line_table.worth_leading(rows_of(result.lines)) if result.lines else []
    parts = [
        line_table.line_lines(leading, width),
        flow_lines(rows_of(columns, shown), width, every),
    ]
    counts = []
    if not every and (lesser := int(told.sum()) - len(shown)):
        counts.append(f"Not listed: {_counted(lesser, 'flow')} with little data or a tiny bound.")
    if not every and not told.all():
        counts.append(_untold(columns["notes"][~told].tolist(), bool(told.any())))
    parts.append([*counts[:-1], f"{counts[-1]} --all lists every flow."] if counts else [])
    return [line for part in parts if part for line in ("", *part)][1:]


def matter(columns: dict[str, Any]) -> NDArray[np.bool_]:
    """Not chatter beside a transfer, nor a broadcast, nor a bound of a few bits a second."""
    sizes, is_trusted = columns["payload_bytes"], columns["confidence"].codes >= MEDIUM
    says_much = ~np.isnan(columns["capacity_bps"]) | (columns["low_bps"] >= _LEAST_BOUND_BPS)
    to_many = np.array(["broadcast" in flags for flags in columns["flags"].texts], bool)
    says_much &= ~to_many[columns["flags"].codes]
    least_bytes = np.where(is_trusted, _LEAST_SURE_SHARE, _LEAST_SHARE) * sizes[says_much].max(
        initial=0
    )
    return says_much & ((sizes >= least_bytes) | (is_trusted & (sizes == 0)))


def flow_lines(rows: list[Row], width: int, every: bool = False) -> list[str]:
    """A cause is explained for the largest flows, and for the first that has it."""
    cells = [
        {
            "flow": flow_name(row),
            **capacity_cells(row),
            "confidence": row["confidence"],
            "limited by": cause(row),
            "vantage": row["vantage"],
            "throughput": wording.rate(row["throughput_bps"]),
            "data": wording.size(row["payload_bytes"]),
            "samples": str(row["samples"]),
            **({"community id": row["community_id"]} if "community_id" in row else {}),
        }
        for row in rows
    ]
    lines = align(cells, width, spare=("samples", "data", "vantage", "throughput"))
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


def _untold(notes: list[str], any_shown: bool) -> str:
    reasons = Counter(note.split(";")[0].split(":")[0] if any_shown else note for note in notes)
    listed = ", ".join(f"{n} {why}" for why, n in reasons.most_common(_REASONS_SHOWN))
    more = ", ..." if len(reasons) > _REASONS_SHOWN else ""
    count = _counted(len(notes), "more flow" if any_shown else "flow")
    return f"No estimate for {count} ({listed}{more})."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
