"""What a worker does with one capture."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fsspec.implementations.local import LocalFileSystem

from nettimer_py.analysis.sources.captures import PacketSource
from nettimer_py.analysis.views import capacity
from nettimer_py.archive.locations import open_location, plain_errors
from nettimer_py.archive.store import Dataset, Job
from nettimer_py.capture.snapshots import snapshot
from nettimer_py.errors import NettimerError
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.selection import Selection

_LINE_HOSTS = 200  # of each capture; they are kept in its metadata


@dataclass(frozen=True)
class Request:
    folder: str
    output: str
    options: Options
    selection: Selection


@dataclass(frozen=True)
class Outcome:
    job: Job
    warnings: tuple[str, ...] = ()
    failure: str | None = None


def analyse_one(request: Request, job: Job) -> Outcome:
    """Messages name the capture as the archive does, wherever its copy lay."""
    path = job.path
    try:
        with _local_copy(request.folder, job) as path, snapshot(path) as held:
            source = PacketSource(Inputs(((held,),), request.selection))
            result = capacity.flows(source, request.options, _LINE_HOSTS)
            sha256 = held.sha256()
        warnings = [_renamed(line, path, job) for line in result.capture["warnings"]]
        result.capture["warnings"] = warnings
        with plain_errors(request.output):
            Dataset(request.output).add(job, result, sha256)
    except (NettimerError, OSError) as error:
        return Outcome(job, failure=_renamed(str(error), path, job))
    return Outcome(job, tuple(warnings))


def _renamed(message: str, path: str, job: Job) -> str:
    return f"{job.name}: {message.removeprefix(f'{path}: ').replace(path, job.name)}"


@contextlib.contextmanager
def _local_copy(folder: str, job: Job) -> Iterator[str]:
    files, _ = open_location(folder)
    if isinstance(files, LocalFileSystem):
        yield job.path
        return
    with tempfile.TemporaryDirectory(prefix="nettimer-") as scratch:
        with plain_errors(folder):
            files.get_file(job.path, copy := str(Path(scratch) / "capture"))
        yield copy
