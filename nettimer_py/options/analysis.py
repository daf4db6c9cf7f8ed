"""How to analyse: the method, its settings and the limits."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nettimer_py.errors import OptionError
from nettimer_py.options.checks import check_choice, check_count

METHODS = ("auto", "nettimer", "capprobe", "twins")
PERIODS = ("hour", "day")
GROUPINGS = ("connection", "hosts", "service")
VANTAGE_CHOICES = ("auto", "receiver", "sender")
# Bytes that a link adds to each IP packet. Ethernet's are preamble, header, checksum and gap.
FRAMINGS = {"ethernet": 38, "vlan": 42, "pppoe": 46, "ppp": 7}
_MOST_OVERHEAD_BYTES = 1000
TRACK_BLOCK, TRACK_WEIGHT = 500, 0.05
TIMELINE_WINDOW = 200
MAX_FLOWS = 250_000
_HIGHEST_MAX_FLOWS = 50_000_000  # about 30 GB of table


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    window: int | None = None
    group_by: str = "connection"
    vantage: str = "auto"
    kernel_width: float | None = None
    weights: Sequence[float] | None = None
    max_flows: int = MAX_FLOWS
    link_overhead: int | str | None = None
    community_id: bool = False

    @property
    def overhead_bytes(self) -> int | None:
        overhead = self.link_overhead
        return FRAMINGS[overhead] if isinstance(overhead, str) else overhead

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("group_by", self.group_by, GROUPINGS)
        check_choice("vantage", self.vantage, VANTAGE_CHOICES)
        if self.community_id and self.group_by != "connection":
            raise OptionError(
                f"a Community ID is a connection's: flows grouped by {self.group_by} have none"
            )
        if self.window is not None:
            check_count("window", self.window)
        check_count("max_flows", self.max_flows, _HIGHEST_MAX_FLOWS)
        overhead = self.link_overhead
        if overhead not in (None, *FRAMINGS, *range(_MOST_OVERHEAD_BYTES + 1)):
            raise OptionError(
                f"link_overhead must be {', '.join(FRAMINGS)} or a number of bytes up to "
                f"{_MOST_OVERHEAD_BYTES}, not {overhead!r}"
            )
        width = self.kernel_width
        if width is not None and not (isinstance(width, numbers.Real) and 0 < width <= 1):
            raise OptionError(f"kernel_width must be above 0 and at most 1, not {width!r}")
        if self.weights is not None and not _are_weights(self.weights):
            raise OptionError(
                "weights must be three numbers, for d, p and r, none negative and not all 0, "
                f"not {self.weights!r}"
            )


def _are_weights(weights: Any) -> bool:
    try:
        return len(weights) == 3 and all(0 <= w < math.inf for w in weights) and sum(weights) > 0
    except TypeError:
        return False
