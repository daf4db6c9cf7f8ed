"""Keep a series of any length to about a given number of points, as it comes."""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import joined
from nettimer_py.output.page.graphs.contents import GRAPH_POINT, Points

_KEPT_OF_A_RUN = 2  # its lowest point and its highest
_POINTS_FOR_A_PAUSE = 8  # so pauses, at two points each, add at most a quarter to the series


class Series:
    """Of each run of successive points it keeps the extremes, so no spike is lost. It also keeps
    the points on both sides of a pause, so no line is drawn as if packets had come in it."""

    def __init__(
        self, expected: int = 0, most_points: float = math.inf, length_ns: int = 0
    ) -> None:
        self._run = math.ceil(_KEPT_OF_A_RUN * expected / most_points) * (expected > most_points)
        self._pause_ns = length_ns * _POINTS_FOR_A_PAUSE / most_points
        self._parts = [np.empty(0, GRAPH_POINT)]
        self.seen = 0

    def add(self, records: NDArray[np.void], values: NDArray[np.number]) -> None:
        """`records` are packets or samples, one for each value."""
        self.seen += len(values)
        kept = self._kept(records["time_ns"], values) if self._run and len(values) else slice(None)
        points = np.empty(len(values := values[kept]), GRAPH_POINT)
        points["time_ns"], points["frame"] = records["time_ns"][kept], records["frame"][kept]
        points["value"] = values
        self._parts.append(points)

    def _kept(self, times_ns: NDArray[np.int64], values: NDArray[np.number]) -> NDArray[np.intp]:
        runs = np.pad(values, (0, -len(values) % self._run), "edge").reshape(-1, self._run)
        starts = np.arange(len(runs)) * self._run
        pauses = np.flatnonzero(np.diff(times_ns) > self._pause_ns)
        extremes = starts + runs.argmin(axis=1), starts + runs.argmax(axis=1)
        return np.unique(np.concatenate([*extremes, pauses, pauses + 1, [0, len(values) - 1]]))

    def points(self) -> Points:
        return joined(self._parts)
