"""What every table for people is built from: rows, the names of flows, and aligned cells."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from nettimer_py.results import wording
from nettimer_py.results.columns import Columns, Labels

Row = dict[str, Any]

_LEFT = {
    "hosts",
    "by hour",
    "by day",
    "flow",
    "confidence",
    "limited by",
    "vantage",
    "time (UTC)",
    "evidence",
    "",
    "history",
    "notes",
}


def rows_of(columns: Columns, chosen: Any = slice(None)) -> list[Row]:
    values = [
        list(column[chosen]) if _is_time(column) else column[chosen].tolist()  # type: ignore[arg-type]
        for column in columns.values()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def _is_time(column: Any) -> bool:
    return not isinstance(column, Labels) and column.dtype.kind == "M"


def flow_name(row: Row) -> str:
    def end(address: str, port: int | None) -> str:
        if port is None:
            return address
        return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"

    name = f"{end(row['src'], row['sport'])} > {end(row['dst'], row['dport'])}"
    return name if row["protocol"] == "tcp" else f"{name} {row['protocol']}"


def interval(row: Row) -> str:
    low, high = row["low_bps"], row["high_bps"]
    if math.isnan(low):
        return "-"
    if math.isinf(high):
        return f"at least {wording.rate(low)}"
    (number, unit), upper = wording.rate(low).split(), wording.rate(high)
    return f"{number} to {upper}" if upper.endswith(f" {unit}") else f"{number} {unit} to {upper}"


def capacity_cells(row: Row) -> dict[str, str]:
    cells = {"capacity": wording.rate(row["capacity_bps"]), "interval": interval(row)}
    if "link_capacity_bps" in row:
        cells["link rate"] = wording.rate(row["link_capacity_bps"])
    return cells


def with_notes(lines: list[str], rows: list[Row], width: int, indent: str = "  ") -> list[str]:
    """A heading and the rows' lines, each with its notes below it."""
    table = lines[:1]
    for line, row in zip(lines[1:], rows, strict=True):
        table.append(line)
        for note in row["notes"].splitlines():
            table += textwrap.wrap(note, width, initial_indent=indent, subsequent_indent=indent)
    return table


def align(
    cells: list[dict[str, str]], width: int, spare: Sequence[str] = (), shrink: str | None = None
) -> list[str]:
    """A heading and a line for each row. `spare` columns give way, in order, to fit the width;
    after them, the `shrink` column is cut."""
    if not cells:
        return []
    widths = {name: max(len(name), *(len(row[name]) for row in cells)) for name in cells[0]}
    for name in spare:
        if sum(widths.values()) + 2 * (len(widths) - 1) > width:
            widths.pop(name, None)
    if shrink:
        excess = sum(widths.values()) + 2 * (len(widths) - 1) - width
        widths[shrink] = size = max(widths[shrink] - max(excess, 0), len(shrink) + 1)
        cells = [row | {shrink: _cut(row[shrink], size)} for row in cells]
    return [
        "  ".join(
            row[name].ljust(size) if name in _LEFT else row[name].rjust(size)
            for name, size in widths.items()
        ).rstrip()
        for row in [{name: name for name in widths}, *cells]
    ]


def _cut(text: str, size: int) -> str:
    return text if len(text) <= size else f"{text[: size - 1]}…"
