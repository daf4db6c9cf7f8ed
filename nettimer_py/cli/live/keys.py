"""Single keys from the terminal, while a live table is on it."""

import contextlib
import os
import select
import threading
from collections.abc import Callable, Iterator, Mapping

_POLL_S = 0.1


def has_keyboard() -> bool:
    """Whether standard input is a terminal and we are its foreground job. A background job would be
    stopped for reading it."""
    try:
        return os.isatty(0) and os.tcgetpgrp(0) == os.getpgrp()
    except (AttributeError, OSError):  # Windows; or it is not our terminal
        return False


@contextlib.contextmanager
def acting_on_keys(actions: Mapping[bytes, Callable[[], None]]) -> Iterator[None]:
    import termios
    import tty

    done, before = threading.Event(), termios.tcgetattr(0)

    def listen() -> None:
        with contextlib.suppress(OSError):
            while not done.is_set():
                if select.select([0], [], [], _POLL_S)[0]:
                    if not (key := os.read(0, 1)):
                        return
                    actions.get(key.lower(), lambda: None)()

    listener = threading.Thread(target=listen, name="nettimer-keys", daemon=True)
    try:
        tty.setcbreak(0, termios.TCSANOW)
        listener.start()
        yield
    finally:
        done.set()
        with contextlib.suppress(termios.error):  # the terminal is gone
            termios.tcsetattr(0, termios.TCSANOW, before)
