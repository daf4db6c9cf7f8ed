"""What a worker does with one capture."""

import contextlib
import errno
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from fsspec.implementations.local import LocalFileSystem

from nettimer_py.archive.catalogue import Analysed
from nettimer_py.archive.fingerprints import Fingerprinter
from nettimer_py.archive.locations import open_location, plain_errors
from nettimer_py.archive.outlines import Outline, Outliner
from nettimer_py.archive.store import Job, table_of
from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.frames import Frames
from nettimer_py.capture.snapshots import snapshot
from nettimer_py.errors import NettimerError
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.selection import Selection
from nettimer_py.options.sources import Opened, Source
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.pipeline.views import capacity

_LINE_HOSTS = 200  # of each capture; they are kept in its metadata
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Request:
    folder: str
    output: str
    options: Options
    selection: Selection
    outlined_lengths: bytes = b""  # as the dataset's catalogue gives them


@dataclass(frozen=True)
class Outcome:
    job: Job
    warnings: tuple[str, ...] = ()
    failure: str | None = None
    lacked_space: bool = False
    analysed: Analysed | None = None


def analyse_one(request: Request, job: Job) -> Outcome:
    """Analyse one capture. Messages name it by its path within the archive."""
    fingerprinter, outliner = Fingerprinter(), Outliner(request.outlined_lengths)

    def identify(data: Bytes, frames: Frames) -> None:
        fingerprinter.add(data, frames)
        outliner.add(frames)

    try:
        with snapshot(_source(request.folder, job)) as held:
            source = PacketSource(Inputs(((held,),), request.selection))
            source.tallies[0].on_frames = identify
            result = capacity.flows(source, request.options, _LINE_HOSTS)
            sha256 = held.sha256()
    except (NettimerError, OSError) as error:
        if why := _lack_of_space(error):
            failure = f"{job.name}: not done: the folder {tempfile.gettempdir()} is full ({why})"
            return Outcome(job, failure=failure, lacked_space=True)
        return Outcome(job, failure=_renamed(str(error), job))
    warnings = [_renamed(line, job) for line in result.capture["warnings"]]
    result.capture["warnings"] = warnings
    fingerprint = fingerprinter.fingerprint()
    table = table_of(job, result, fingerprint, sha256, held.size_bytes)
    analysed = Analysed(table, fingerprint, Outline.of(result.capture), outliner.outlines)
    return Outcome(job, tuple(warnings), analysed=analysed)


def _lack_of_space(error: BaseException | None) -> str | None:
    """The system's message if a full disk caused the error. A worker writes only temporary files,
    so it is the temporary folder that is full."""
    while error:
        if isinstance(error, OSError) and error.errno in _NO_SPACE:
            return error.strerror
        error = error.__cause__ or error.__context__
    return None


def _renamed(message: str, job: Job) -> str:
    return f"{job.name}: {message.removeprefix(f'{job.path}: ').replace(job.path, job.name)}"


def _source(folder: str, job: Job) -> Source:
    files, _ = open_location(folder)
    if isinstance(files, LocalFileSystem):
        return job.path
    # A web server need not serve ranges of a file, so there it is read as one stream.
    options = {"block_size": 0} if folder.startswith(("http://", "https://")) else {}

    @contextlib.contextmanager
    def remote() -> Iterator[IO[bytes]]:
        with plain_errors(folder), files.open(job.path, "rb", **options) as file:
            yield file

    return Opened(job.path, remote)
