"""What a marked function is until something has to be compiled."""

import functools
from collections.abc import Callable
from typing import Any


class Deferred:
    """Stands for something of numba's, which is made when a kernel that uses it is compiled."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.get = functools.cache(make)
