"""Find an archive's captures, and run those that are not done yet on a Dask cluster."""

import contextlib
import fnmatch
import os
import posixpath
import queue
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import distributed

from nettimer_py.archive.catalogue import Catalogue
from nettimer_py.archive.cluster import connect
from nettimer_py.archive.locations import is_marker, open_location, plain_errors, without_passwords
from nettimer_py.archive.store import MANIFEST, Dataset, Job
from nettimer_py.archive.task import Outcome, Request, analyse_one
from nettimer_py.errors import NettimerError

_WORKER_CHECK_S = 2
# A capture is recognised by its content. A file that is none and has one of these endings is
# skipped with a warning, and does not count as a failure.
_DOCUMENTS = (".csv", ".html", ".json", ".log", ".md", ".pdf", ".png", ".sha256", ".txt", ".yaml")


@dataclass
class Progress:
    captures: int = 0
    done_before: int = 0  # under this name or another
    without_space: int = 0  # of the failures, those that were no fault of the capture's
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run(
    request: Request,
    pattern: str = "*",
    scheduler: str | None = None,
    workers: int | None = None,
    report: Callable[[str], None] = lambda line: None,
    bar: Any = lambda total: contextlib.nullcontext(),
    on_no_workers: Callable[[str], None] | None = None,
) -> Progress:
    """Analyse each capture that the dataset does not hold yet, and add it.

    `report` gets each failure and warning as it happens. `bar` opens a progress bar over bytes.
    `on_no_workers`, or else `report`, gets a message when the cluster has no worker.
    """
    with plain_errors(request.output):
        dataset = Dataset(request.output)
    with plain_errors(request.folder):
        source, jobs = _find_jobs(request.folder, pattern, dataset)
    with plain_errors(request.output):
        dataset.prepare({"folder": without_passwords(source), **_settings(request)})
        catalogue = Catalogue(dataset, jobs)
        waiting = [job for job in jobs if not catalogue.is_done(job)]
        waiting.sort(key=lambda job: -job.weight)
        progress = Progress(len(jobs), len(jobs) - len(waiting))
        request = replace(request, folder=source, outlined_lengths=catalogue.outlined_lengths())
        outcomes = _outcomes(request, waiting, scheduler, workers, on_no_workers or report)
        with contextlib.ExitStack() as stack:
            stack.callback(dataset.tidy)
            stack.callback(catalogue.save)
            stack.callback(outcomes.close)
            advance = stack.enter_context(bar(sum(job.weight for job in waiting)))
            for outcome in outcomes if waiting else ():
                if outcome.analysed and not catalogue.add(outcome.job, outcome.analysed):
                    progress.done_before += 1
                _record(outcome, progress, report)
                if advance:
                    advance(outcome.job.weight)
    return progress


def _record(outcome: Outcome, progress: Progress, report: Callable[[str], None]) -> None:
    warnings, failure = list(outcome.warnings), outcome.failure
    if failure and "not a capture" in failure and outcome.job.name.lower().endswith(_DOCUMENTS):
        warnings.append(f"{outcome.job.name}: skipped: not a capture")
        progress.captures -= 1
    elif failure and outcome.job.size_bytes == 0:  # a ring buffer's newest file, for the next run
        warnings.append(f"{failure}; it was passed over")
        progress.captures -= 1
    elif failure:
        progress.failures.append(failure)
        progress.without_space += outcome.lacked_space
        report(failure)
    progress.warnings += warnings
    for warning in warnings:
        report(f"warning: {warning}")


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
    """The options to store in the manifest: only those that differ from the defaults, so that a
    later release's new options do not make a dataset look different."""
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
    on_no_workers: Callable[[str], None],
) -> Generator[Outcome, None, None]:
    with connect(scheduler, workers, len(jobs)) as client:
        futures = client.map(analyse_one, [request] * len(jobs), jobs, pure=False)
        job_of = dict(zip((future.key for future in futures), jobs, strict=True))
        for future in _completed(client, futures, on_no_workers):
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


def _completed(
    client: Any, futures: list[Any], on_no_workers: Callable[[str], None]
) -> Iterator[Any]:
    """Yield the futures as they finish.

    Calls `on_no_workers` each time that the cluster is left without any, and keeps waiting: some
    clusters start workers on demand.
    """
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, had_workers = len(futures), True
    while left:
        try:
            future = finished.get(timeout=_WORKER_CHECK_S)
        except queue.Empty:
            with contextlib.suppress(OSError):  # the futures report a scheduler that is gone
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    on_no_workers(
                        "the Dask scheduler has no workers; waiting for one (`dask worker ADDRESS`)"
                    )
                had_workers = has_workers
            continue
        left -= 1
        yield future
