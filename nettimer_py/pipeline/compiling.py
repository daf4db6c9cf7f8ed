"""Tell the user why the first run on a machine is slow."""

import contextlib
import sys

from nettimer_py.runtime.kernels import on_first_compile

_NOTICE = "nettimer: compiling packet loops for this machine; later runs reuse them"


def compiling_if_needed() -> contextlib.AbstractContextManager[None]:
    """Print the notice once, if anything in the block has to be compiled."""
    return on_first_compile(_print_notice)


def _print_notice() -> None:
    with contextlib.suppress(OSError):  # standard error may be closed or full
        print(_NOTICE, file=sys.stderr, flush=True)
