import contextlib
import sys
from pathlib import Path

if __name__ == "__main__":
    # `python -m` would import from the working folder before anywhere else.
    with contextlib.suppress(OSError):  # it may have been deleted
        if Path(sys.path[0]) == Path.cwd() != Path(__file__).parents[1]:
            del sys.path[0]

    from nettimer_py.cli import launch

    launch()
