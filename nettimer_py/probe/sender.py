"""The near end: the handshake, paced probes within their bounds, and the listener's reports.

No probe leaves before the listener has answered, and at most SHOTS_PER_REPORT shots, or one
train, leave after its last answer.
"""

import contextlib
import errno
import os
import random
import secrets
import time
from collections.abc import Callable, Iterator

from nettimer_py.options.probe import KEY_VARIABLE, LARGEST_BYTES, ProbeError, ProbeOptions
from nettimer_py.probe import protocol
from nettimer_py.probe.endpoint import Address, Endpoint, name_of, resolve
from nettimer_py.probe.ledger import FULL_TTL, Ledger, Shot
from nettimer_py.probe.protocol import Kind, Message
from nettimer_py.probe.schedules import SHOTS_PER_REPORT, TrainPlan, gap_s

PATIENCE_S = 5.0  # for a listener's answer: ten tries or more, unless the path is very long
_RETRY_S = 0.25  # beyond two round trips
_PING_TRIES = 3  # before silence is taken to mean that a packet cannot get through
_REPORT_EVERY_S = 1.0  # at the least, so that probes stop soon after a listener has gone
_SENDER_WAKE_S = 0.1  # how soon a signal is noticed
_LINGER_S = 0.05  # for probes that the last request overtook
_SLOWEST_BPS = 250e3  # of a shaper whose queue a request waits out, behind a train
_MOST_UNSEEN = 100  # if none of so many probes arrived, a filter is dropping them
_MOST_PATH_LINKS = 40  # more than Internet paths have
# Ethernet, PPPoE, common tunnels, and the least that IPv6 and IPv4 promise.
_USUAL_MTUS = (LARGEST_BYTES, 1492, 1450, 1400, 1280, 576)
# A full queue, or the ICMP message about a packet that expired: the next packet may do well.
_TRANSIENT_ERRORS = (errno.EAGAIN, errno.ENOBUFS, errno.EHOSTUNREACH, errno.EMSGSIZE)


class Stopped(ProbeError):
    """The probing must end early. What was gathered so far still holds."""


class ListenerLost(Stopped):
    """The probing must end early, and no more arrivals can be fetched."""


class WrongKey(ProbeError):
    """The listener answered, so no other address of its host is tried."""


