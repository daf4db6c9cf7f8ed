"""Results as a table for people, in human units."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TextIO

import numpy as np

from nettimer_py.output import flow_table, interval_table, line_table, load_table
from nettimer_py.output.cells import (
    align,
    capacity_cells,
    cause,
    flow_name,
    rows_of,
    with_notes,
)
from nettimer_py.results import wording
from nettimer_py.results.columns import Result

_SCREEN_ROWS, _SCREEN_FLOWS = 60, 4


def write_table(result: Result, file: TextIO, width: int = 100, every: bool = False) -> None:
    """Unless `every` row is asked for, the lesser ones are only counted."""
    writers: dict[str, Callable[[Result, int], list[str]]] = {
        "queues": load_table.queues,
        "track": load_table.track,
        "loads": load_table.loads,
        "flows": partial(flow_table.flows, every=every),
        "lines": partial(line_table.lines, every=every),
        "timeline": _timeline if every or not file.isatty() else _short_timeline,
        "samples": _samples,
        "modes": _modes,
        "links": _links,
    }
    file.writelines(f"{line}\n" for line in writers[result.name](result, width))


def _short_timeline(result: Result, width: int) -> list[str]:
    """The longest flows, each at even steps, so that it fits a screen or two."""
    if len(result) <= _SCREEN_ROWS:
        return _timeline(result, width)
    ends = {name: result.columns[name] for name in ("src", "sport", "dst", "dport", "protocol")}
    flows: dict[str, list[int]] = {}
    for place, row in enumerate(rows_of(ends)):
        flows.setdefault(flow_name(row), []).append(place)
    longest = sorted(flows.values(), key=len, reverse=True)[:_SCREEN_FLOWS]
    steps = np.linspace(0, 1, _SCREEN_ROWS // len(longest))
    shown = [own[n] for own in longest for n in np.unique((steps * (len(own) - 1)).astype(int))]
    short = replace(result, columns={name: one[shown] for name, one in result.columns.items()})
    counts = f"{len(shown)} of {len(result)} rows, from {len(longest)} of {len(flows)} flows"
    return [*_timeline(short, width, is_thinned=True), "", f"Shown are {counts}; --all lists them."]


def _timeline(result: Result, width: int, is_thinned: bool = False) -> list[str]:
    if result.interval_s:
        return interval_table.intervals(result, result.interval_s, width, is_thinned)
    return _by_flow(
        result,
        width,
        lambda row: {
            "time (UTC)": _clock(row["time"]),
            **capacity_cells(row),
            "throughput": wording.rate(row["throughput_bps"]),
            "limited by": cause(row),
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
            "pairs": str(row["pairs"]),
            "clean": str(row["clean_pairs"]),
        }
        for row in rows
    ]
    lines = align(cells, width, spare=("clean", "pairs"))
    return [flow_name(rows[0]), *with_notes(lines, rows, width, " " * len("hop  "))]


def _clock(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "us")).replace("T", " ")


def _rules_that_fired(row: dict[str, Any], width: int) -> list[str]:
    sentences = wording.describe_rules(row.get("rules", ""))
    return [line for one in sentences for line in textwrap.wrap(f"Rule {one}", width)]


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
                *_rules_that_fired(row, width),
                heading,
            ]
            current = name
        table.append(line)
    return table
