"""Tell when a sender slowed down for a congestion mark.

With classic ECN it says so itself, by CWR (RFC 3168). With Accurate ECN (RFC 9768), the flags AE,
CWR and ECE are one counter, of the marks that their sender has received. The counter begins at 5,
so a connection shows by AE that it is of this kind, also where its handshake was not captured.
"""

import numpy as np

from nettimer_py.capture.packets import AE, CWR, ECE, SYN, Record
from nettimer_py.runtime.kernels import inlined


@inlined
def note_counter(flow: Record, packet: Record) -> None:
    """Follow the counter in an ACK for the data of `flow`. The marks of one round trip are one."""
    marks = flow.marks
    counter = (packet.marks & AE != 0) | packet.tcp_flags & (CWR | ECE)
    if counter != marks.counter and marks.is_counting and marks.is_accurate:
        if not marks.has_slowed or np.int32(packet.ack - marks.recover) > 0:
            marks.is_due = marks.has_slowed = True
            marks.recover = flow.sequence.sent_high
    marks.counter = counter
    marks.is_counting = flow.sequence.has_data  # in the handshake, the flags mean other things


@inlined
def has_slowed(flow: Record, packet: Record) -> bool:
    """Whether this data packet is the first since its sender slowed down."""
    if not flow.marks.is_accurate:  # which the first ACK may yet show it to be
        return packet.tcp_flags & (CWR | SYN) == CWR and flow.marks.is_counting
    is_due = flow.marks.is_due
    flow.marks.is_due = False
    return is_due
