"""A listener in a thread of its own."""

import contextlib
import logging
import threading
import time

from nettimer_py.probe import listener


class Listening:
    """Who comes and goes is logged to `nettimer_py.listen`, at the level INFO."""

    def __init__(self, address: str, port: int, duration_s: float, key: bytes | None) -> None:
        bound = listener.bind(address, port)
        self.address: str = bound.address[0]
        self.port: int = bound.address[1]
        self._stop, end_s = threading.Event(), time.monotonic() + duration_s
        answering = listener.Listener(logging.getLogger("nettimer_py.listen").info, key)

        def serve() -> None:
            with contextlib.closing(bound):
                listener.serve(
                    bound, answering, lambda: self._stop.is_set() or time.monotonic() >= end_s
                )

        self._thread = threading.Thread(target=serve, name="nettimer-listen", daemon=True)
        self._thread.start()

    def wait(self) -> None:
        self._thread.join()

    def close(self) -> None:
        self._stop.set()
        self.wait()

    def __enter__(self) -> "Listening":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
