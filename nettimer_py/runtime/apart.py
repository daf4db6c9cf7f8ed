"""Call a function in a process of its own, where it may change what it likes."""

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nettimer_py.errors import NettimerError

_START = "import sys, pickle; sys.path[:] = pickle.load(sys.stdin.buffer); "
_START += f"from {__name__} import _serve; _serve()"


@contextlib.contextmanager
def apart(module: str, function: str) -> Iterator[Callable[..., Any]]:
    """A stand-in for the function, to be called once. Its module loads while the block runs.

    It takes nothing from the working folder: no module, and no settings such as a matplotlibrc.
    """
    command, folder = [sys.executable, "-I", "-c", _START, module, function], Path(__file__).parent
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    try:
        process = subprocess.Popen(command, cwd=folder, **pipes)
    except OSError as error:
        raise NettimerError(f"cannot start {sys.executable}: {error.strerror}") from error

    def call(*arguments: Any) -> Any:
        answer, complaint = process.communicate(pickle.dumps(arguments))
        if process.returncode:
            last = complaint.decode(errors="replace").strip().rpartition("\n")[2]
            raise NettimerError(f"{function} failed with status {process.returncode}: {last}")
        return pickle.loads(answer)

    with process:
        try:
            assert process.stdin
            places = [*filter(os.path.isabs, sys.path), str(folder.parents[1])]
            process.stdin.write(pickle.dumps(places))
            process.stdin.flush()
            yield call
        finally:
            process.kill()


def _serve() -> None:
    gc.disable()  # it ends soon, and its imports make many objects
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    function = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
    pickle.dump(function(*pickle.load(sys.stdin.buffer)), answers)
    answers.flush()
    os._exit(0)
