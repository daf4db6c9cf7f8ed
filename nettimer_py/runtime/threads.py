"""Run a generator ahead of its consumer. The kernels release the GIL, so both get a core."""

import os
import queue
import threading
from collections.abc import Generator, Iterator
from typing import TypeVar

Item = TypeVar("Item")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_DEPTH = 8
_STOP_CHECK_S = 0.1


def ahead(
    items: Iterator[Item], idle: tuple[float, Item] | None = None, depth: int = _DEPTH
) -> Generator[Item, None, None]:
    """The same items and the same exception. The thread ends when the consumer lets go.

    `idle` is a time in seconds, and an item to yield whenever nothing has come for that long.
    The thread is a daemon, since a read from a silent pipe cannot be interrupted.
    """
    handed: queue.Queue[tuple[Item] | BaseException | None] = queue.Queue(depth)
    stopped = threading.Event()

    def hand(message: tuple[Item] | BaseException | None) -> bool:
        while not stopped.is_set():
            try:
                handed.put(message, timeout=_STOP_CHECK_S)
            except queue.Full:
                continue
            return True
        return False

    def produce() -> None:
        try:
            if all(hand((item,)) for item in items):
                hand(None)
        except BaseException as error:
            hand(error)
        finally:
            if isinstance(items, Generator):
                items.close()

    def receive() -> tuple[Item] | BaseException | None:
        try:
            return handed.get(timeout=idle[0] if idle else None)
        except queue.Empty:
            return idle[1:] if idle else None

    threading.Thread(target=produce, name="nettimer-reader", daemon=True).start()
    try:
        while (message := receive()) is not None:
            if isinstance(message, BaseException):
                raise message
            yield message[0]
    finally:
        stopped.set()
