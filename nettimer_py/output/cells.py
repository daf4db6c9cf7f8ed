"""The parts of every text table: rows as dicts, the names of flows, and aligned cells."""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from nettimer_py.results import wording
from nettimer_py.results.columns import Columns, Labels

Row = dict[str, Any]

_LEFT_ALIGNED = {
    "hosts",
    "by hour",
    "by day",
    "flow",
    "line",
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


def as_printed(row: Row) -> Row:
    """The row as people are to read it: of a wild guess, only the lower bound is left."""
    rates_bps = row["capacity_bps"], row["low_bps"], row["high_bps"]
    if not wording.is_wild_guess(row["confidence"] == "low", *rates_bps):
        return row
    withheld = {"capacity_bps", "link_capacity_bps", "slowest_bps", "fastest_bps"} & row.keys()
    return row | dict.fromkeys(withheld, math.nan) | {"high_bps": math.inf, "confidence": "none"}


def capacity_or_bound(row: Row) -> str:
    """Both in one narrow cell."""
    row = as_printed(row)
    if math.isnan(row["capacity_bps"]) and row["low_bps"] >= 1:
        return f">{wording.rate(row['low_bps'])}"
    return wording.rate(row["capacity_bps"])


def interval(row: Row) -> str:
    low, high = row["low_bps"], row["high_bps"]
    if math.isnan(low) or (low < 1 and math.isinf(high)):
        return "-"
    if low < 1:
        return f"up to {wording.rate(high)}"
    if math.isinf(high):
        return f"at least {wording.rate(low)}"
    (number, unit), upper = wording.rate(low).split(), wording.rate(high)
    return f"{number} to {upper}" if upper.endswith(f" {unit}") else f"{number} {unit} to {upper}"


def capacity_cells(row: Row) -> dict[str, str]:
    """The capacity, its interval, any link-layer rate, and the confidence."""
    row = as_printed(row)
    cells = {"capacity": wording.rate(row["capacity_bps"]), "interval": interval(row)}
    if "link_capacity_bps" in row:
        cells["link rate"] = wording.rate(row["link_capacity_bps"])
    return cells | {"confidence": row["confidence"]}


def cause(row: Row) -> str:
    return str(row["limited_by"].replace("_", " "))


def with_notes(
    lines: list[str],
    rows: list[Row],
    width: int,
    indent: str = "  ",
    more: Sequence[list[str]] = (),
    repeat: bool = False,
) -> list[str]:
    """Put each row's notes, and its sentences in `more`, below its line of the table.

    `lines` is the heading and then a line for each row. A note that several rows share becomes a
    numbered footnote. No sentence of `more` is printed twice, unless it may `repeat`.
    """
    notes = [[note for note in row["notes"].split("; ") if note] for row in rows]
    counts = Counter(note for own in notes for note in own)
    numbers = {note: n for n, note in enumerate((x for x in counts if counts[x] > 1), 1)}
    table, said = lines[:1], set[str]()
    for line, own, sentences in zip_longest(lines[1:], notes, more):
        marks = "".join(f"[{numbers[note]}]" for note in own if note in numbers)
        fits = len(lines[0]) + 1 + len(marks) <= width
        table.append(f"{line.ljust(len(lines[0]))} {marks * fits}".rstrip())
        alone = "; ".join(note for note in own if note not in numbers)
        fresh = [sentence for sentence in sentences or () if repeat or sentence not in said]
        said.update(fresh)
        for text in (f"{marks * (not fits)} {alone}".strip(), " ".join(fresh)):
            table += textwrap.wrap(text, width, initial_indent=indent, subsequent_indent=indent)
    for note, number in numbers.items():
        table += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ")
    return table


def align(
    cells: list[dict[str, str]], width: int, spare: Sequence[str] = (), shrink: str | None = None
) -> list[str]:
    """Lay cells out as a heading and a line for each row.

    If that is wider than `width`, the `spare` columns are dropped one by one, and then the `shrink`
    column is truncated.
    """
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
            row[name].ljust(size) if name in _LEFT_ALIGNED else row[name].rjust(size)
            for name, size in widths.items()
        ).rstrip()
        for row in [{name: name for name in widths}, *cells]
    ]


def _cut(text: str, size: int) -> str:
    return text if len(text) <= size else f"{text[: size - 1]}…"
