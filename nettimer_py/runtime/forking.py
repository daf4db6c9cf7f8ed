"""Share work that holds the GIL among copies of this process."""

import contextlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import IO, TypeVar

from nettimer_py.runtime.threads import CORES

Item = TypeVar("Item")


def side_by_side(jobs: Sequence[Callable[[], Item]]) -> list[Item]:
    """Each job's result. What a copy fails to do is done here, so that its error is raised here."""
    may_fork = sys.platform == "linux" and threading.active_count() == 1
    shares = max(min(CORES, len(jobs)), 1) if may_fork else 1
    done: dict[int, Item] = {}
    with contextlib.ExitStack() as stack:
        answers = []
        for share in range(1, shares):
            with contextlib.suppress(OSError):  # no room for another process
                answers.append(_fork({n: jobs[n] for n in range(share, len(jobs), shares)}, stack))
        done |= {number: jobs[number]() for number in range(0, len(jobs), shares)}
        for answer in answers:
            with contextlib.suppress(EOFError, pickle.UnpicklingError):
                done |= pickle.load(answer)
    return [done[number] if number in done else job() for number, job in enumerate(jobs)]


def _fork(jobs: dict[int, Callable[[], Item]], stack: contextlib.ExitStack) -> IO[bytes]:
    reading, writing = os.pipe()
    answer = stack.enter_context(open(reading, "rb"))
    with open(writing, "wb") as pipe:
        if not (copy := os.fork()):
            try:
                answer.close()  # so that it is not left writing to itself, if this process dies
                pickle.dump({number: job() for number, job in jobs.items()}, pipe)
                pipe.flush()
            finally:
                os._exit(0)
    stack.callback(os.waitpid, copy, 0)
    stack.callback(os.kill, copy, signal.SIGKILL)
    return answer
