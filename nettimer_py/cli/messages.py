"""What goes to standard error: messages, and progress on a terminal."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from nettimer_py.output.plain import printable

Progress = Callable[[int], None] | None

_BAR_DELAY_S = 0.5  # work that ends sooner shows no bar


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # the results may still have a reader
        print(f"nettimer: {printable(message)}", file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def total_bytes(files: Iterable[str | os.PathLike[str]]) -> int | None:
    """The size of the files, unless one is a pipe."""
    sizes = [os.path.getsize(file) if os.path.isfile(file) else None for file in files]
    return None if None in sizes else sum(size or 0 for size in sizes)


@contextlib.contextmanager
def working(files: Iterable[str | os.PathLike[str]], passes: int = 1) -> Iterator[Progress]:
    """While the block runs, say if kernels are being compiled, and show a progress bar over
    `passes` reads of the files."""
    from nettimer_py.pipeline.compiling import compiling_if_needed

    size = total_bytes(files)
    with compiling_if_needed(), progress_bar(size and passes * size) as progress:
        yield progress


@contextlib.contextmanager
def progress_bar(total: int | None, delay_s: float = _BAR_DELAY_S) -> Iterator[Progress]:
    """A function to call with each number of bytes read; None unless there is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    started_s, done, lock = time.monotonic(), 0, threading.Lock()
    bar: Any = None
    ended = False

    def advance(count: int) -> None:
        nonlocal bar, done
        with lock:
            done += count
            if bar is None and not ended and time.monotonic() - started_s >= delay_s:
                bar = _start_bar(total) if done < (total or done + 1) else None
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        with lock:
            ended = True
            if bar is not None:
                bar.stop()


def _start_bar(total: int | None) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("reading"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=total)
    bar.start()
    return bar
