"""What a zip archive holds."""

import functools
import zipfile
from collections.abc import Callable
from typing import IO

from nettimer_py.errors import CaptureError

ZIP_MAGIC = b"PK\3\4"
_ENCRYPTED_FLAG = 1
_NO_LIST = "not a zip file"  # zipfile's words, though the file begins as one
# Python expands the other methods without a bound on memory.
_STREAMED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    EOFError,
    NotImplementedError,
    OSError,
    OverflowError,
    ValueError,
)


def contents(file: IO[bytes], name: str) -> list[tuple[str, Callable[[], IO[bytes]]]]:
    """Each entry's name, and how to open it while `file` is open."""
    try:
        size_bytes, archive = file.seek(0, 2), zipfile.ZipFile(file)
    except _ZIP_ERRORS as error:
        why = "it is cut short, and lacks its list of files" if _NO_LIST in str(error) else error
        raise CaptureError(f"{name}: the zip archive cannot be read ({why})") from error
    listed = archive.infolist()
    if sum(member.compress_size for member in listed) > size_bytes:
        raise CaptureError(f"{name}: the files in this zip archive overlap")
    return [
        (one.filename, functools.partial(_open, archive, one, f"{name}/{one.filename}"))
        for one in listed
    ]


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> IO[bytes]:
    if member.flag_bits & _ENCRYPTED_FLAG:
        raise CaptureError(f"{name!r}: is encrypted; unpack the archive first")
    if member.compress_type not in _STREAMED:
        raise CaptureError(f"{name!r}: is neither stored nor deflated; unpack the archive first")
    try:
        return archive.open(member)
    except _ZIP_ERRORS as error:
        raise CaptureError(f"{name!r}: cannot be read ({error})") from error
