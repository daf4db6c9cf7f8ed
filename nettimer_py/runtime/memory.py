"""Return freed memory to the system."""

import ctypes
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_BATCH_BYTES = 14_000_000  # just above the largest batch of bytes, packets or samples


def give_back_memory() -> None:
    """glibc keeps all that it ever needed at once, in each thread, unless it is asked."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def keep_memory_tight() -> None:
    """For a process of our own: have glibc reuse batches, and return all that is larger."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, _BATCH_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * _BATCH_BYTES)
