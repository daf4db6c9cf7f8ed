"""A UDP socket that knows when each datagram left or arrived, and with what TTL.

On Linux the kernel reads the clock (SO_TIMESTAMPING) and a pair leaves in one system call.
Elsewhere this process reads the clock, and sends the datagrams one after the other.
"""

import contextlib
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from nettimer_py.options.probe import LARGEST_BYTES, ProbeError
from nettimer_py.probe.sendmmsg import send_together
from nettimer_py.runtime.waiting import is_readable

Address: TypeAlias = tuple[Any, ...]
Ancillary: TypeAlias = tuple[int, int, bytes]

LINUX = sys.platform == "linux"
# Linux's numbers, which the socket module lacks.
_SO_TIMESTAMPING = 37
_TX_SOFTWARE, _RX_SOFTWARE, _SOFTWARE, _TX_SCHED = 1 << 1, 1 << 3, 1 << 4, 1 << 8
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_RECVTTL, _IPV6_MTU_DISCOVER = 8, 10, 12, 23
_NEVER_FRAGMENT = 2
_MSG_ERRQUEUE = 0x2000

_TIMESPEC, _INT = struct.Struct("@ll"), struct.Struct("@i")
_ANCILLARY_BYTES = 512
_SOCKET_BUFFER_BYTES = 2 << 20  # for a whole train, as far as the system allows
_POLL_TICK_S = 0.001
_FRAME_HEAD_BYTES = 256  # holds the link, IP and UDP headers and the start of the payload


@dataclass(frozen=True)
class Datagram:
    payload: bytes
    peer: Address
    time_ns: int
    by_kernel: bool = False
    ttl: int = 0
    reply_from: tuple[Ancillary, ...] = ()  # makes a reply come from the address that was asked


def resolve(host: str, port: int, ip_version: int | None = None) -> list[tuple[int, Address]]:
    """Return each address of a host with its family, in the system's order of preference."""
    family = {None: socket.AF_UNSPEC, 4: socket.AF_INET, 6: socket.AF_INET6}[ip_version]
    bare = host.removeprefix("[").removesuffix("]")
    if bare.lower().startswith("::ffff:") and "." in bare:  # IPv4 on the wire, so sized as that
        bare = bare.rpartition(":")[2]
    try:
        found = socket.getaddrinfo(bare, port, family, socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "not a host name"
        raise ProbeError(f"{host}: cannot find its address: {reason}") from error
    return list(dict.fromkeys((entry[0], entry[4]) for entry in found))


def name_of(address: Address) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Endpoint:
    def __init__(self, family: int) -> None:
        if not hasattr(socket.socket, "recvmsg"):
            raise ProbeError("probing needs Linux, macOS or a BSD")
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
            self._try_option(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
        self._is_ipv6 = family == socket.AF_INET6
        self.header_bytes = 48 if self._is_ipv6 else 28  # of IP and UDP

    def close(self) -> None:
        self._socket.close()

    @property
    def address(self) -> Address:
        return self._socket.getsockname()

    def listen(self, address: Address) -> None:
        if self._is_ipv6:
            self._try_option(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if LINUX:
            self._try_option(socket.SOL_SOCKET, _SO_TIMESTAMPING, _RX_SOFTWARE | _SOFTWARE)
            self._try_option(socket.IPPROTO_IP, _IP_RECVTTL, 1)
            if self._is_ipv6:
                self._try_option(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
                self._try_option(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            else:
                self._try_option(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        self._socket.bind(address)

    def connect(self, address: Address) -> None:
        self.stamp_departures(True)
        if LINUX:
            self._try_option(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
            self._try_option(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT)
        self._socket.connect(address)

    def stamp_departures(self, wanted: bool) -> None:
        if LINUX:  # not every driver stamps, so the queue before it is asked too
            flags = (_TX_SOFTWARE | _TX_SCHED) * wanted | _SOFTWARE
            self._try_option(socket.SOL_SOCKET, _SO_TIMESTAMPING, flags)

    def _try_option(self, level: int, option: int, value: int) -> None:
        """Set a socket option if the system has it. Probing works without, less exactly."""
        with contextlib.suppress(OSError):
            self._socket.setsockopt(level, option, value)

    def send(self, datagrams: Sequence[tuple[bytes, int]]) -> tuple[int, int]:
        """Send payloads, each with its TTL, back to back. Gives how many left, and about when."""
        level = socket.IPPROTO_IPV6 if self._is_ipv6 else socket.IPPROTO_IP
        if LINUX:
            option = socket.IPV6_HOPLIMIT if self._is_ipv6 else socket.IP_TTL
            return send_together(self._socket.fileno(), datagrams, level, option)
        option = socket.IPV6_UNICAST_HOPS if self._is_ipv6 else socket.IP_TTL
        time_ns = time.time_ns()
        for sent, (payload, ttl) in enumerate(datagrams):
            self._socket.setsockopt(level, option, ttl)
            try:
                self._socket.send(payload)
            except OSError:
                if not sent:
                    raise
                return sent, time_ns
        return len(datagrams), time_ns

    def reply(self, request: Datagram, payload: bytes) -> None:
        with contextlib.suppress(OSError):  # like any lost reply, it will be asked for again
            self._socket.sendmsg([payload], request.reply_from, 0, request.peer)

    def receive(self, timeout_s: float) -> Datagram | None:
        """Return the next datagram, or None.

        None may come before the timeout, since a transmit timestamp also ends the wait.
        """
        if not is_readable(self._socket.fileno(), timeout_s) and 0 < timeout_s < _POLL_TICK_S:
            time.sleep(timeout_s)
        try:
            payload, ancillary, _, peer = self._socket.recvmsg(LARGEST_BYTES, _ANCILLARY_BYTES)
        except BlockingIOError:
            return None
        now_ns = time.time_ns()
        options = {(level, kind): data for level, kind, data in ancillary}
        stamp_ns = _stamp_ns(ancillary)
        ttl = options.get((socket.IPPROTO_IP, socket.IP_TTL))
        if self._is_ipv6 and LINUX:
            ttl = ttl or options.get((socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT))
        hops_left = _INT.unpack(ttl)[0] if ttl else 0
        origin = _reply_from(ancillary)
        return Datagram(payload, peer, stamp_ns or now_ns, bool(stamp_ns), hops_left, origin)

    def departures(self) -> Iterator[tuple[bytes, int]]:
        """Yield the first bytes and the transmit timestamp of each frame sent since the last
        call.
        """
        while LINUX:
            try:
                frame, ancillary, _, _ = self._socket.recvmsg(
                    _FRAME_HEAD_BYTES, _ANCILLARY_BYTES, _MSG_ERRQUEUE
                )
            except BlockingIOError:
                return
            if stamp_ns := _stamp_ns(ancillary):
                yield frame, stamp_ns


def _stamp_ns(ancillary: list[Ancillary]) -> int:
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPING):
            seconds, nanoseconds = _TIMESPEC.unpack_from(data)
            return seconds * 10**9 + nanoseconds
    return 0


def _reply_from(ancillary: list[Ancillary]) -> tuple[Ancillary, ...]:
    """Return the ancillary data that sends a reply from the address that the request went to.

    The interface is left open, for routing to choose.
    """
    any_interface = bytes(_INT.size)
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
            return ((level, kind, any_interface + data[_INT.size :]),)
        if level == socket.IPPROTO_IPV6 and kind == socket.IPV6_PKTINFO:
            return ((level, kind, data[: -_INT.size] + any_interface),)
    return ()
