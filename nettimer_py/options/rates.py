"""Rates as people write them."""

import math
import numbers
import re
from typing import Any, NamedTuple

from nettimer_py.errors import OptionError

_RATE = re.compile(r"(\d+\.?\d*|\.\d+)(e\d+)?\s*([kKmMgGtT]?)(bit/s|bits/s|bit|bps|b/s|b)?")
_DOWN_AND_UP = re.compile(rf"(?P<down>{_RATE.pattern})\s*/\s*(?P<up>{_RATE.pattern})")
_LEAST_BPS = 5000  # a smaller number is likely megabits with the "M" left out
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


class Claim(NamedTuple):
    down_bps: float
    up_bps: float | None = None


def parse_claim(given: Any, name: str) -> Claim:
    """One rate, or down and up: 100M/20M, 100/20 Mb/s, or a pair of rates."""
    if isinstance(given, str) and (both := _DOWN_AND_UP.fullmatch(given.strip())):
        down, up = (_RATE.fullmatch(both[way]) for way in ("down", "up"))
        assert down and up
        is_bare = not (down[2] or down[3] or down[4]) and float(down[1]) < _LEAST_BPS
        given = down[0] + up[3] * is_bare, up[0]
    if isinstance(given, tuple | list) and len(given) == 2:
        return Claim(parse_rate(given[0], name), parse_rate(given[1], name))
    return Claim(parse_rate(given, name))


def parse_rate(given: str | float, name: str) -> float:
    """Bits a second from 100M, 1.5 Gb/s, 100Mbps or a number. Bytes (MB/s) are refused."""
    bps = math.nan
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        bps = float(given)
    elif isinstance(given, str) and (parts := _RATE.fullmatch(given.strip())):
        bps = float(parts[1] + (parts[2] or "")) * _PREFIXES[parts[3].lower()]
    if not _LEAST_BPS <= bps < math.inf:
        raise OptionError(
            f"{name} must be a rate in bits a second, with its prefix, "
            f"such as 100M, 1.5Gb/s or 512k, not {given!r}"
        )
    return bps
