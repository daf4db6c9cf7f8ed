"""Find an archive's captures, and run those that are not done yet on a Dask cluster."""

import contextlib
import fnmatch
import logging
import os
import posixpath
import queue
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import dask
import distributed

from nettimer_py.analysis.compiling import compiling_if_needed
from nettimer_py.analysis.warm_up import warm_up
from nettimer_py.archive.locations import is_marker, open_location, plain_errors, without_passwords
from nettimer_py.archive.store import MANIFEST, Dataset, Job
from nettimer_py.archive.task import Outcome, Request, analyse_one
from nettimer_py.errors import NettimerError
from nettimer_py.options.probe import LOOPBACK

_CONNECT_S, _LOOK_S = 10, 2
_DASK_VARIABLES = {"PYTHONHASHSEED", "PYTHONSAFEPATH", "__DASK_PARENT_PID"}
_CORES_PER_WORKER = 1.5  # an analysis has threads of its own, but not all are busy all the time
# Content decides what is a capture. A name like these only makes "not a capture" no failure.
_DOCUMENTS = (".csv", ".html", ".json", ".log", ".md", ".pdf", ".png", ".sha256", ".txt", ".yaml")


@dataclass
class Progress:
    captures: int = 0
    done_before: int = 0
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run(
    request: Request,
    pattern: str = "*",
    scheduler: str | None = None,
    workers: int | None = None,
    tell: Callable[[str], None] = lambda line: None,
    bar: Any = lambda total: contextlib.nullcontext(),
    waits: Callable[[str], None] | None = None,
) -> Progress:
    """`tell` gets each failure and warning as it comes; `bar` opens a progress bar over bytes.
    `waits`, or else `tell`, is told when there is no worker."""
    with plain_errors(request.output):
        dataset = Dataset(request.output)
    with plain_errors(request.folder):
        source, jobs = _find_jobs(request.folder, pattern, dataset)
    with plain_errors(request.output):
        dataset.prepare({"folder": without_passwords(source), **_settings(request)})
        waiting = sorted(dataset.still_to_do(jobs), key=lambda job: -job.weight)
        progress = Progress(len(jobs), len(jobs) - len(waiting))
        request = Request(source, _absolute(request.output), request.options, request.selection)
        with bar(sum(job.weight for job in waiting)) as advance:
            outcomes = _outcomes(request, waiting, scheduler, workers, waits or tell)
            for outcome in outcomes if waiting else ():
                _record(outcome, progress, tell)
                if advance:
                    advance(outcome.job.weight)
        dataset.tidy()
    return progress


def _record(outcome: Outcome, progress: Progress, tell: Callable[[str], None]) -> None:
    warnings, failure = list(outcome.warnings), outcome.failure
    if failure and "not a capture" in failure and outcome.job.name.lower().endswith(_DOCUMENTS):
        warnings.append(f"{outcome.job.name}: skipped: not a capture")
        progress.captures -= 1
    elif failure and outcome.job.size_bytes == 0:  # a ring's newest file; the next run takes it
        warnings.append(f"{failure}; it was passed over")
        progress.captures -= 1
    elif failure:
        progress.failures.append(failure)
        tell(failure)
    progress.warnings += warnings
    for warning in warnings:
        tell(f"warning: {warning}")


def _absolute(url: str) -> str:
    """Workers have a working directory of their own."""
    return url if "://" in url else os.path.abspath(os.path.expanduser(url))


def _find_jobs(folder: str, pattern: str, dataset: Dataset) -> tuple[str, list[Job]]:
    files, root = open_location(folder)
    if not files.isdir(root):
        raise NettimerError(f"{folder}: {'not a' if files.exists(root) else 'no such'} folder")
    found = files.find(root, detail=True)
    datasets = [path.removesuffix(MANIFEST) for path in found if path.endswith(f"/{MANIFEST}")]
    is_inside = dataset.root.startswith(f"{root.rstrip('/')}/")
    outputs = (*datasets, *[f"{dataset.root.rstrip('/')}/"] * is_inside)
    folders, jobs = {posixpath.dirname(path) for path in found}, []
    for path, info in sorted(found.items()):
        name = path.removeprefix(root.rstrip("/")).lstrip("/")
        is_hidden = any(part.startswith(".") for part in name.split("/"))
        if not name or is_marker(path) or (path in folders and info["size"] == 0):
            continue
        if is_hidden or path.startswith(outputs) or not fnmatch.fnmatchcase(name, pattern):
            continue
        if info.get("islink") and files.isfile(path):
            info = {
                **info,
                "type": "file",
                "size": os.path.getsize(path),
                "mtime": os.path.getmtime(path),
            }
        if info["type"] == "file":  # a pipe or a device would never end
            jobs.append(Job.of(name, path, info))
    if not jobs:
        raise NettimerError(f"{folder}: holds no file" + f" like {pattern}" * (pattern != "*"))
    return _absolute(folder).rstrip("/") or "/", jobs


def _settings(request: Request) -> dict[str, str]:
    """What differs from the defaults, so that a later release's new options do not count."""
    return {
        one.name: str(value)
        for given in (request.options, request.selection)
        for one in fields(given)
        if (value := getattr(given, one.name)) != one.default and one.name != "max_flows"
    }


def _outcomes(
    request: Request,
    jobs: list[Job],
    scheduler: str | None,
    workers: int | None,
    waits: Callable[[str], None],
) -> Iterator[Outcome]:
    with _client(scheduler, workers, len(jobs)) as client:
        futures = client.map(analyse_one, [request] * len(jobs), jobs, pure=False)
        job_of = dict(zip((future.key for future in futures), jobs, strict=True))
        for future in _completed(client, futures, waits):
            job = job_of[future.key]
            if future.status == "finished":
                try:
                    yield future.result()
                except distributed.KilledWorker:
                    yield Outcome(job, failure=f"{job.name}: its workers kept dying")
            elif future.status == "error":
                yield Outcome(job, failure=without_passwords(f"{job.name}: {future.exception()!r}"))
            else:
                raise NettimerError("the Dask scheduler went away; run this again to resume")
            future.release()


def _completed(client: Any, futures: list[Any], waits: Callable[[str], None]) -> Iterator[Any]:
    """Says so, once each time, when the cluster has no worker. Some start theirs on demand."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, had_workers = len(futures), True
    while left:
        try:
            future = finished.get(timeout=_LOOK_S)
        except queue.Empty:
            with contextlib.suppress(OSError):  # the futures tell of a scheduler that is gone
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    waits(
                        "the Dask scheduler has no workers; waiting for one (`dask worker ADDRESS`)"
                    )
                had_workers = has_workers
            continue
        left -= 1
        yield future


@contextlib.contextmanager
def _keeping_environment() -> Iterator[None]:
    """Dask sets variables for its workers, in this process, and leaves them."""
    names = dask.config.get("distributed.nanny.pre-spawn-environ", {}).keys() | _DASK_VARIABLES
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def _client(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            with compiling_if_needed():
                warm_up()  # once here, and not in every worker
            stack.enter_context(_keeping_environment())
            os.environ["PYTHONSAFEPATH"] = "1"  # or workers import from the working folder
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            cluster = distributed.LocalCluster(
                n_workers=min(workers or -int(-(os.cpu_count() or 1) // _CORES_PER_WORKER), jobs),
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                worker_dashboard_address=f"{LOOPBACK}:0",
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
            address: Any = stack.enter_context(cluster)
        else:
            address = scheduler
        try:
            client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise NettimerError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        yield stack.enter_context(client)
