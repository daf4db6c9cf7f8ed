"""Recognise a capture whose stored part has no fingerprint.

Parts of format 1, and some of format 2, record only the packet count, the first and last time
(together, the outline) and the flows.
"""

from typing import Any, NamedTuple

import numpy as np

from nettimer_py.capture.frames import Frames
from nettimer_py.capture.packets import UNTIMED

_NO_FIRST_NS, _NO_LAST_NS = np.iinfo(np.int64).max, -1


class Outline(NamedTuple):
    records: int
    first_us: int  # the earliest time of any record
    last_us: int

    @classmethod
    def of(cls, account: dict[str, Any]) -> "Outline":
        """From the `capture` object of a result."""
        first_ns, last_ns = (
            int(np.datetime64(account[key].rstrip("Z"), "ns").astype(int)) if account[key] else none
            for key, none in (("start", _NO_FIRST_NS), ("end", _NO_LAST_NS))
        )
        return cls(account["packets"], first_ns // 1000, last_ns // 1000)

    def may_begin_with(self, other: "Outline") -> bool:
        return (
            self.first_us == other.first_us
            and self.last_us >= other.last_us
            and self.records > other.records
        )


class Outliner:
    """Reads a capture's frames, and records its outline at each of some packet counts.

    A match with a stored outline means that the stored capture may be the start of this one.
    """

    def __init__(self, lengths: bytes) -> None:
        """`lengths` are counts of records: sorted, as 64-bit integers."""
        self._lengths = np.frombuffer(lengths, "<i8")
        self._records, self._first_ns, self._last_ns = 0, _NO_FIRST_NS, _NO_LAST_NS
        self.outlines: set[Outline] = set()

    def add(self, frames: Frames) -> None:
        if not len(self._lengths) or not len(frames):
            return
        is_timed, times_ns = frames["marks"] & UNTIMED == 0, frames["time_ns"]
        first_ns = np.minimum.accumulate(np.where(is_timed, times_ns, _NO_FIRST_NS))
        last_ns = np.maximum.accumulate(np.where(is_timed, times_ns, _NO_LAST_NS))
        first_ns, last_ns = np.minimum(first_ns, self._first_ns), np.maximum(last_ns, self._last_ns)
        reached = np.searchsorted(self._lengths, self._records + len(frames), "right")
        for length in self._lengths[:reached].tolist():
            at = length - self._records - 1
            self.outlines.add(Outline(length, int(first_ns[at]) // 1000, int(last_ns[at]) // 1000))
        self._lengths, self._records = self._lengths[reached:], self._records + len(frames)
        self._first_ns, self._last_ns = int(first_ns[-1]), int(last_ns[-1])


def conversations(table: Any) -> set[frozenset[tuple[Any, ...]]]:
    """The two ends of each of a part's flows, whichever way it runs."""
    ends = [
        zip(*(table[name].to_pylist() for name in names if name in table.column_names), strict=True)
        for names in (("src", "sport"), ("dst", "dport"))
    ]
    return {frozenset(pair) for pair in zip(*ends, strict=True)}
