"""Wait for a descriptor, whatever its number: `select` takes none beyond 1,023."""

import select


def is_readable(descriptor: int, timeout_s: float | None) -> bool:
    """Whether a read would not block, which includes end of file and errors.

    It may wait up to a millisecond less than asked.
    """
    if not hasattr(select, "poll"):
        return bool(select.select([descriptor], [], [], timeout_s)[0])
    waiting = select.poll()
    waiting.register(descriptor, select.POLLIN)
    return bool(waiting.poll(None if timeout_s is None else int(1000 * max(timeout_s, 0))))
