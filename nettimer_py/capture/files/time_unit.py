"""Tell from a pcap file's fractions of a second that they are not in the unit that it declares."""

import numpy as np
from numpy.typing import NDArray

_NAMES = {1: "nanoseconds", 100: "units of 100 ns", 1000: "microseconds", 10**6: "milliseconds"}
_LEAST_RECORDS = 20
_SECOND_EDGE_SHARE = 0.25  # of a second
_MOST_RECORDS = 1 << 20  # that are looked at


class TimeUnit:
    """It repairs only what is certain. `clock.timestamp_validation` catches the rest."""

    def __init__(self, tick_ns: int) -> None:
        self.tick_ns = self._declared_ns = tick_ns
        self.is_settled = False
        self._records = self._largest = 0

    def needs_more(self, fractions: NDArray[np.uint32]) -> bool:
        """Whether a file's first records hint at another unit, and are too few to decide."""
        return (
            not self._records and len(fractions) < _LEAST_RECORDS and self._too_long(fractions) > 0
        )

    def _too_long(self, fractions: NDArray[np.uint32]) -> int:
        """A few writers let a fraction run just past the second, which does not count."""
        return int(np.count_nonzero(fractions >= 2 * 10**9 // self.tick_ns))

    def check(self, seconds: NDArray[np.int64], fractions: NDArray[np.uint32]) -> str | None:
        """Take the next records' times, as stored. Says so if the unit has been changed."""
        is_telling = not self._records or len(seconds) >= _LEAST_RECORDS
        self._records += len(seconds)
        self._largest = max(self._largest, int(fractions.max(initial=0)))
        too_long = self._too_long(fractions)
        if is_telling and 2 * too_long > len(fractions) and self._largest < 10**9:
            is_windows = self._largest < 10**7 and self._runs_on(seconds, fractions / 10**7)
            return self._settle(100 if is_windows else 1)
        for tick_ns in (10**6, 1000):
            if tick_ns > self.tick_ns and self._largest < 10**9 // tick_ns:
                if self._runs_on(seconds, fractions / (10**9 // tick_ns)):
                    return self._settle(tick_ns)
        # Within its first second, a file in nanoseconds may have fractions as small as these.
        has_turned = len(seconds) > 0 and seconds[-1] > seconds[0]
        is_plain = self._largest * self.tick_ns >= 10**6 and (self.tick_ns == 1 or has_turned)
        self.is_settled = (is_plain and not too_long) or self._records > _MOST_RECORDS
        return None

    def _runs_on(self, seconds: NDArray[np.int64], shares: NDArray[np.float64]) -> bool:
        """Whether, in this unit, traffic runs from the end of one second into the next. A sender
        that is at work only in each second's first moments would not fill them so exactly."""
        turns = np.flatnonzero(np.diff(seconds) == 1)
        is_smooth = (shares[turns] > 1 - _SECOND_EDGE_SHARE) & (
            shares[turns + 1] < _SECOND_EDGE_SHARE
        )
        is_full = (
            len(seconds) >= _LEAST_RECORDS * max(len(turns), 1) and shares.max(initial=0) > 0.95
        )
        return is_full and 2 * int(is_smooth.sum()) > len(turns)

    def _settle(self, tick_ns: int) -> str:
        self.tick_ns, self.is_settled = tick_ns, True
        return (
            f"its clock counts {_NAMES[tick_ns]}, though its header says "
            f"{_NAMES[self._declared_ns]}; the times were read as {_NAMES[tick_ns]}"
        )