class Sender:
    """A `schedules.Channel` over a socket, which enforces the limits on rate, packets and time."""

    def __init__(
        self, endpoint: Endpoint, peer: Address, options: ProbeOptions, stop: Callable[[], bool]
    ) -> None:
        self.ledger = Ledger()
        self.address, self.peer = endpoint.address, peer
        self.smallest_bytes = endpoint.header_bytes + protocol.PROBE_BYTES
        self.on_report: Callable[[], None] = lambda: None
        self._endpoint, self._options, self._should_stop = endpoint, options, stop
        self._token = protocol.NO_TOKEN
        self._rng = random.Random()
        self._padding = os.urandom(LARGEST_BYTES)  # a link that compresses gains nothing
        self._round_trip_s = 0.0
        self._arriving_ttl = 0
        self._due_s = self._reported_s = time.monotonic()
        self._deadline_s = self._due_s + options.duration_s
        self._fetched = 0  # arrivals
        self._accounted = 0  # departures before the last report
        self._shots_since_report = 0

    def shake_hands(self) -> None:
        self._token = self._request(Kind.HELLO, Kind.OFFER).token
        ready, key = self._request(Kind.START, Kind.READY), self._options.key
        if key and ready.body != protocol.proof(key, Kind.READY, self._token, ready.number):
            raise WrongKey(f"{self._name} does not have this key. No probe was sent")
        self._arriving_ttl = ready.value

    def largest_bytes(self) -> int:
        """The largest of the usual sizes that crosses the path in one piece."""
        for size_bytes in _USUAL_MTUS:
            if self._gets_through(size_bytes, FULL_TTL):
                return size_bytes
        raise Stopped(f"no packet of {_USUAL_MTUS[-1]} bytes or more reaches {self._name}")

    def count_links(self, size_bytes: int) -> int:
        """The least TTL with which a packet arrives.

        The TTL that the handshake had left gives only a first guess: a tunnel may spend the TTL
        inside, and hand on the packet's own.
        """
        routers = FULL_TTL - self._arriving_ttl
        for ttl in range(
            routers + 1 if 0 <= routers < _MOST_PATH_LINKS else 1, _MOST_PATH_LINKS + 1
        ):
            if self._gets_through(size_bytes, ttl):
                return ttl
        raise Stopped(f"{self._name} is more than {_MOST_PATH_LINKS} links away")

    def send(self, shot: Shot) -> range:
        """Send a shot when the rate limit allows, and return its serial numbers."""
        if len(self.ledger.departures) + len(shot) > self._options.max_packets:
            raise Stopped(f"stopped at the limit of {self._options.max_packets} packets")
        overdue = time.monotonic() - self._reported_s > _REPORT_EVERY_S
        if overdue or self._shots_since_report >= SHOTS_PER_REPORT:
            self.collect()
        self._await_turn()
        count, time_ns = self._emit(shot)
        self._shots_since_report += 1
        self._due_s = time.monotonic() + gap_s(shot, self._options.rate_bps, self._rng)
        return self.ledger.sent(shot[:count], time_ns)

    def send_train(self, plan: TrainPlan) -> range | None:
        """Wait until the mean rate allows the train, send it, and fetch its arrivals.

        Returns its serial numbers, or None if it would exceed the limit on packets or time.
        """
        probes, first = plan.probes, self.ledger.next_serial
        cost_s = 8 * sum(probe.size_bytes for probe in probes) / self._options.rate_bps
        due_s = max(self._due_s, time.monotonic()) + max(cost_s - _LINGER_S, _LINGER_S)
        if first + len(probes) > self._options.max_packets or due_s >= self._deadline_s:
            return None
        while (now_s := time.monotonic()) < due_s:
            self._due_s = min(now_s + _REPORT_EVERY_S, due_s)
            self.collect()
        # A stamp for each would slow the burst, and would come from behind this host's own shaper.
        self._endpoint.stamp_departures(False)
        count, time_ns = self._emit(plan.burst)
        self.ledger.sent(plan.burst[:count], time_ns, (time.time_ns() - time_ns) // max(count, 1))
        for pause_s in plan.gaps_s:
            _spin_until(self.ledger.departures[-1].time_ns + round(1e9 * pause_s))
            count, time_ns = self._emit((plan.trailer,))
            self.ledger.sent((plan.trailer,) * count, time_ns, 0)
        self._endpoint.stamp_departures(True)
        time.sleep(_LINGER_S)
        self._fetch(PATIENCE_S + 8 * sum(probe.size_bytes for probe in probes) / _SLOWEST_BPS)
        self.on_report()
        return range(first, self.ledger.next_serial)

    def collect(self) -> None:
        self._await_turn()  # so that the request does not travel with the last shot
        self._fetch()
        self._due_s = time.monotonic() + gap_s((), self._options.rate_bps, self._rng)
        self.on_report()
        if self._accounted >= _MOST_UNSEEN and not self.ledger.arrivals:
            raise Stopped(f"{self._name} answers, but none of {self._accounted} probes reached it")

    def finish(self) -> None:
        """Fetch the last arrivals."""
        if self.ledger.departures:
            time.sleep(_LINGER_S)
            self._fetch()

    def forget_unaccounted(self) -> None:
        """Drop the probes that no report covers, which would otherwise count as lost."""
        del self.ledger.departures[self._accounted :]
        arrivals = self.ledger.arrivals
        self.ledger.arrivals = {n: one for n, one in arrivals.items() if n <= self._accounted}

    def close(self) -> None:
        if self._token != protocol.NO_TOKEN:
            with contextlib.suppress(OSError):
                self._endpoint.send([(Message(Kind.BYE, self._token, 0).pack(), FULL_TTL)])
        self._endpoint.close()

    @property
    def _name(self) -> str:
        return name_of(self.peer)

    def _emit(self, shot: Shot) -> tuple[int, int]:
        """Send a shot now. Return how many probes left, and roughly when."""
        datagrams = [
            (self._padded(protocol.probe_head(serial, self._token), probe.size_bytes), probe.ttl)
            for serial, probe in enumerate(shot, self.ledger.next_serial)
        ]
        with self._socket_errors():
            return self._endpoint.send(datagrams)
        return 0, 0

    def _padded(self, head: bytes, size_bytes: int) -> bytes:
        return head + self._padding[: max(size_bytes - self._endpoint.header_bytes - len(head), 0)]

    def _await_turn(self) -> None:
        while True:
            self._check_bounds()
            if (left_s := self._due_s - time.monotonic()) <= 0:
                return
            self._receive(min(left_s, _SENDER_WAKE_S))

    def _check_bounds(self) -> None:
        if self._should_stop():
            raise Stopped("interrupted")
        if time.monotonic() >= self._deadline_s:
            raise Stopped(f"stopped at the limit of {self._options.duration_s:g} seconds")

    def _fetch(self, patience_s: float = 0) -> None:
        while True:
            report = self._request(Kind.FETCH, Kind.REPORT, self._fetched, patience_s)
            arrivals = list(protocol.parse_arrivals(report.body))
            self.ledger.arrived(arrivals)
            self._fetched += len(arrivals)
            # A path may duplicate probes, but a listener's count is not followed without end.
            if not arrivals or self._fetched >= min(report.value, 2 * self.ledger.next_serial):
                break
        self._accounted, self._shots_since_report = len(self.ledger.departures), 0
        self._reported_s = time.monotonic()

    def _gets_through(self, size_bytes: int, ttl: int) -> bool:
        """Say whether the listener answers a request of this size and TTL."""
        request = Message(Kind.PING, self._token, secrets.randbits(32))
        for _ in range(_PING_TRIES):
            self._await_turn()
            self._due_s = time.monotonic() + 8 * size_bytes / self._options.rate_bps
            if self._request_once(request, size_bytes, ttl):
                return True
        self._fetch()  # the silence means nothing if the listener has gone
        return False

    def _request(
        self, kind: Kind, expected: Kind, value: int = 0, patience_s: float = 0
    ) -> Message:
        """Retransmit a request until the `expected` reply comes. Raises ProbeError if it does
        not.
        """
        number, key = secrets.randbits(32), self._options.key
        body = protocol.proof(key, kind, self._token, number) if key and kind == Kind.START else b""
        request = Message(kind, self._token, number, value, body)
        began_s, patience_s = time.monotonic(), patience_s or PATIENCE_S
        while time.monotonic() - began_s < patience_s:
            if kind != Kind.FETCH:  # whatever ends the probing, its arrivals are still wanted
                self._check_bounds()
            reply = self._request_once(request)
            if reply and reply.kind == expected:
                return reply
            if reply and reply.kind == Kind.BUSY:
                raise ListenerLost(f"{self._name} is busy with other senders: try again later")
            if reply and reply.kind == Kind.REFUSED:
                wanted = "has another key" if key else f"needs a key: --key-file or {KEY_VARIABLE}"
                raise WrongKey(f"{self._name} {wanted}. No probe was sent")
            if reply:
                raise ListenerLost(f"{self._name} no longer knows this sender: was it restarted?")
        raise ListenerLost(f"no answer from {self._name} for {patience_s:.3g} seconds")

    def _request_once(
        self, request: Message, size_bytes: int = 0, ttl: int = FULL_TTL
    ) -> Message | None:
        """Send a request once, and wait for its reply. A late reply to an earlier copy will do."""
        asked_s = time.monotonic()
        with self._socket_errors():
            self._endpoint.send([(self._padded(request.pack(), size_bytes), ttl)])
        until_s = asked_s + _RETRY_S + 2 * self._round_trip_s
        while (left_s := until_s - time.monotonic()) > 0:
            reply = self._receive(left_s)
            if reply and reply.kind.is_reply and reply.number == request.number:
                self._round_trip_s = min(time.monotonic() - asked_s, PATIENCE_S / 4)
                return reply
        return None

    def _receive(self, timeout_s: float) -> Message | None:
        datagram = None
        with self._socket_errors():
            datagram = self._endpoint.receive(timeout_s)
            for frame, time_ns in self._endpoint.departures():
                if serial := protocol.serial_in_frame(frame, self._token):
                    self.ledger.stamp(serial, time_ns)
        return protocol.parse_message(datagram.payload) if datagram else None

    @contextlib.contextmanager
    def _socket_errors(self) -> Iterator[None]:
        try:
            yield
        except ConnectionRefusedError as error:
            state = "no longer listens" if self.ledger.departures else "is not listening"
            raise ListenerLost(f"{self._name} {state}") from error
        except OSError as error:
            if error.errno not in _TRANSIENT_ERRORS:
                raise ListenerLost(f"cannot send to {self._name}: {error.strerror}") from error


def _spin_until(due_ns: int) -> None:
    """Busy-wait, as sleeping is too coarse. A clock that is set back does not prolong the wait."""
    until_s = time.monotonic() + min((due_ns - time.time_ns()) / 1e9, _LINGER_S)
    while time.monotonic() < until_s:
        pass


def connect(options: ProbeOptions, should_stop: Callable[[], bool]) -> Sender:
    """A sender that has shaken hands, at the first of the host's addresses that answers."""
    failures = []
    for family, peer in resolve(options.host, options.port, options.ip_version):
        with contextlib.ExitStack() as cleanup:
            try:
                endpoint = cleanup.enter_context(contextlib.closing(Endpoint(family)))
                endpoint.connect(peer)
                sender = Sender(endpoint, peer, options, should_stop)
                sender.shake_hands()
            except OSError as error:
                failures.append(f"cannot send to {name_of(peer)}: {error.strerror}")
            except ListenerLost as error:
                failures.append(str(error))
            else:
                cleanup.pop_all()
                return sender
    raise ProbeError(
        f"{'; '.join(failures)}. No probe was sent: the far end needs a free "
        f"`nettimer listen ADDRESS`, and UDP port {options.port} open"
    )
