"""The files in a zip archive, as the rotated files of one capture."""

import contextlib
import functools
import tempfile
import zipfile
from collections.abc import Iterator
from typing import IO

from nettimer_py.capture.files.streams import Source, Stream, is_file
from nettimer_py.errors import CaptureError
from nettimer_py.options.sources import Opened

MOST_MEMBERS = 10_000
_CHUNK_BYTES = 1 << 20
_ENCRYPTED = 1
_NO_LIST = "not a zip file"  # zipfile's words, though the file begins as one
# Python expands the other methods without a bound on memory.
_STREAMED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_FAULTS = (zipfile.BadZipFile, EOFError, NotImplementedError, OSError, OverflowError, ValueError)


class Member(Opened):
    """A file in an archive."""


@contextlib.contextmanager
def members(source: Source, stream: Stream) -> Iterator[list[Source]]:
    """`stream` is the source, opened. Folders and hidden files are left out."""
    with contextlib.ExitStack() as stack:
        try:
            if is_file(source) and not stream.codec:
                file: IO[bytes] = stack.enter_context(open(source, "rb"))
            else:  # an archive's list of contents is at its end
                file, space = stack.enter_context(tempfile.TemporaryFile()), bytearray(_CHUNK_BYTES)
                while count := stream.read_into(memoryview(space)):
                    file.write(space[:count])
            size_bytes, archive = file.seek(0, 2), stack.enter_context(zipfile.ZipFile(file))
        except _FAULTS as error:
            why = (
                "it is cut short, and lacks its list of files" if _NO_LIST in str(error) else error
            )
            raise CaptureError(f"{stream.name}: the zip archive cannot be read ({why})") from error
        listed = archive.infolist()
        if len(listed) > MOST_MEMBERS:
            raise CaptureError(f"{stream.name}: holds more than {MOST_MEMBERS} files; unpack it")
        if sum(member.compress_size for member in listed) > size_bytes:
            raise CaptureError(f"{stream.name}: the files in this zip archive overlap")
        yield [
            Member(
                name := f"{stream.name}/{one.filename}",
                functools.partial(_open, archive, one, name),
            )
            for one in listed
            if one.filename.rpartition("/")[2][:1] not in ("", ".")
        ]


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> IO[bytes]:
    if member.flag_bits & _ENCRYPTED:
        raise CaptureError(f"{name!r}: is encrypted; unpack the archive first")
    if member.compress_type not in _STREAMED:
        raise CaptureError(f"{name!r}: is neither stored nor deflated; unpack the archive first")
    try:
        return archive.open(member)
    except _FAULTS as error:
        raise CaptureError(f"{name!r}: cannot be read ({error})") from error
