"""Output files: whole or not at all, and never in place of an input or a capture."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from nettimer_py.errors import NettimerError, OptionError

Place = str | os.PathLike[str]


def check_output(path: Place, inputs: Iterable[Place]) -> None:
    """Refuse, before any work is done, an output that could not or must not be written."""
    for source in inputs:
        with contextlib.suppress(OSError):
            same = os.path.samestat(
                os.stat(path), os.fstat(0) if source == "-" else os.stat(source)
            )
            if same and os.path.isfile(path):
                raise OptionError(f"{path}: the output would overwrite an input")
    _check_place(path)
    if _own_descriptor(path) is None and os.path.isfile(path):
        from nettimer_py.capture.recognition import refuse_to_replace_capture  # loads numpy

        refuse_to_replace_capture(path, "choose another name for the output")


def check_saved_capture(path: Place, overwrite: bool) -> None:
    """As `check_output`, for a capture. That may replace another if the user says so."""
    from nettimer_py.capture.recognition import refuse_to_replace_capture

    _check_place(path)
    if not overwrite:
        advice = "choose another name, or give --overwrite (in Python, overwrite=True)"
        refuse_to_replace_capture(path, advice)


def _check_place(path: Place) -> None:
    if _own_descriptor(path) is not None:
        return
    if os.path.isdir(path):
        raise NettimerError(f"{path}: cannot write: it is a folder")
    if not Path(path).absolute().parent.is_dir():
        raise NettimerError(f"{path}: cannot write: its folder does not exist")


def _own_descriptor(path: Place) -> int | None:
    """The descriptor that a name such as /dev/stdout stands for, or None for any other name.

    Opening it by name would truncate a file that the shell has redirected it to.
    """
    named = re.fullmatch(r"/dev/std(out|err)|/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    return int(named[2] or (1 if named[1] == "out" else 2)) if named else None


@contextlib.contextmanager
def replacing(path: Place) -> Iterator[BinaryIO]:
    """Open an output. A regular file is replaced only if the block succeeds; a descriptor, a
    device or a pipe is written directly."""
    try:
        with _open_output(path) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise NettimerError(f"{path}: cannot write: {error.strerror or error}") from error


def _open_output(path: Place) -> contextlib.AbstractContextManager[BinaryIO]:
    if (descriptor := _own_descriptor(path)) is not None:
        return open(descriptor, "wb", closefd=False)
    if os.path.exists(path) and not os.path.isfile(path):
        return open(path, "wb")
    return _write_then_rename(Path(os.path.realpath(path)))


@contextlib.contextmanager
def _write_then_rename(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".nettimer-{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
