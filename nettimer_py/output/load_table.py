"""Loads as tables for people."""

import math
from typing import Any

import numpy as np

from nettimer_py.output.cells import Row, align, flow_title, rows_of, with_notes
from nettimer_py.results import wording
from nettimer_py.results.columns import Result


def _load_cells(row: Row) -> dict[str, str]:
    return {
        "load": "-" if math.isnan(row["load"]) else f"{row['load']:.1%}",
        "interval": "-" if math.isnan(row["low"]) else f"{row['low']:.1%} to {row['high']:.1%}",
    }


def queues(result: Result, width: int) -> list[str]:
    rows = rows_of(result.columns)
    cells = [{"queue": str(row["queue"]), **_load_cells(row)} for row in rows]
    return with_notes(align(cells, width), rows, width)


def track(result: Result, width: int) -> list[str]:
    cells = [
        {"pairs": str(row["pairs"]), "queue": str(row["queue"]), **_load_cells(row)}
        for row in rows_of(result.columns)
    ]
    return align(cells, width)


def loads(result: Result, width: int) -> list[str]:
    columns: dict[str, Any] = result.columns
    rows = rows_of(columns, np.argsort(-columns["payload_bytes"], kind="stable"))
    cells = [
        {
            "flow": flow_title(row),
            "capacity": wording.rate(row["capacity_bps"]),
            **_load_cells(row),
            "left": wording.rate(row["available_bps"]),
            "throughput": wording.rate(row["throughput_bps"]),
        }
        for row in rows
    ]
    lines = with_notes(align(cells, width, spare=("throughput",)), rows, width)
    return lines or ["No flow has enough packet pairs."]
