"""The far end: it notes when probes arrive, and tells their sender.

A peer is confirmed once it has returned the token that was sent to its address, with proof of
the key if there is one. Until then it costs no memory, and each of its datagrams gets at most one
reply, which is no longer.
"""

import hmac
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from nettimer_py.options.probe import ProbeError
from nettimer_py.probe import protocol
from nettimer_py.probe.endpoint import Address, Datagram, Endpoint, name_of, resolve
from nettimer_py.probe.protocol import Arrival, Kind, Message, proof

MOST_SENDERS = 16  # at once, which bounds the listener's memory
MOST_UNFETCHED = 1024  # arrivals kept for a sender, which fetches every 20 or so, or after a train
SENDER_TIMEOUT_S = 30.0  # a sender is heard from every few seconds, even at the lowest rate
TOKEN_PERIOD_S = 30.0  # an offer holds for the rest of this period, and the next
_LISTENER_WAKE_S = 0.2  # how soon a signal or the end of the duration is noticed


@dataclass
class _Sender:
    token: bytes
    last_seen_s: float
    fetched: int = 0
    waiting: list[bytes] = field(default_factory=list)

    @property
    def arrivals(self) -> int:
        return self.fetched + len(self.waiting)


class Listener:
    """The protocol without I/O: the caller passes each datagram and the time."""

    def __init__(self, log: Callable[[str], None], key: bytes | None = None) -> None:
        self._log, self._key = log, key
        self._secret = secrets.token_bytes(32)
        self._senders: dict[Address, _Sender] = {}

    def answer(self, datagram: Datagram, now_s: float) -> bytes | None:
        """Handle one datagram, and return the reply to send, if any."""
        self.forget_idle(now_s)
        request = protocol.parse_message(datagram.payload)
        if request is None:
            self._record_probe(datagram, now_s)
            return None
        reply = None if request.kind.is_reply else self._reply(request, datagram, now_s)
        return reply.pack() if reply else None

    def forget_idle(self, now_s: float) -> None:
        for peer in [
            peer
            for peer, own in self._senders.items()
            if now_s - own.last_seen_s > SENDER_TIMEOUT_S
        ]:
            self._forget(peer, "fell silent")

    def _forget(self, peer: Address, why: str) -> None:
        self._log(f"{name_of(peer)} {why} after {self._senders.pop(peer).arrivals} probes")

    def _record_probe(self, datagram: Datagram, now_s: float) -> None:
        sender = self._senders.get(datagram.peer)
        if sender is None or len(sender.waiting) >= MOST_UNFETCHED:
            return
        serial = protocol.probe_serial(datagram.payload, sender.token)
        if serial is not None:
            arrival = Arrival(serial, datagram.time_ns, datagram.ttl, datagram.by_kernel)
            sender.waiting.append(arrival.pack())
            sender.last_seen_s = now_s

    def _reply(self, request: Message, datagram: Datagram, now_s: float) -> Message | None:
        peer, token, number = datagram.peer, request.token, request.number
        if request.kind == Kind.HELLO:
            return Message(Kind.OFFER, self._token(peer, now_s), number)
        answer = b""
        if request.kind == Kind.START and self._key:
            if not hmac.compare_digest(request.body, proof(self._key, Kind.START, token, number)):
                return Message(Kind.REFUSED, token, number)
            answer = proof(self._key, Kind.READY, token, number)
        begins = request.kind == Kind.START and peer not in self._senders
        if begins and self._was_offered(token, peer, now_s):
            if len(self._senders) >= MOST_SENDERS:
                return Message(Kind.BUSY, token, number)
            self._senders[peer] = _Sender(token, now_s)
            self._log(f"{name_of(peer)} began to probe")
        sender = self._senders.get(peer)
        if sender is None or not hmac.compare_digest(token, sender.token):
            return Message(Kind.UNKNOWN, token, number)
        sender.last_seen_s = now_s
        if request.kind == Kind.BYE:
            self._forget(peer, "finished")
            return None
        if request.kind == Kind.FETCH:
            return _report(sender, request)
        return Message(Kind.READY, token, number, datagram.ttl, answer)

    def _token(self, peer: Address, now_s: float) -> bytes:
        subject = f"{name_of(peer)} {now_s // TOKEN_PERIOD_S}".encode()
        return hmac.digest(self._secret, subject, "sha256")[: protocol.TOKEN_BYTES]

    def _was_offered(self, token: bytes, peer: Address, now_s: float) -> bool:
        offers = (self._token(peer, then_s) for then_s in (now_s, now_s - TOKEN_PERIOD_S))
        return any(hmac.compare_digest(token, offer) for offer in offers)


def _report(sender: _Sender, request: Message) -> Message | None:
    """Return the next arrivals. Each is kept until a later request acknowledges it."""
    if not sender.fetched <= request.value <= sender.arrivals:  # overtaken by a later request
        return None
    del sender.waiting[: request.value - sender.fetched]
    sender.fetched = request.value
    body = b"".join(sender.waiting[: protocol.REPORT_ARRIVALS])
    return Message(Kind.REPORT, sender.token, request.number, sender.arrivals, body)


def bind(host: str, port: int) -> Endpoint:
    family, address = min(resolve(host, port), key=lambda found: found[0])  # IPv4 if it has both
    endpoint = None
    try:
        endpoint = Endpoint(family)
        endpoint.listen(address)
    except OSError as error:
        if endpoint:
            endpoint.close()
        raise ProbeError(f"cannot listen on {name_of(address)}: {error.strerror}") from error
    return endpoint


def serve(endpoint: Endpoint, listener: Listener, should_stop: Callable[[], bool]) -> None:
    while not should_stop():
        datagram = endpoint.receive(_LISTENER_WAKE_S)
        if datagram is None:
            listener.forget_idle(time.monotonic())
        elif reply := listener.answer(datagram, time.monotonic()):
            endpoint.reply(datagram, reply)
