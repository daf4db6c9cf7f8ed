"""Folders on disk and in object stores, and messages about them that give no password away."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import fsspec
from fsspec.implementations.cached import CachingFileSystem

from nettimer_py.errors import NettimerError

# A space may be part of a password. But within a message, it is all that shows where a URL ends.
_PASSWORD, _PASSWORD_IN_TEXT = (
    re.compile(rf"(://[^/:@{end}]*):(?!\d+/[^@{end}]*/)(?:(?!://)[^{end}])*@")
    for end in (r"\n", r"\s")
)
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az", "oss", "oci"}


def without_passwords(url: str) -> str:
    return _PASSWORD.sub(r"\1@", url)


def _hiding(url: str, message: str) -> str:
    """Remove the URL's password from a message, even where a store quotes it as part of a bucket's
    name."""
    for found in _PASSWORD.finditer(url):
        message = message.replace(found[0].removeprefix(found[1]), "@")
    return _PASSWORD_IN_TEXT.sub(r"\1@", message)


def open_location(url: str) -> tuple[Any, str]:
    if "://" not in url:  # fsspec would read `::` in a folder's name as a chain of file systems
        files = fsspec.filesystem("file")
        return files, files._strip_protocol(url)
    return fsspec.core.url_to_fs(url)


def has_buckets(files: Any) -> bool:
    """Whether this is an object store: it has no folders, and writes an object atomically."""
    if isinstance(files, CachingFileSystem):
        return has_buckets(files.fs)
    protocols = {files.protocol} if isinstance(files.protocol, str) else {*files.protocol}
    return bool(_OBJECT_STORES & protocols)


def is_marker(path: str) -> bool:
    """An empty object, by which consoles and Hadoop show a folder."""
    return path.endswith(("/", "_$folder$"))


@contextlib.contextmanager
def plain_errors(url: str) -> Iterator[None]:
    """Turn any error of a remote store into a NettimerError without the password.

    Each store's package has its own exceptions, so `Exception` has to be caught.
    """
    try:
        yield
    except NettimerError as error:
        raise type(error)(_hiding(url, str(error))) from None
    except BrokenPipeError:
        raise
    except Exception as error:
        if "://" not in url and not isinstance(error, OSError):
            raise
        place, why = getattr(error, "filename", None) or url, getattr(error, "strerror", None)
        why = " ".join(str(why or error).split()) or type(error).__name__
        raise NettimerError(_hiding(url, f"{place}: {why}")) from None
