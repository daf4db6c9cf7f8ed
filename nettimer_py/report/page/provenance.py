"""Where a report's packets came from: each input's digest, size and time span."""

import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from nettimer_py.capture.files.records import NoPackets
from nettimer_py.capture.files.streams import STANDARD_INPUT, copy_stream, is_file, name_of
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.sources import Filtered, Opened, Source
from nettimer_py.report.page.contents import InputFile

_CHUNK_BYTES = 1 << 20


@contextlib.contextmanager
def rereadable(inputs: Inputs) -> Iterator[Inputs]:
    """The same inputs, with each pipe or open file copied to a temporary file."""
    with tempfile.TemporaryDirectory(prefix="nettimer-") as folder:

        def kept(source: Source) -> Source:
            if is_file(source):
                return source
            name = "standard input" if source == STANDARD_INPUT else os.fspath(source)
            try:
                with tempfile.NamedTemporaryFile(dir=folder, delete=False) as copy:
                    copy_stream(source, copy)
            except OSError as error:
                raise CaptureError(f"{name}: cannot be read: {error.strerror}") from error
            return Opened(name, lambda: open(copy.name, "rb"))

        yield replace(inputs, sides=tuple(tuple(map(kept, side)) for side in inputs.sides))


def describe_inputs(
    inputs: Inputs, tallies: list[Tally], digests: Iterator[tuple[str, int]]
) -> list[InputFile]:
    """`digests` gives `digest_of` each file in turn."""
    roles = ("sender's capture", "receiver's capture") if inputs.two_ended else ("capture",)
    files = []
    for side, role, tally in zip(inputs.sides, roles, tallies, strict=True):
        described = [
            _describe(path, role, tally if len(side) == 1 else None, next(digests)) for path in side
        ]
        files += sorted(described, key=lambda file: file.first_ns or 0)
    return files


def _describe(path: Source, role: str, tally: Tally | None, digest: tuple[str, int]) -> InputFile:
    if tally is None:
        tally = Tally()
        with contextlib.suppress(NoPackets):
            for _ in read_packets([path], tally):
                pass
    is_other = isinstance(path, Opened) and os.path.isfile(path)
    is_other = is_other and os.path.getsize(path) != digest[1]
    remark = "as an open file gave it, which differs from the file of this name" * is_other
    remark = "with a display filter of its own" if isinstance(path, Filtered) else remark
    times = tally.first_ns, tally.last_ns
    return InputFile(Path(path).name, name_of(path), role, remark, *digest, *times)


@contextlib.contextmanager
def digesting(paths: list[Source]) -> Iterator[Iterator[tuple[str, int]]]:
    """`digest_of` each file in turn. They are worked out while the block runs, and given up when
    it ends."""
    unwanted = threading.Event()
    with ThreadPoolExecutor(1, "nettimer-digest") as thread:
        try:
            yield thread.map(partial(digest_of, gives_up=unwanted.is_set), paths)
        finally:
            unwanted.set()


def digest_of(path: Source, gives_up: Callable[[], bool] = lambda: False) -> tuple[str, int]:
    """The file's SHA-256, and its size."""
    digest, size_bytes = hashlib.sha256(), 0
    with path.open() if isinstance(path, Opened) else open(path, "rb") as file:
        while not gives_up() and (chunk := file.read(_CHUNK_BYTES)):
            digest.update(chunk)
            size_bytes += len(chunk)
    return digest.hexdigest(), size_bytes
