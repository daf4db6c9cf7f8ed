"""Serve the flows of `nettimer live` as Prometheus metrics. The board limits the series."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from nettimer_py.capacity.estimate import CONFIDENCES
from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.options.probe import LOOPBACK_ADDRESS
from nettimer_py.output.board import Board
from nettimer_py.runtime.extras import require

_LABELS = ("src", "sport", "dst", "dport", "protocol", "src_name", "dst_name")
_GAUGES = {  # column: name, help
    "capacity_bps": ("capacity_bits_per_second", "Capacity of the narrowest link, at the IP layer"),
    "low_bps": ("capacity_low_bits_per_second", "Lower end of the capacity's interval"),
    "high_bps": ("capacity_high_bits_per_second", "Upper end of the capacity's interval"),
    "throughput_bps": ("throughput_bits_per_second", "What the flow carried in its last window"),
    "confidence": ("confidence", "0 none, 1 low, 2 medium, 3 high"),
}
_COUNTER_METRICS = {
    "packets": "Packets captured",
    "dropped": "Packets that the kernel dropped because nettimer did not keep up",
    "interface_dropped": "Packets that the interface or its driver dropped",
    "flows_evicted": "Flows ended early because the table was full",
}


def parse_address(text: str) -> tuple[str, int]:
    """PORT, :PORT, HOST:PORT or [IPV6]:PORT. Without a host it is loopback."""
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise OptionError(f"the metrics address must be PORT or HOST:PORT, not {text!r}")
    return host.strip("[]") or LOOPBACK_ADDRESS, int(port)


@contextlib.contextmanager
def serving(board: Board, address: str) -> Iterator[None]:
    host, port = parse_address(address)
    client = require("prometheus_client", "Serving metrics")
    registry = client.CollectorRegistry()
    registry.register(_Collector(board, require("prometheus_client.core", "Serving metrics")))
    try:
        server, _ = client.start_http_server(port, host, registry)
    except OSError as error:
        raise NettimerError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from error
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


class _Collector:
    def __init__(self, board: Board, core: Any) -> None:
        self._board, self._core = board, core

    def collect(self) -> Iterator[Any]:
        for name, description in _COUNTER_METRICS.items():
            count = self._board.capture.get(name, 0)
            yield self._core.CounterMetricFamily(f"nettimer_{name}", description, count)
        rows = [row for row in self._board.rows() if not row["final"]]
        for column, (name, description) in _GAUGES.items():
            family = self._core.GaugeMetricFamily(f"nettimer_{name}", description, labels=_LABELS)
            for row in rows:
                value = CONFIDENCES.index(row[column]) if column == "confidence" else row[column]
                if math.isfinite(value):
                    labels = ["" if row[label] is None else str(row[label]) for label in _LABELS]
                    family.add_metric(labels, value)
            yield family
