"""On which way a round trip waited: the data's, or the ACKs'.

A TCP timestamp gives a packet's delay from its sender, but for a constant. That is held against
the wait of the whole round trip. A clock that does not tick each millisecond fails both tests.
"""

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import STAMP_TICK_NS
from nettimer_py.runtime.kernels import inlined

_LEAST_WAIT_NS = 10 * STAMP_TICK_NS
_BLUR_NS = 3 * STAMP_TICK_NS
_LITTLE = 0.1  # of the wait


@inlined
def lag_ns(flow: Record, packet: Record) -> int:
    """How much longer this packet took to the tap than the quickest of its direction before it."""
    delay_ns = packet.time_ns - signed(packet.tsval) * STAMP_TICK_NS
    lag_ns = delay_ns - flow.delays.min_tsval_delay_ns
    flow.delays.min_tsval_delay_ns = min(flow.delays.min_tsval_delay_ns, delay_ns)
    return lag_ns


@inlined
def count_wait(row: Record, waited_ns: float, outward_ns: float) -> None:
    """Of a round trip's wait, `outward_ns` was the data's."""
    if waited_ns > _LEAST_WAIT_NS:
        row.delays.waits += 1
        row.delays.ack_path_waits += -_BLUR_NS < outward_ns < max(_BLUR_NS, _LITTLE * waited_ns)
