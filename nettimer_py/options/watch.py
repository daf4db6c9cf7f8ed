"""The options of `nettimer live`."""

import math
import numbers
import os
from dataclasses import dataclass

from nettimer_py.errors import OptionError
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.tap import Tap

LIVE_MAX_FLOWS = 100_000  # a full table of these takes about 120 MB
INTERVAL_S, IDLE_S = 1.0, 60.0
_SHORTEST_INTERVAL_S, _LONGEST_S = 0.05, 1e9


@dataclass(frozen=True)
class WatchOptions:
    inputs: Inputs  # with a tap, only its filters count
    options: Options
    tap: Tap | None = None
    write: str | os.PathLike[str] | None = None
    duration_s: float | None = None
    interval_s: float = INTERVAL_S
    idle_s: float | None = None  # IDLE_S on an interface or a pipe; a file's flows end with it
    keep_payload: bool = False  # in the file of `write`

    def __post_init__(self) -> None:
        for name, seconds, least in (
            ("duration", _LONGEST_S if self.duration_s is None else self.duration_s, 0.001),
            ("interval", self.interval_s, _SHORTEST_INTERVAL_S),
            ("idle", IDLE_S if self.idle_s is None else self.idle_s, 0.001),
        ):
            number = float(seconds) if isinstance(seconds, numbers.Real) else math.nan
            if not least <= number <= _LONGEST_S:
                raise OptionError(f"{name} must be a number of seconds from {least}, not {seconds}")
        if self.write is not None and self.tap is None:
            raise OptionError("only packets from an interface can be saved; use tee on a stream")
        if self.tap is not None and self.inputs.selection.display_filter:
            raise OptionError("an interface takes a capture filter, not a display filter")
