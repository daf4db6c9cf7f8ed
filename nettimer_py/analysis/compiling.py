"""The first run on a machine compiles the kernels: say so, and put a second core to it."""

import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nettimer_py.runtime.cache import on_first_compile

_NOTICE = "nettimer: compiling packet loops for this machine; later runs reuse them"


@contextlib.contextmanager
def compiling_if_needed() -> Iterator[None]:
    """While this process compiles the reader, another fills the cache with the estimator."""
    helpers: list[subprocess.Popen[bytes]] = []

    def begin() -> None:
        print(_NOTICE, file=sys.stderr, flush=True)
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with contextlib.suppress(OSError):
            command = [sys.executable, "-m", __name__]
            root = Path(__file__).parents[2]
            helpers.append(subprocess.Popen(command, cwd=root, **quiet))

    try:
        with on_first_compile(begin):
            yield
    finally:
        for helper in helpers:
            helper.kill()  # if it is still at work, nothing here needed what it makes
            helper.wait()


def _compile_estimator() -> None:
    import numpy as np

    from nettimer_py.estimators.auto.method import Auto
    from nettimer_py.flows.samples import ADJACENT, BLOCK, PAIR, SAMPLE, Blocks

    blocks, samples = np.zeros(1, BLOCK), np.zeros(20, SAMPLE)
    blocks["stop"], samples["time_ns"] = len(samples), 1001 * np.arange(len(samples))
    samples[["link_gap_ns", "ip_bytes", "segments", "flags"]] = 1001, 1500, 1, ADJACENT | PAIR
    Auto(whole_flows=True).judge(Blocks(blocks, samples))


if __name__ == "__main__":
    gc.disable()  # it ends soon, and numba makes many objects
    _compile_estimator()
