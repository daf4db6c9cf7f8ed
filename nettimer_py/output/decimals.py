"""Many floats as the digits that `repr` gives them: the fewest that read back as the same float."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.runtime.kernels import helper, kernel

Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]

_RANGE = (1e-4, 1e15)  # `repr` has no exponent here, and every power of ten that is needed is exact
_POWERS = np.array([float(10**places) for places in range(21)])
_MOST_PLACES = 18  # that fit in an integer
_SPLITTER = 2.0**27 + 1
_DOUBT = 1e-9


def split_at_point(values: Floats) -> tuple[Numbers, Numbers]:
    """The digits before the point; and those after it, behind a 1 that keeps their zeros.

    Both are -1 where `repr` has to be asked: beyond the range, and where the last digit is a tie.
    """
    wholes, fractions = np.full((2, len(values)), -1)
    with np.errstate(invalid="ignore", over="ignore"):
        _split(values, np.spacing(values), wholes, fractions)
    return wholes, fractions


@kernel
def _split(values: Floats, spacings: Floats, wholes: Numbers, fractions: Numbers) -> None:
    for place in range(len(values)):
        value = values[place]
        if value == 0 and 1 / value > 0:
            wholes[place], fractions[place] = 0, 10
        elif _RANGE[0] <= value < _RANGE[1]:
            digits, places = _shortest(value, spacings[place])
            while places > 1 and digits % 10 == 0:
                digits, places = digits // 10, places - 1
            if 0 < places <= _MOST_PLACES:
                unit = int(_POWERS[places])
                wholes[place], fractions[place] = digits // unit, unit + digits % unit


@helper
def _shortest(value: float, spacing: float) -> tuple[int, int]:
    """Digits, and how many follow the point; or 0 for both. If 15 or fewer will do, they are the
    first 15 but for zeros. And 17 always do."""
    fewest = _MOST_PLACES
    while value * _POWERS[fewest] >= _RANGE[1]:
        fewest -= 1
    for places in range(fewest, fewest + 3):
        scaled, error = _product(value, _POWERS[places])
        rest = scaled - np.rint(scaled) + error
        off, room = abs(rest - np.rint(rest)), spacing / 2 * _POWERS[places]
        if abs(off - room) < _DOUBT or 0.5 - _DOUBT < off < room:
            break
        if off < room:
            return int(np.rint(scaled)) + int(np.rint(rest)), places
    return 0, 0


@helper
def _product(one: float, other: float) -> tuple[float, float]:
    """Rounded, and exactly what that left out (Dekker, 1971)."""
    (one_high, one_low), (other_high, other_low) = _halves(one), _halves(other)
    error = one_high * other_high - one * other + one_high * other_low + one_low * other_high
    return one * other, error + one_low * other_low


@helper
def _halves(value: float) -> tuple[float, float]:
    high = _SPLITTER * value - (_SPLITTER * value - value)
    return high, value - high
