"""Get memory from the system in good time, and return what is freed."""

import ctypes
import mmap
import sys
import threading
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_BATCH_BYTES = 14_000_000  # just above the largest batch of bytes, packets or samples
_MADV_POPULATE_WRITE = 23  # since Linux 5.14; earlier ones refuse it
_HUGE_PAGE_BYTES = 1 << 21


def claim_ahead(array: Any) -> None:
    """Have another core get the pages of an array that is about to be filled. Its content stays.

    In a virtual machine, the first use of a page can take longer than filling it.
    """

    def claim() -> None:
        advise, stop = ctypes.CDLL(None).madvise, array.ctypes.data + array.nbytes
        for at in range(array.ctypes.data & -mmap.PAGESIZE, stop, _HUGE_PAGE_BYTES):
            size = min(stop - at, _HUGE_PAGE_BYTES)
            advise(ctypes.c_void_p(at), ctypes.c_size_t(size), _MADV_POPULATE_WRITE)

    if sys.platform == "linux":
        threading.Thread(target=claim, name="nettimer-memory", daemon=True).start()


def give_back_pages(array: Any) -> None:
    """Of an array whose content is no longer needed. It may be written again."""
    first, stop = array.ctypes.data + mmap.PAGESIZE - 1, array.ctypes.data + array.nbytes
    first, stop = first & -mmap.PAGESIZE, stop & -mmap.PAGESIZE
    if sys.platform == "linux" and first < stop:
        size = ctypes.c_size_t(stop - first)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first), size, mmap.MADV_DONTNEED)


def unused_zeros(size_bytes: int) -> mmap.mmap:
    """They take memory only where they are written, which the heap's do not promise."""
    return mmap.mmap(-1, size_bytes, access=mmap.ACCESS_COPY)


def give_back_memory() -> None:
    """glibc keeps all that it ever needed at once, in each thread, unless it is asked."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def keep_memory_tight() -> None:
    """For a process of our own: have glibc reuse batches, in any thread, and return all that is
    larger."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_THRESHOLD, _BATCH_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * _BATCH_BYTES)
