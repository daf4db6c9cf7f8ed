"""Where a report's packets came from: each input's digest, size and time span."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from nettimer_py.capture.files.records import NoPackets
from nettimer_py.capture.files.streams import name_of
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.snapshots import Snapshot, snapshot
from nettimer_py.capture.tally import Tally
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.sources import Source
from nettimer_py.output.page.contents import InputFile

_MOST_OPEN_FILES = 64  # macOS allows a process 256


@contextlib.contextmanager
def snapshots_of(inputs: Inputs) -> Iterator[tuple[Inputs, list[Snapshot]]]:
    """Fix each input at its present length, so that both passes and the digest see the same bytes.
    Gives the inputs to read, and their snapshots."""
    files: list[Snapshot] = []
    with contextlib.ExitStack() as stack:

        def held(source: Source) -> Snapshot:
            files.append(stack.enter_context(snapshot(source, len(files) < _MOST_OPEN_FILES)))
            return files[-1]

        yield replace(inputs, sides=tuple(tuple(map(held, side)) for side in inputs.sides)), files


def describe_inputs(
    inputs: Inputs, tallies: list[Tally], digests: Iterator[tuple[Snapshot, str]]
) -> list[InputFile]:
    """`digests` is from `digesting` their files."""
    roles = ("sender's capture", "receiver's capture") if inputs.two_ended else ("capture",)
    files = []
    for side, role, tally in zip(inputs.sides, roles, tallies, strict=True):
        described = [
            _describe(*next(digests), role, tally if len(side) == 1 else None) for _ in side
        ]
        files += sorted(described, key=lambda file: file.first_ns or 0)
    return files


def _describe(file: Snapshot, sha256: str, role: str, tally: Tally | None) -> InputFile:
    if tally is None:
        tally = Tally()
        with contextlib.suppress(NoPackets):
            for _ in read_packets([file], tally):
                pass
    is_other = file.is_copy and os.path.isfile(file) and os.path.getsize(file) != file.size_bytes
    remark = "as an open file gave it, which differs from the file of this name" * is_other
    remark = "with a display filter of its own" if file.display_filter else remark
    times = tally.first_ns, tally.last_ns
    return InputFile(Path(file).name, name_of(file), role, remark, sha256, file.size_bytes, *times)


@contextlib.contextmanager
def digesting(files: list[Snapshot]) -> Iterator[Iterator[tuple[Snapshot, str]]]:
    """Compute each file's SHA-256 in a thread while the block runs. Leaving the block cancels what
    is unfinished."""
    unwanted = threading.Event()
    with ThreadPoolExecutor(1, "nettimer-digest") as thread:
        try:
            yield thread.map(lambda file: (file, file.sha256(unwanted.is_set)), files)
        finally:
            unwanted.set()
