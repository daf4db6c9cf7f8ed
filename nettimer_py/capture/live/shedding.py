"""When the analysis falls behind, leave whole flows out, so that the others lose no packet."""

import numpy as np

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Packets
from nettimer_py.runtime.kernels import kernel

_SHEDDING_FILL = 0.35  # of the kernel's buffer: shedding starts while there is still room to spare
_CAUGHT_UP_FILL = 0.1  # below this, the analysis is keeping up
_STEP_S = 0.2  # for a step to show its effect
_CALM_S = 30.0  # before more flows are let in again; those then have a gap
_MOST_HALVINGS = 6  # so that one flow in 64 is always kept
_FLOW_HASH_MULTIPLIER = 0x2545F4914F6CDD1D


class Shedding:
    """Each step halves the flows that are kept. The caller passes the time."""

    def __init__(self) -> None:
        self.halvings = self.most_halvings = 0
        self._stepped_s = self._busy_s = -np.inf
        self._fill = 0.0

    def follow(self, fill: float, now_s: float) -> None:
        """`fill` is the share of the kernel's buffer that waits to be read."""
        if fill > _CAUGHT_UP_FILL:
            self._busy_s = now_s
        if now_s - self._stepped_s < _STEP_S:
            return
        if fill > _SHEDDING_FILL and fill >= self._fill and self.halvings < _MOST_HALVINGS:
            self.halvings, self._stepped_s = self.halvings + 1, now_s
            self.most_halvings = max(self.most_halvings, self.halvings)
        elif self.halvings and now_s - max(self._busy_s, self._stepped_s) > _CALM_S:
            self.halvings, self._stepped_s = self.halvings - 1, now_s
        self._fill = fill

    def keep(self, packets: Packets) -> Packets:
        """Return the packets of the flows that are kept, moved to the front of the batch.

        An empty batch goes through the kernel too, so that it can be loaded before capturing.
        """
        return (
            packets[: _keep(packets, self.halvings)]
            if self.halvings or not len(packets)
            else packets
        )


@kernel
def _keep(packets: Packets, halvings: int) -> int:
    kept = 0
    for place in range(len(packets)):
        packet = packets[place]
        source = (
            signed(packet.src_low) * _FLOW_HASH_MULTIPLIER + packet.sport
        ) * _FLOW_HASH_MULTIPLIER
        target = (
            signed(packet.dst_low) * _FLOW_HASH_MULTIPLIER + packet.dport
        ) * _FLOW_HASH_MULTIPLIER
        both = (source ^ source >> 29) + (target ^ target >> 29)
        if (both * _FLOW_HASH_MULTIPLIER >> 48) & (1 << halvings) - 1 == 0:
            packets[kept] = packet
            kept += 1
    return kept
