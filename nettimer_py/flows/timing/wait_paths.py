"""Tell where a slow round trip waited: on the data's path, or on the ACKs'.

A TCP timestamp gives a packet's one-way delay from its sender, plus an unknown constant. Its rise
is compared with that of the whole round trip. A clock that does not tick each millisecond gives
values out of range, and then the ACKs' path is not blamed.
"""

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import STAMP_TICK_NS
from nettimer_py.runtime.kernels import inlined

_LEAST_WAIT_NS = 10 * STAMP_TICK_NS
_TSVAL_ERROR_NS = 3 * STAMP_TICK_NS
_NEGLIGIBLE_SHARE = 0.1  # of the wait


@inlined
def lag_ns(flow: Record, packet: Record) -> int:
    """How much longer this packet took to the tap than the quickest of its direction before it."""
    delay_ns = packet.time_ns - signed(packet.tsval) * STAMP_TICK_NS
    lag_ns = delay_ns - flow.delays.min_tsval_delay_ns
    flow.delays.min_tsval_delay_ns = min(flow.delays.min_tsval_delay_ns, delay_ns)
    return lag_ns


@inlined
def count_wait(row: Record, waited_ns: float, outward_ns: float) -> None:
    """Count a round trip that waited `waited_ns`, of which `outward_ns` was on the data's path."""
    if waited_ns > _LEAST_WAIT_NS:
        row.delays.waits += 1
        negligible_ns = max(_TSVAL_ERROR_NS, _NEGLIGIBLE_SHARE * waited_ns)
        row.delays.ack_path_waits += -_TSVAL_ERROR_NS < outward_ns < negligible_ns
