"""What the exported functions share: checking their arguments, running a view, and warning."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from nettimer_py.errors import NettimerWarning
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import FILTERS, Inputs
from nettimer_py.options.sources import Sources

if TYPE_CHECKING:
    import pandas as pd

    from nettimer_py.results.columns import Result


def split_keywords(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split keyword arguments into the packet filters and the analysis options."""
    filters = {name: value for name, value in given.items() if name in FILTERS}
    return filters, {name: value for name, value in given.items() if name not in FILTERS}


def checked_request(
    capture: Sources | None,
    sender: Sources | None,
    receiver: Sources | None,
    given: Mapping[str, Any],
) -> tuple[Inputs, Options]:
    filters, options = split_keywords(given)
    return Inputs.of(capture, sender, receiver, **filters), Options(**options)


def run_view(view: Callable[..., "Result"], inputs: Inputs, *arguments: object) -> "pd.DataFrame":
    """Call `view(packets of inputs, *arguments)`, issue its warnings, and return a DataFrame."""
    from nettimer_py.output.frame import to_frame
    from nettimer_py.pipeline.compiling import compiling_if_needed
    from nettimer_py.pipeline.sources.captures import PacketSource

    with compiling_if_needed():
        result = view(PacketSource(inputs), *arguments)
    warn_of(result.capture["warnings"], depth=2)
    return to_frame(result)


def warn_of(lines: list[str], depth: int = 1) -> None:
    for line in lines:
        warnings.warn(line, NettimerWarning, stacklevel=2 + depth)
