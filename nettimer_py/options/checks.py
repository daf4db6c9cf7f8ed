"""Checks that many options share."""

import numbers
from collections.abc import Sequence

from nettimer_py.errors import OptionError


def check_count(name: str, value: object, most: int = 1 << 31) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 < int(value):
        raise OptionError(f"{name} must be a whole number of at least 1, not {value!r}")
    if int(value) > most:
        raise OptionError(f"{name} must be at most {most}, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
