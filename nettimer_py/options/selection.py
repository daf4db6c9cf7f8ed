"""Which packets the user wants: by address, name, port and time."""

import ipaddress
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from nettimer_py.errors import OptionError
from nettimer_py.options.host_names import name_pattern

Network: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network
_Address: TypeAlias = str | ipaddress.IPv4Address | ipaddress.IPv6Address
Hosts: TypeAlias = _Address | Iterable[_Address]
Networks: TypeAlias = str | Network | Iterable[str | Network]
Ports: TypeAlias = int | str | Iterable[int | str]
Time: TypeAlias = str | float | date

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_SECONDS = re.compile(r"\+?(\d{1,20}(\.\d*)?|\.\d+)", re.ASCII)
# Python keeps only microseconds, and before 3.11 reads neither Z nor a fraction of any length.
_FRACTION = re.compile(r"(?:(?<=:\d\d:\d\d)|(?<=T\d{6}))[.,](\d+)", re.ASCII)
_INT64_MAX_NS = 2**63 - 1


class Instant(NamedTuple):
    time_ns: int
    relative: bool = False  # to the capture's first packet

    def since_epoch_ns(self, origin_ns: int) -> int:
        return min(self.time_ns + origin_ns * self.relative, _INT64_MAX_NS)


@dataclass(frozen=True)
class Selection:
    """A packet is kept if it passes every kind of filter given, by any one of its values."""

    networks: tuple[Network, ...] = ()  # a host is a network of one address
    ports: tuple[int, ...] = ()
    start: Instant | None = None
    end: Instant | None = None  # the first instant left out
    display_filter: str | None = None
    names: tuple[str, ...] = ()  # of hosts, as patterns; one kind of filter with `networks`

    @classmethod
    def of(
        cls,
        host: Hosts | None = None,
        net: Networks | None = None,
        port: Ports | None = None,
        start: Time | None = None,
        end: Time | None = None,
        display_filter: str | None = None,
    ) -> "Selection":
        hosts = [*map(_host, _values("host", host))]
        names = tuple(one for one in hosts if isinstance(one, str))
        addresses = (one for one in hosts if not isinstance(one, str))
        networks = (*addresses, *map(_network, _values("net", net)))
        first, last = _instant("start", start), _instant("end", end)
        if first and last and first.relative == last.relative and first >= last:
            raise OptionError(f"start must be before end, but {start} is not before {end}")
        if display_filter is not None and not (
            isinstance(display_filter, str)
            and display_filter.strip()
            and "\0" not in display_filter
        ):
            raise OptionError(f"display_filter must be a Wireshark filter, not {display_filter!r}")
        ports = tuple(map(_port, _values("port", port)))
        return cls(networks, ports, first, last, display_filter, names)

    def holds(self, address: str) -> bool:
        host = ipaddress.ip_address(address)
        return not self.networks or any(host in network for network in self.networks)


def _values(name: str, given: Any) -> list[Any]:
    if given is None:
        return []
    single = isinstance(given, str | bytes | Network) or not isinstance(given, Iterable)
    values = [given] if single else list(given)
    if not values:
        raise OptionError(f"{name} is an empty list, which no packet could match")
    return [part for v in values for part in (v.split(",") if isinstance(v, str) else [v])]


def _host(value: Any) -> Network | str:
    try:
        return ipaddress.ip_network(ipaddress.ip_address(str(value).strip()).packed)
    except ValueError:
        if isinstance(value, str) and (pattern := name_pattern(value.strip())):
            return pattern
        advice = " (use net for a network)" * ("/" in str(value))
        raise OptionError(
            f"host must be an IPv4 or IPv6 address, or a name such as example.com or "
            f"*.example.com, not {value!r}{advice}"
        ) from None


def _network(value: Any) -> Network:
    try:
        return ipaddress.ip_network(str(value).strip(), strict=False)
    except ValueError:
        raise OptionError(
            f"net must be a network such as 192.0.2.0/24 or 2001:db8::/32, not {value!r}"
        ) from None


def _port(value: Any) -> int:
    text = str(value).strip()
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > 0xFFFF:
        raise OptionError(f"port must be a number from 0 to 65535, not {value!r}")
    return int(text)


def _instant(name: str, value: Any) -> Instant | None:
    if value is None:
        return None
    try:
        instant = _read_instant(value)
        if 0 <= instant.time_ns <= _INT64_MAX_NS:
            return instant
    except (ValueError, ArithmeticError):
        pass
    raise OptionError(
        f"{name} must be an ISO 8601 time such as 2025-06-15T15:06:40Z, seconds since 1970, "
        f"or +SECONDS from the first packet, not {value!r}"
    )


def _read_instant(value: Any) -> Instant:
    text = str(value).strip()  # a date, a datetime and those of pandas and numpy all print as ISO
    if isinstance(value, numbers.Real) or _SECONDS.fullmatch(text):
        return Instant(int(Decimal(text) * 10**9), text.startswith("+"))
    fraction = _FRACTION.search(text)
    moment = datetime.fromisoformat(re.sub("[Zz]$", "+00:00", _FRACTION.sub("", text)))
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=timezone.utc)
    rest_ns = int(fraction[1][:9].ljust(9, "0")) if fraction else 0
    return Instant((moment - _EPOCH) // timedelta(microseconds=1) * 1000 + rest_ns)
