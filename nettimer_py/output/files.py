"""Output files: whole or not at all, and never in place of an input or a capture."""

import contextlib
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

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
    """Of a name such as /dev/stdout. Opening that anew would empty a file that it leads to."""
    named = re.fullmatch(r"/dev/std(out|err)|/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    return int(named[2] or (1 if named[1] == "out" else 2)) if named else None


@contextlib.contextmanager
def replacing(path: Place) -> Iterator[Path]:
    """A path to write to, which becomes `path` when the block succeeds."""
    descriptor = _own_descriptor(path)
    try:
        with _renaming(path) if descriptor is None else _copying(descriptor) as draft:
            yield draft
    except BrokenPipeError:
        raise
    except OSError as error:
        raise NettimerError(f"{path}: cannot write: {error.strerror or error}") from error


@contextlib.contextmanager
def _copying(descriptor: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder) / "output")
        with open(draft, "rb") as written, open(descriptor, "wb", closefd=False) as output:
            shutil.copyfileobj(written, output)


@contextlib.contextmanager
def _renaming(path: Place) -> Iterator[Path]:
    direct = os.path.exists(path) and not os.path.isfile(path)  # a device or a pipe
    target = Path(path) if direct else Path(os.path.realpath(path))
    draft = target if direct else target.with_name(f".nettimer-{secrets.token_hex(6)}.part")
    try:
        yield draft
        if not direct:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        if not direct:
            with contextlib.suppress(OSError):
                draft.unlink()
