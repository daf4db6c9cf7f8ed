"""Results as a table for people: human units, and only the rows that say something."""

import math
import textwrap
from collections import Counter
from typing import Any, TextIO

import numpy as np

from nettimer_py.report import causes, load_table
from nettimer_py.report.cells import Row, align, capacity_cells, flow_name, rows_of, with_notes
from nettimer_py.results import wording
from nettimer_py.results.columns import Result

_REASONS_SHOWN = 3


def write_table(result: Result, file: TextIO, width: int = 100) -> None:
    writers = {
        "queues": load_table.queues,
        "track": load_table.track,
        "loads": load_table.loads,
        "flows": _flows,
        "timeline": _timeline,
        "samples": _samples,
        "modes": _modes,
        "links": _links,
    }
    file.writelines(f"{line}\n" for line in writers[result.name](result, width))


def flow_lines(rows: list[Row], width: int) -> list[str]:
    cells = [
        {
            "flow": flow_name(row),
            **capacity_cells(row),
            "confidence": row["confidence"],
            "limited by": _cause(row),
            "vantage": row["vantage"],
            "throughput": wording.rate(row["throughput_bps"]),
            "data": wording.size(row["payload_bytes"]),
            "samples": str(row["samples"]),
        }
        for row in rows
    ]
    lines = align(cells, width, spare=("samples", "data", "vantage", "throughput"))
    remarks = [{"notes": "\n".join((row["notes"], causes.explain(row)))} for row in rows]
    return with_notes(lines, remarks, width)


def _cause(row: Row) -> str:
    return row["limited_by"].replace("_", " ")


def _flows(result: Result, width: int) -> list[str]:
    columns: dict[str, Any] = result.columns
    told = ~np.isnan(columns["low_bps"])
    shown = np.flatnonzero(told)
    rows = rows_of(columns, shown[np.argsort(-columns["payload_bytes"][shown], kind="stable")])
    table = flow_lines(rows, width)
    if not len(result):
        return [_no_flows(result.capture)]
    if not told.all():
        table += [""] * bool(table) + [_hidden(columns["notes"][~told].tolist(), bool(table))]
    return table


def _no_flows(capture: dict[str, Any]) -> str:
    if not capture["packets"]:
        return "The capture holds no packets."
    skipped = ", ".join(f"{n} ({why.replace('_', ' ')})" for why, n in capture["skipped"].items())
    read = _counted(capture["packets"], "packet")
    return f"No TCP or UDP flow is left of {read}. Skipped: {skipped}."


def _hidden(notes: list[str], any_shown: bool) -> str:
    reasons = Counter(note.split(";")[0].split(":")[0] if any_shown else note for note in notes)
    listed = ", ".join(f"{n} {why}" for why, n in reasons.most_common(_REASONS_SHOWN))
    more = ", ..." if len(reasons) > _REASONS_SHOWN else ""
    count = _counted(len(notes), "more flow" if any_shown else "flow")
    return f"No estimate for {count} ({listed}{more}); --format csv lists all."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _timeline(result: Result, width: int) -> list[str]:
    return _by_flow(
        result,
        width,
        lambda row: {
            "time (UTC)": _clock(row["time"]),
            **capacity_cells(row),
            "confidence": row["confidence"],
            "throughput": wording.rate(row["throughput_bps"]),
            "limited by": _cause(row),
            "notes": row["notes"].split(";")[0].split(":")[0],
        },
    )


def _samples(result: Result, width: int) -> list[str]:
    return _by_flow(
        result,
        width,
        lambda row: {
            "time (UTC)": _clock(row["time"]),
            "frame": str(row["frame"]),
            "bytes": str(row["size_bytes"]),
            "sent": "at once" if math.isinf(row["sent_bps"]) else wording.rate(row["sent_bps"]),
            "received": wording.rate(row["received_bps"]),
            **{name: "-" if math.isnan(row[name]) else f"{row[name]:.3f}" for name in "dprf"},
        },
    )


def _modes(result: Result, width: int) -> list[str]:
    return _by_flow(
        result,
        width,
        lambda row: {
            "": "chosen" if row["chosen"] else "",
            "rate": wording.rate(row["rate_bps"]),
            "right within 10%": f"{row['probability']:.1%}",
            "evidence": row["evidence"],
        },
    )


def _links(result: Result, width: int) -> list[str]:
    rows = rows_of(result.columns)
    cells = [
        {
            "hop": str(row["hop"]),
            **capacity_cells(row),
            "confidence": row["confidence"],
            "pairs": str(row["pairs"]),
            "clean": str(row["clean_pairs"]),
        }
        for row in rows
    ]
    lines = align(cells, width, spare=("clean", "pairs"))
    return [flow_name(rows[0]), *with_notes(lines, rows, width, " " * len("hop  "))]


def _clock(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "us")).replace("T", " ")


def _by_flow(result: Result, width: int, cells_of: Any) -> list[str]:
    rows = rows_of(result.columns)
    if not rows:
        return ["No flow has enough packet pairs."]
    heading, *lines = align([cells_of(row) for row in rows], width)
    table: list[str] = []
    current = None
    for line, row in zip(lines, rows, strict=True):
        if (name := flow_name(row)) != current:
            table += [""] * bool(table) + [f"{name}, vantage {row['vantage']}"]
            table += [
                *textwrap.wrap(row.get("facts", "") and f"Facts: {row['facts']}.", width),
                heading,
            ]
            current = name
        table.append(line)
    return table
