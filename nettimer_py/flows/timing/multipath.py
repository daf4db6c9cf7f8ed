"""Multipath TCP's subflows share one receive window, which counts from the Data ACK (RFC 8684).

So a subflow's own bytes in flight do not show that the window has room. The connection's do, and
each subflow carries the numbers for them, so the subflows need not be matched with each other.
The Data ACK is taken as it passes the tap. Far from the sender it is too recent, and a full window
is missed.
"""

import numpy as np

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import DATA_NUMBERED, MULTIPATH, Record
from nettimer_py.flows.samples import GUESSED_SCALE, SHARED_WINDOW_FULL, SUBFLOW
from nettimer_py.runtime.kernels import inlined

# The connection's bytes in flight as a share of a full window. They can seem to overrun it, since a
# later Data ACK may have come by another subflow.
_LEAST_FULL_SHARE, _MOST_FULL_SHARE = 0.75, 1.25


@inlined
def note_data_ack(flow: Record, packet: Record) -> None:
    """Take an ACK for the data of `flow`."""
    if packet.marks & DATA_NUMBERED and not packet.payload_bytes:
        flow.sender.data_ack = packet.head
        flow.sender.has_data_ack = True


@inlined
def describe_subflow(flow: Record, packet: Record, sample: Record) -> None:
    """Flag the sample of a data packet, once its receive window is filled in."""
    sender = flow.sender
    if packet.marks & MULTIPATH or sender.has_data_ack:
        sample.flags |= SUBFLOW
        is_known = sender.has_data_ack and packet.marks & DATA_NUMBERED != 0
        if is_known and sample.window_bytes > 0 and not sample.flags & GUESSED_SCALE:
            share = signed(np.int32(packet.head - sender.data_ack)) / sample.window_bytes
            sample.flags |= SHARED_WINDOW_FULL * (_LEAST_FULL_SHARE < share < _MOST_FULL_SHARE)
