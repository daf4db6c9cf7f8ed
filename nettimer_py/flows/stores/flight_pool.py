"""The pool that holds every direction's packets in flight; `timing.flight` has its kernels."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.state import FLIGHT, NEVER, NOWHERE, SlotMask, directions_of
from nettimer_py.flows.stores.connections import ConnectionTable
from nettimer_py.flows.timing import flight

FLIGHT_PACKETS = 1 << 20  # over a second of full-sized packets at 10 Gb/s
_LONGEST_FLIGHT_NS = 10_000_000_000  # no queue holds a packet this long


class FlightPool:
    def __init__(self, size: int, connections: ConnectionTable, counters: NDArray[np.void]) -> None:
        self.records = np.zeros(size, FLIGHT)
        self._connections, self._counters = connections, counters
        self._released_until_ns = NEVER
        counters["flight_free"] = NOWHERE

    def release(self, slots: SlotMask, acks_arrived: bool = False) -> None:
        """Free the records of these connections, which lose the sent times of one window."""
        chosen, directions = directions_of(np.flatnonzero(slots)), self._connections.directions
        flight.release(chosen, directions, self.records, self._counters, acks_arrived)

    def release_idle(self) -> None:
        """After a long silence nothing is in flight, and the last ACK has reached the sender."""
        until_ns = int(self._counters["now_ns"][0]) - _LONGEST_FLIGHT_NS
        idle_since = self._connections.idle_since
        self.release(idle_since(until_ns) & ~idle_since(self._released_until_ns), acks_arrived=True)
        self._released_until_ns = until_ns
