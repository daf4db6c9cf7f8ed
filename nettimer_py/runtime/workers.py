"""A thread pool in which a caller that waits for a result runs queued jobs itself."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from nettimer_py.runtime.threads import CORES

Item = TypeVar("Item")

# The flow table has a core, and the reader one if there are more than two. Beyond four workers the
# table is the bottleneck. A block's result is the same whichever takes it.
WORKERS = min(max(CORES - 2, 1), 4)


class Workers(Generic[Item]):
    """Jobs begin in the order given. One thread gives them, and asks for their results."""

    def __init__(self, count: int, name: str) -> None:
        self._threads = ThreadPoolExecutor(count, name)
        self._unbegun: deque[tuple[Callable[[], Item], Future[Item]]] = deque()

    def begin(self, work: Callable[[], Item]) -> "Future[Item]":
        future: Future[Item] = Future()
        self._unbegun.append((work, future))
        self._threads.submit(self._run_next)
        return future

    def result(self, future: "Future[Item]") -> Item:
        """Rather than leave its core idle, the caller takes jobs that no thread has begun."""
        while not future.done() and self._run_next():
            pass
        return future.result()

    def close(self) -> None:
        self._unbegun.clear()
        self._threads.shutdown()

    def _run_next(self) -> bool:
        try:
            work, future = self._unbegun.popleft()
        except IndexError:
            return False
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)
        return True
