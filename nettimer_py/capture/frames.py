"""The frame index: what a record walker or a live source hands to the decoder."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import Bytes

FRAME = np.dtype(
    [
        ("time_ns", "i8"),
        ("offset", "i8"),  # of the frame's first byte in the buffer that goes with the index
        ("captured_bytes", "u4"),
        ("wire_bytes", "u4"),
        ("link_type", "u2"),  # a LINKTYPE_ number
        ("marks", "u1"),  # become the packet's marks
    ],
    align=True,
)
Frames: TypeAlias = NDArray[np.void]

# In place of a link type: a record that Wireshark numbers as a frame, and that holds no packet.
NO_PACKET = 0xFFFF

# The most that libpcap accepts in one pcapng block. A BIG TCP packet is at most 512 kB.
MAX_RECORD_BYTES = 16 << 20


class Damage(Exception):
    """The bytes at the walker's position cannot be a record. The message says why."""


class Excess(Damage):
    """A record is well formed, but beyond a limit or of an unknown version.

    Unlike other damage, that is never the truncated tail that a crash leaves.
    """


class Walker(Protocol):
    """Finds the frames in one file format. It does no I/O, and keeps no reference to the bytes."""

    resolution_ns: int  # the coarsest clock that the file has declared so far
    started: bool  # whether the file's header has been read
    expects_more: bool  # the caller clears it at the end of the file
    link_types: set[int]  # that it has declared so far
    repair: str | None  # what was wrong with its times, and has been put right

    def find_record(self, data: Bytes) -> int:
        """The first place at which a record like those so far seems to begin; or -1."""

    def walk(self, data: Bytes, at: int, frames: Frames) -> tuple[int, int]:
        """Index whole records from `at` on; return how many frames, and where to go on.

        Staying at `at` asks for more bytes. Damage is raised only for the record at `at` itself,
        so every frame before it has been handed over.
        """
