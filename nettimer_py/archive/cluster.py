"""Connect to a Dask cluster, or start one on this machine."""

import contextlib
import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

import dask
import dask.system
import distributed

from nettimer_py.errors import NettimerError
from nettimer_py.options.probe import LOOPBACK_ADDRESS
from nettimer_py.pipeline.compiling import compiling_if_needed
from nettimer_py.pipeline.warm_up import warm_up

_CONNECT_S = 10
_DASK_VARIABLES = {"PYTHONHASHSEED", "PYTHONSAFEPATH", "__DASK_PARENT_PID"}
_CORES_PER_WORKER = 1.5  # an analysis has threads of its own, but not all are busy all the time


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Any]:
    """A client of the `scheduler`; without one, of local `workers`, at most one for each job."""
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            with compiling_if_needed():
                warm_up()  # once here, and not in every worker
            stack.enter_context(_keeping_environment())
            os.environ["PYTHONSAFEPATH"] = "1"  # or workers import from the working folder
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            workers = workers or math.ceil(dask.system.cpu_count() / _CORES_PER_WORKER)
            with _holding_back_interrupts():
                address = stack.enter_context(_local_cluster(min(workers, jobs)))
        try:
            with _holding_back_interrupts():
                client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
                stack.enter_context(client)
        except (OSError, ValueError) as error:
            raise NettimerError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        yield client


def _local_cluster(workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK_ADDRESS,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK_ADDRESS}:0"},
        worker_dashboard_address=f"{LOOPBACK_ADDRESS}:0",
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    )


@contextlib.contextmanager
def _holding_back_interrupts() -> Iterator[None]:
    """Ctrl-C takes effect after the block, since Dask cannot close what is half started.

    A terminal sends it to the workers too, and each would print a traceback. Processes that start
    in the block inherit a mask that keeps it from them; they end when the cluster is closed.
    """
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            held: list[int] = []
            stack.callback(lambda: signal.raise_signal(signal.SIGINT) if held else None)
            handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
            stack.callback(signal.signal, signal.SIGINT, handler)
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # its start would lift the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


@contextlib.contextmanager
def _keeping_environment() -> Iterator[None]:
    """Restore the environment variables that Dask sets in this process for its workers."""
    names = dask.config.get("distributed.nanny.pre-spawn-environ", {}).keys() | _DASK_VARIABLES
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
