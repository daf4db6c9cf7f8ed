"""Rates as people write them."""

import math
import numbers
import re

from nettimer_py.errors import OptionError

_RATE = re.compile(r"(\d+\.?\d*|\.\d+)(e\d+)?\s*([kKmMgGtT]?)(bit/s|bits/s|bit|bps|b/s|b)?")
_LEAST_BPS = 5000  # a smaller number has lost its M
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def parse_rate(given: str | float, name: str) -> float:
    """Bits a second from 100M, 1.5 Gb/s, 100Mbps or a number. Bytes (MB/s) are refused."""
    bps = math.nan
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        bps = float(given)
    elif isinstance(given, str) and (parts := _RATE.fullmatch(given.strip())):
        bps = float(parts[1] + (parts[2] or "")) * _PREFIXES[parts[3].lower()]
    if not _LEAST_BPS <= bps < math.inf:
        raise OptionError(
            f"{name} must be a rate in bits a second, such as 100M, 1.5Gb/s or 512k, not {given!r}"
        )
    return bps
