"""Run a generator ahead of its consumer. The kernels release the GIL, so both get a core."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_DEPTH = 8
_STOP_CHECK_S = 0.1


class _Groups(queue.Queue[Any]):
    """A queue of lists. A new list joins the last one while their items' total length fits."""

    def __init__(self, depth: int, longest: int) -> None:
        super().__init__(depth)
        self._longest, self._room = longest, 0

    def _put(self, message: Any) -> None:
        """`Queue.put` calls this, with the lock held."""
        length = max(len(message[0]), 1) if isinstance(message, list) else None
        if self.queue and length and length <= self._room:
            self.queue[-1] += message
            self._room -= length
        else:
            self.queue.append(message)
            self._room = self._longest - length if length else 0


def ahead(
    items: Iterator[Item],
    idle: tuple[float, Item] | None = None,
    depth: int = _DEPTH,
    gather: tuple[int, Callable[[list[Item]], Item]] | None = None,
) -> Generator[Item, None, None]:
    """The same items and the same exception. The thread ends when the consumer lets go.

    `idle` is a time in seconds, and an item to yield whenever nothing has come for that long.
    `gather` is a length, and a function that joins items. Short ones that wait are joined up to
    that length, and count as one in `depth`.
    The thread is a daemon, since a read from a silent pipe cannot be interrupted.
    """
    handed: queue.Queue[list[Item] | BaseException | None] = (
        _Groups(depth, gather[0]) if gather else queue.Queue(depth)
    )
    stopped = threading.Event()

    def hand(message: list[Item] | BaseException | None) -> bool:
        while not stopped.is_set():
            try:
                handed.put(message, timeout=_STOP_CHECK_S)
            except queue.Full:
                continue
            return True
        return False

    def produce() -> None:
        try:
            if all(hand([item]) for item in items):
                hand(None)
        except BaseException as error:
            hand(error)
        finally:
            if isinstance(items, Generator):
                items.close()

    def receive() -> list[Item] | BaseException | None:
        try:
            return handed.get(timeout=idle[0] if idle else None)
        except queue.Empty:
            return [idle[1]] if idle else None

    threading.Thread(target=produce, name="nettimer-reader", daemon=True).start()
    try:
        while (message := receive()) is not None:
            if isinstance(message, BaseException):
                raise message
            yield gather[1](message) if gather and len(message) > 1 else message[0]
    finally:
        stopped.set()
