"""The datagrams that a sender and a listener exchange. docs/probing.md describes the exchange.

A probe begins with its serial number, and a control message with a mark that no serial number
reaches. Every request is at least as long as any reply but a report, so a listener never sends an
unconfirmed peer more than it received.
"""

import enum
import hmac
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

TOKEN_BYTES = 8
NO_TOKEN = bytes(TOKEN_BYTES)
_CONTROL_MAGIC = b"\xffNT1"  # the digit is the protocol's version
_PROBE = struct.Struct(f"!I{TOKEN_BYTES}s")
_CONTROL = struct.Struct(f"!4sB{TOKEN_BYTES}sII")
_ARRIVAL_RECORD = struct.Struct("!IqB?")

_PROOF_BYTES = 16

PROBE_BYTES = _PROBE.size
ARRIVAL_BYTES = _ARRIVAL_RECORD.size
REPORT_ARRIVALS = 32  # so that a report fits the 576 bytes that every path carries


class Kind(enum.IntEnum):
    HELLO = 1
    START = 2
    PING = 3
    FETCH = 4  # value: how many arrivals the sender has
    BYE = 5
    OFFER = 129  # token: the one to use from now on
    READY = 130  # value: the TTL with which the request arrived, or 0
    REPORT = 131  # value: how many arrivals there have been; body: the next of them
    BUSY = 132
    UNKNOWN = 133
    REFUSED = 134  # the listener has a key, and the request's body does not prove it

    @property
    def is_reply(self) -> bool:
        return self >= Kind.OFFER


@dataclass(frozen=True)
class Message:
    kind: Kind
    token: bytes
    number: int  # chosen for a request, and repeated by its reply
    value: int = 0
    body: bytes = b""

    def pack(self) -> bytes:
        return (
            _CONTROL.pack(_CONTROL_MAGIC, self.kind, self.token, self.number, self.value)
            + self.body
        )


class Arrival(NamedTuple):
    serial: int
    time_ns: int
    ttl: int  # 0 where the system does not tell
    by_kernel: bool  # who read the clock

    def pack(self) -> bytes:
        return _ARRIVAL_RECORD.pack(*self)


def proof(key: bytes, kind: Kind, token: bytes, number: int) -> bytes:
    """The body of a START, or of its READY, that shows knowledge of the shared key."""
    return hmac.digest(key, Message(kind, token, number).pack(), "sha256")[:_PROOF_BYTES]


def parse_message(payload: bytes) -> Message | None:
    if len(payload) < _CONTROL.size or not payload.startswith(_CONTROL_MAGIC):
        return None
    _, kind, token, number, value = _CONTROL.unpack_from(payload)
    try:
        return Message(Kind(kind), token, number, value, payload[_CONTROL.size :])
    except ValueError:
        return None


def parse_arrivals(body: bytes) -> Iterator[Arrival]:
    whole = body[: len(body) - len(body) % ARRIVAL_BYTES]
    return map(Arrival._make, _ARRIVAL_RECORD.iter_unpack(whole))


def probe_head(serial: int, token: bytes) -> bytes:
    return _PROBE.pack(serial, token)


def probe_serial(payload: bytes, token: bytes) -> int | None:
    """The serial number, if this is a probe with that token."""
    if len(payload) < PROBE_BYTES or payload.startswith(_CONTROL_MAGIC):
        return None
    serial, own = _PROBE.unpack_from(payload)
    return serial if own == token else None


def serial_in_frame(frame: bytes, token: bytes) -> int | None:
    """Return the serial number of a probe that still has its headers, whatever those are."""
    before, found, _ = frame.partition(token)
    if not found or before[:-1].endswith(
        _CONTROL_MAGIC
    ):  # a control message has its kind in between
        return None
    return probe_serial(before[TOKEN_BYTES - PROBE_BYTES :] + token, token)
