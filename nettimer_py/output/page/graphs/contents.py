"""What the graphs of flows show. The process that draws imports this, and not the pipeline."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.output.cells import Row
from nettimer_py.output.page.contents import Evidence, InputFile
from nettimer_py.results.columns import Result

GRAPH_POINT = np.dtype([("time_ns", "i8"), ("value", "i8"), ("frame", "i8")])
Points: TypeAlias = NDArray[np.void]


@dataclass(frozen=True)
class FlowGraphs:
    row: Row  # the columns of `analyze`, and the flow's `number`, counted from the largest
    first_ns: int  # the connection's first packet and its last, in either direction
    last_ns: int
    points: dict[str, Points]  # by the name of the series
    thinned_from: dict[str, int]  # how many points each thinned series had
    evidence: Evidence
    events: list[Row]  # of the connection


@dataclass(frozen=True)
class GraphData:
    drawn: list[FlowGraphs]  # the one that was asked for, or else the largest, first
    listed: Result  # the flows of the table; those that are drawn come first, in their order
    numbers: list[int]  # of the listed flows
    stalled_s: list[float]  # likewise: the length of their connections' events
    flow_count: int  # of all that carried data or had an event
    files: list[InputFile]

    @property
    def capture(self) -> dict[str, Any]:
        return self.listed.capture
