"""The keyword arguments that several exported functions share, for editors and type checkers.

`analyze` documents them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict

from nettimer_py.options.selection import Hosts, Networks, Ports, Time

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class AnalysisKeywords(TypedDict, total=False):
    method: str
    window: int | None
    group_by: str
    vantage: str
    kernel_width: float | None
    weights: Sequence[float] | None
    max_flows: int
    link_overhead: int | str | None
    community_id: bool
    host: Hosts | None
    net: Networks | None
    port: Ports | None
    start: Time | None
    end: Time | None
    display_filter: str | None


class QueueKeywords(TypedDict, total=False):
    """Those of `fit_load` that describe the queues."""

    arrivals: "Callable[[float], ArrayLike] | None"
    priority: str
    spacing: int
    delays: "Mapping[int, ArrayLike] | None"
