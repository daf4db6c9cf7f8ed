"""Checks that many options share."""

import numbers
from collections.abc import Sequence
from typing import cast

from nettimer_py.errors import OptionError


def check_count(name: str, value: object, most: int = 1 << 31) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 < int(value):
        raise OptionError(f"{name} must be a whole number of at least 1, not {value!r}")
    if int(value) > most:
        raise OptionError(f"{name} must be at most {most}, not {value!r}")


def check_interval(seconds: object) -> int:
    """Returns it in nanoseconds."""
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if not (is_number and 0.001 <= cast(float, seconds) <= 86_400):
        raise OptionError(f"interval must be from 0.001 to 86400 seconds, not {seconds!r}")
    return round(cast(float, seconds) * 1e9)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
