"""Standard streams that are closed, or that lead nowhere any more."""

import io
import os
import sys


def prepare() -> None:
    """Open /dev/null on each closed standard descriptor, or the next file opened would get it.

    Writing to a closed standard output still fails, since results would be lost. Messages to a
    closed standard error are dropped.
    """
    if sys.stdin is None:
        _open_null(os.O_RDONLY)
    if sys.stdout is None:
        sys.stdout = open(_open_null(os.O_RDONLY), "w", closefd=False)
    if sys.stderr is None:
        sys.stderr = open(_open_null(os.O_WRONLY), "w", closefd=False)
    for stream in (sys.stdout, sys.stderr):  # a code page may lack a character of a name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def finish() -> None:
    """Keep the interpreter from failing when it flushes the streams at exit."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            discard(stream.fileno())


def discard(descriptor: int) -> None:
    """From now on, what is written to it is dropped."""
    with open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), descriptor)


def _open_null(flags: int) -> int:
    """Open /dev/null, which takes the lowest free descriptor."""
    descriptor = os.open(os.devnull, flags)
    os.set_inheritable(descriptor, True)
    return descriptor
