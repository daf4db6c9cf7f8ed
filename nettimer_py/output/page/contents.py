"""What a report or a plot shows. The process that draws imports this, and not the pipeline."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import nettimer, notes
from nettimer_py.capacity.auto import explain
from nettimer_py.capacity.estimate import MEDIUM, Estimates
from nettimer_py.flows.samples import SAMPLE, Samples
from nettimer_py.options.analysis import Options
from nettimer_py.options.selection import Selection
from nettimer_py.output.cells import Row
from nettimer_py.results.columns import Columns, Result

_LEAST_SHARE = 0.01  # of the largest flow's data


@dataclass(frozen=True)
class InputFile:
    name: str  # without its folder, so that a report does not depend on where it was made
    path: str  # as warnings name it
    role: str
    remark: str
    sha256: str
    size_bytes: int
    first_ns: int | None
    last_ns: int | None


@dataclass(frozen=True)
class Table:
    """A result, with what its estimates know beyond the public columns."""

    result: Result
    estimates: Estimates


@dataclass
class Evidence:
    place: int  # of the flow in its table
    pairs: Samples = field(default_factory=lambda: np.empty(0, SAMPLE))  # of the deciding block
    scores: nettimer.Scores | None = None
    rivals: NDArray[np.void] = field(default_factory=lambda: np.empty(0, explain.RIVAL))
    timeline: Columns = field(default_factory=dict)
    window: int = 0
    published_bps: float = math.nan


@dataclass(frozen=True)
class Census:
    """Of all the flows."""

    flows: int
    told: int  # with a capacity or a bound
    tick_ns: float | None  # their clocks' median


@dataclass(frozen=True)
class ReportData:
    flows: Table  # those that are shown, and those that speak for the main pairs
    listed: NDArray[np.intp]  # places in it, the largest first
    census: Census
    hosts: Table  # of the main pairs
    host_pairs: int  # that carried data
    lines: list[Row]  # down and then up, for the hosts with most data
    line_warnings: list[str]
    evidence: list[Evidence]  # the largest flow first
    files: list[InputFile]
    selection: Selection
    options: Options


def sureness(estimates: Estimates) -> tuple[NDArray[Any], ...]:
    """To sort by, the last first. A policer that one flow shows holds for its pair of hosts,
    though other flows hide it in the pool."""
    return estimates["pairs"], estimates["confidence"], estimates["notes"] & notes.POLICED


def achieved_bps(estimates: Estimates) -> NDArray[np.float64]:
    """0 where nothing is told of the link."""
    rates_bps = np.fmax(estimates["throughput_bps"], estimates["sustained_bps"])
    return np.asarray(np.nan_to_num(rates_bps) * ~np.isnan(estimates["low_bps"]))


def worth_showing(
    payload_bytes: NDArray[np.int64], estimates: Estimates, largest_bytes: int = 0
) -> NDArray[np.bool_]:
    """Not the chatter beside a transfer, unless it happens to give a good estimate."""
    is_sizeable = payload_bytes >= _LEAST_SHARE * payload_bytes.max(initial=largest_bytes)
    return is_sizeable | (estimates["confidence"] >= MEDIUM)
