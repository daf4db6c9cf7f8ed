"""Where a report's packets came from: each input's digest, size and time span."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nettimer_py.capture.files.streams import STANDARD_INPUT, copy_stream, is_file
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.sources import Source

_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class InputFile:
    name: str  # without its folder, so that a report does not depend on where it was made
    path: str  # as warnings name it
    role: str
    sha256: str
    size_bytes: int
    first_ns: int | None
    last_ns: int | None


@contextlib.contextmanager
def rereadable(inputs: Inputs) -> Iterator[Inputs]:
    """The same inputs, with each pipe or open file copied to a temporary file of its name."""
    with tempfile.TemporaryDirectory(prefix="nettimer-") as folder:

        def kept(source: Source) -> Source:
            if is_file(source):
                return source
            name = "standard input" if source == STANDARD_INPUT else Path(source).name
            copy = Path(tempfile.mkdtemp(dir=folder)) / name
            try:
                with open(copy, "wb") as file:
                    copy_stream(source, file)
            except OSError as error:
                raise CaptureError(f"{name}: cannot be read: {error.strerror}") from error
            return copy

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
        for _ in read_packets([path], tally := Tally()):
            pass
    times = tally.first_ns, tally.last_ns
    return InputFile(Path(path).name, tally.files[0], role, *digest, *times)


def digest_of(path: Source) -> tuple[str, int]:
    """The file's SHA-256, and its size."""
    digest, size_bytes = hashlib.sha256(), 0
    with open(path, "rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
            size_bytes += len(chunk)
    return digest.hexdigest(), size_bytes
