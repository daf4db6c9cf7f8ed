"""The first run on a machine compiles the kernels: say so, and put other cores to it."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nettimer_py.runtime.cache import on_first_compile

STAGES = ("table", "estimator")  # of compiling_ahead.py
_NOTICE = "nettimer: compiling packet loops for this machine; later runs reuse them"


@contextlib.contextmanager
def compiling_if_needed() -> Iterator[None]:
    """While this process compiles the reader, two others fill the cache with the later stages."""
    helpers: list[subprocess.Popen[bytes]] = []

    def begin() -> None:
        with contextlib.suppress(OSError):
            print(_NOTICE, file=sys.stderr, flush=True)
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for stage in STAGES:
            with contextlib.suppress(OSError):
                command = [sys.executable, "-m", "nettimer_py.pipeline.compiling_ahead", stage]
                helpers.append(subprocess.Popen(command, cwd=Path(__file__).parents[2], **quiet))

    try:
        with on_first_compile(begin):
            yield
    finally:
        for helper in helpers:
            helper.kill()  # if it is still at work, nothing here needed what it makes
            helper.wait()
