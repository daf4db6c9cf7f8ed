"""What a tar archive holds. Nothing is unpacked, so its names and links are never followed."""

import contextlib
import functools
import tarfile
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, Any, cast

from nettimer_py.errors import CaptureError

TAR_MAGIC, MAGIC_END = b"ustar", 262  # in the first header, of both POSIX's form and GNU's
MOST_HEADER_BYTES = 32 << 20  # in all, so that an archive's headers cannot use up the memory
_TAR_ERRORS = (tarfile.TarError, IndexError, OSError, OverflowError, RecursionError, ValueError)


class _Rationed:
    """tarfile reads a header whole, however long it claims to be."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell, self.seekable = file, file.seek, file.tell, file.seekable
        self.left_bytes: float = MOST_HEADER_BYTES

    def read(self, count: int) -> bytes:
        self.left_bytes -= count
        if count < 0 or self.left_bytes < 0:
            raise ValueError("its headers are too long")
        return self._file.read(count)


def contents(
    file: IO[bytes], name: str, most: int, warnings: list[str]
) -> list[tuple[str, Callable[[], IO[bytes]]]]:
    """The names of up to `most` files, and how to open each while `file` is open.

    A tar has no list of its files, so all that comes before a cut or a damaged header is whole.
    """
    size_bytes, rationed = file.seek(0, 2), _Rationed(file)
    file.seek(0)
    try:
        archive = tarfile.TarFile(fileobj=cast(Any, rationed), errors="replace")
    except _TAR_ERRORS as error:
        raise CaptureError(f"{name}: the tar archive cannot be read ({error})") from error
    listed: list[tarfile.TarInfo] = []
    is_whole = False
    with contextlib.suppress(*_TAR_ERRORS):
        for member in islice(filter(tarfile.TarInfo.isfile, _onward(archive)), most):
            listed.append(member)
        file.seek(archive.offset)
        is_whole = file.read(tarfile.BLOCKSIZE) == tarfile.NUL * tarfile.BLOCKSIZE
    if not is_whole:
        warnings.append(
            f"{name}: the tar archive is cut short or damaged; only what comes before was read"
        )
    rationed.left_bytes = float("inf")
    for member in listed:
        member.size = min(member.size, size_bytes - member.offset_data)
    return [
        (one.name, functools.partial(_open, archive, one, f"{name}/{one.name}")) for one in listed
    ]


def _onward(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    """Older versions of Python go round in a circle where a size is negative."""
    for member in archive:
        if member.size < 0 or archive.offset <= member.offset:
            raise ValueError("a size is negative")
        yield member


def _open(archive: tarfile.TarFile, member: tarfile.TarInfo, name: str) -> IO[bytes]:
    if member.issparse():  # a few bytes could stand for any number of zeros
        raise CaptureError(f"{name!r}: is stored as a sparse file; unpack the archive first")
    return cast(IO[bytes], archive.extractfile(member))
