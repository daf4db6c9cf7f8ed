"""The files in a zip or tar archive, as the rotated files of one capture."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO

from nettimer_py.capture.files import pcap, pcapng, tars, zips
from nettimer_py.capture.files.streams import Source, Stream, copy_expanded, is_file
from nettimer_py.capture.snapshots import Snapshot
from nettimer_py.errors import CaptureError
from nettimer_py.options.sources import Opened

MOST_MEMBERS = 10_000  # each is opened to find its first time, so their number is bounded


class Member(Opened):
    """A file in an archive."""


def kind_of(stream: Stream) -> str | None:
    head = stream.peek(len(zips.ZIP_MAGIC))
    if head == zips.ZIP_MAGIC:
        return "zip"
    if head in (*pcap.MAGICS, pcapng.PCAPNG_MAGIC):
        return None  # a live pipe may hold no more than its header yet
    return "tar" if stream.peek(tars.MAGIC_END).endswith(tars.TAR_MAGIC) else None


@contextlib.contextmanager
def members(source: Source, stream: Stream, warnings: list[str]) -> Iterator[list[Source]]:
    """`stream` is the source, opened. Folders, links and hidden files are left out."""
    kind = kind_of(stream)
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(_seekable(source, stream))
        except OSError as error:
            raise CaptureError(
                f"{stream.name}: the {kind} archive cannot be copied to a temporary file "
                f"({error.strerror}); unpack it"
            ) from error
        if kind == "zip":
            listed = zips.contents(file, stream.name)
        else:
            listed = tars.contents(file, stream.name, MOST_MEMBERS + 1, warnings)
        if len(listed) > MOST_MEMBERS:
            raise CaptureError(f"{stream.name}: holds more than {MOST_MEMBERS} files; unpack it")
        yield [
            Member(f"{stream.name}/{name}", opener)
            for name, opener in listed
            if name.rpartition("/")[2][:1] not in ("", ".")
        ]


@contextlib.contextmanager
def _seekable(source: Source, stream: Stream) -> Iterator[IO[bytes]]:
    """The files are read in the order of their times, which is not that of the archive."""
    if (is_file(source) or isinstance(source, Snapshot)) and not stream.codec:
        with source.open() if isinstance(source, Snapshot) else open(source, "rb") as file:
            yield file
        return
    with tempfile.TemporaryFile() as copy:
        copy_expanded(stream, copy)
        yield copy
