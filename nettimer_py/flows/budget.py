"""Share memory between the flow table and the blocks that wait to be judged.

The table grows with the connections in a capture. The blocks that wait give up as much, so that a
long capture takes about the memory of a short one. That costs a little time, and changes no result.
"""

import math

import numpy as np

from nettimer_py.flows.samples import SAMPLE
from nettimer_py.flows.state import DIRECTION, FLIGHT
from nettimer_py.runtime.memory import give_back_memory
from nettimer_py.runtime.workers import WORKERS

# Handed to an estimator together: up to 12 MB, since each batch costs milliseconds of Python.
# Where there are cores to spare, smaller batches keep more of them busy.
_SAMPLES_AT_ONCE = 160 * 1024 // min(WORKERS, 2)
_SAMPLES_BESIDE_MERGE = _SAMPLES_AT_ONCE * 2 // 5  # of two captures, which needs the memory
_ENTRY_BYTES = 100  # with what else is kept for each connection
_LINK_BYTES = 50  # more, with two captures
# The table may take so much, and each step beyond costs the batches a share of their size.
FREE_BYTES, STEP_BYTES = 16_000_000, 2_000_000
_STEP_SHARE, _MOST_STEPS = 0.04, 13
_WAITING_BYTES, _WAITING_BESIDE_MERGE = 47_000_000, 30_000_000  # before the first step


class Budget:
    def __init__(self, counters: np.void) -> None:
        self._counters, self._steps, self._two_ended = counters, 0, False

    def review(self, two_ended: bool) -> None:
        """Before the next batches. What the earlier, larger ones took goes back to the system."""
        self._two_ended |= two_ended
        steps = min((self._table_bytes() - FREE_BYTES) // STEP_BYTES, _MOST_STEPS)
        if steps > self._steps:
            self._steps = steps
            give_back_memory()

    @property
    def samples_at_once(self) -> int:
        most = _SAMPLES_BESIDE_MERGE if self._two_ended else _SAMPLES_AT_ONCE
        return int(most * (1 - _STEP_SHARE * self._steps))

    @property
    def samples_waiting(self) -> float:
        """How many may wait, or be judged, while one more batch is cut."""
        if not self._steps:
            return math.inf
        most_bytes = _WAITING_BESIDE_MERGE if self._two_ended else _WAITING_BYTES
        room = (most_bytes - self._steps * STEP_BYTES) // SAMPLE.itemsize
        return room - self.samples_at_once

    def _table_bytes(self) -> int:
        return (
            int(self._counters["slots_touched"]) * (_ENTRY_BYTES + _LINK_BYTES * self._two_ended)
            + int(self._counters["seats_touched"]) * 2 * DIRECTION.itemsize
            + int(self._counters["flights_touched"]) * FLIGHT.itemsize
        )
