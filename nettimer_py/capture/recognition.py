"""Know a capture by its content, so that no output takes its place."""

import os

from nettimer_py.capture.files import archives
from nettimer_py.capture.files.streams import Source, open_stream
from nettimer_py.capture.files.tshark_input import is_capture
from nettimer_py.errors import CaptureError, OptionError


def refuse_to_replace_capture(path: str | os.PathLike[str], advice: str) -> None:
    """A file that cannot be looked into may be a capture, and is refused too."""
    if not os.path.isfile(path):
        return
    try:
        found = _holds_capture(os.path.abspath(path))  # "-" would be standard input
    except CaptureError as error:
        raise OptionError(f"{error}; it may be a capture, so it is kept; {advice}") from error
    if found:
        raise OptionError(f"{path}: the output would overwrite a capture; {advice}")


def _holds_capture(source: Source, in_archive: bool = False) -> bool:
    with open_stream(source) as stream:
        if not archives.kind_of(stream):
            return is_capture(stream)
        if in_archive:
            raise CaptureError(f"{stream.name!r}: is an archive within an archive")
        with archives.members(source, stream, []) as members:
            return any(_holds_capture(member, in_archive=True) for member in members)
