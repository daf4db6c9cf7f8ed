"""One line's pairs by their rate: where they stand in a sharp peak, and how many were faster."""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.lines.pairs import STEP

_AROUND = 8  # bins on either side, that a peak must stand out from
_SHARP, _LEAST_PAIRS = 4, 6
_FASTER = 1.15
_LEAST_CROSSED = 3
_SIGMAS = 3


class Rates:
    def __init__(self, counts: NDArray[np.void]) -> None:
        self._bins, self._peers = counts["bin"], counts["peers"]
        self.own, self.crossed = counts["own"].astype(float), counts["crossed"].astype(float)

    def peaks_bps(self) -> list[float]:
        """Of all pairs together."""
        both, found = self.own + self.crossed, []
        for place in np.flatnonzero(both >= _LEAST_PAIRS / 2).tolist():
            near = np.abs(self._bins - self._bins[place]) <= 1
            if both[place] == both[near].max():
                rate_bps = math.exp(STEP * (np.average(self._bins[near], weights=both[near]) + 0.5))
                found += [rate_bps] * bool(self.peak(both, rate_bps))
        return found

    def peak(self, counts: NDArray[np.float64], rate_bps: float) -> int:
        """How many of `own` or `crossed` stand in a sharp peak at this rate; 0 if none does."""
        apart = self._apart(rate_bps)
        at = counts[apart <= 1.5].sum()
        around = counts[(apart > 2.5) & (apart <= 2.5 + _AROUND)].sum() * 3 / (2 * _AROUND)
        return int(at) if at >= max(_SHARP * around, _LEAST_PAIRS) else 0

    def peers_at(self, rate_bps: float) -> int:
        """With own pairs at this rate, at the least."""
        return int(np.bitwise_or.reduce(self._peers[self._apart(rate_bps) <= 1])).bit_count()

    def faster(self, counts: NDArray[np.float64], rate_bps: float) -> float:
        return float(counts[STEP * self._bins > math.log(_FASTER * rate_bps)].sum())

    def is_outrun(self, rate_bps: float) -> bool:
        """Whether packets of different peers came closer together than one link of this rate
        allows. Bursts do that too, but just as much to the packets of one flow."""
        crossed = self.faster(self.crossed, rate_bps)
        near_own, near_crossed = (
            counts[STEP * self._bins > math.log(rate_bps / _FASTER)].sum()
            for counts in (self.own, self.crossed)
        )
        by_bursts = self.faster(self.own, rate_bps) / max(near_own, 1) * near_crossed
        return crossed >= max(_LEAST_CROSSED, 2 * by_bursts + _SIGMAS * math.sqrt(by_bursts))

    def _apart(self, rate_bps: float) -> NDArray[np.float64]:
        return np.abs(self._bins + 0.5 - math.log(rate_bps) / STEP)
