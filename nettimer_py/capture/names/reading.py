"""Turn the packets that the decoder picked out into look-ups and openings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.names import picking
from nettimer_py.capture.names.dns import LOOKUP, Lookups
from nettimer_py.capture.names.openings import name_in_hello, name_in_request
from nettimer_py.capture.packets import Packets

APPLICATIONS = ("", "tls", "http", "rtp")
# What a client first sent on a connection. `application` is a place in APPLICATIONS.
CLIENT_OPENING = np.dtype(
    [
        ("time_ns", "i8"),
        *((name, "u8") for name in ("src_high", "src_low", "dst_high", "dst_low")),
        *((name, "u2") for name in ("sport", "dport", "application")),
        ("has_name", "?"),
    ],
    align=True,
)
_MOST_OPENING_BYTES = 8192  # four times a hello with a post-quantum key
_MOST_UNFINISHED = 1024  # hellos that wait for their next segment
_SEGMENT_FIELDS = ["src_high", "src_low", "sport", "seq", "payload_bytes"]


class Sightings(NamedTuple):
    """What a batch of packets says about names."""

    lookups: NDArray[np.void]
    questions: list[bytes]  # one for each look-up
    openings: NDArray[np.void]
    names: list[str]  # one for each opening; it may be empty
    packets: Packets  # the whole batch, which must not be kept


class NameReader:
    def __init__(self) -> None:
        self._lookups = Lookups()
        self._unfinished: dict[tuple[int, ...], bytes] = {}  # by the segment that is to follow

    def read(self, data: Bytes, packets: Packets, picks: NDArray[np.void]) -> Sightings:
        is_dns = picks["kind"] == picking.DNS_MESSAGE
        lookups, questions = np.empty(0, LOOKUP), list[bytes]()
        if is_dns.any():
            lookups, questions = self._lookups.read(data, packets, picks[is_dns])
        return Sightings(
            lookups, questions, *self._openings(data, packets, picks[~is_dns]), packets
        )

    def _openings(
        self, data: Bytes, packets: Packets, picks: NDArray[np.void]
    ) -> tuple[NDArray[np.void], list[str]]:
        places, applications, names, view = [], [], [], data.data
        segments = packets.take(picks["packet"])[_SEGMENT_FIELDS].tolist()
        for (place, start, stop, kind), segment in zip(picks.tolist(), segments, strict=True):
            payload = bytes(view[start : min(stop, start + _MOST_OPENING_BYTES)])
            if kind == picking.HTTP_REQUEST:
                application, name = "http", name_in_request(payload)
            else:
                application, name = "tls", self._follow_hello(payload, kind, segment)
            if name is not None:
                places.append(place)
                applications.append(APPLICATIONS.index(application))
                names.append(name)
        openings, own = (
            np.empty(len(places), CLIENT_OPENING),
            packets.take(np.array(places, np.intp)),
        )
        for field in set(CLIENT_OPENING.names or ()) - {"application", "has_name"}:
            openings[field] = own[field]
        openings["application"], openings["has_name"] = applications, [*map(bool, names)]
        return openings, names

    def _follow_hello(self, payload: bytes, kind: int, segment: tuple[int, ...]) -> str | None:
        """The hello's name so far; or None if this segment adds nothing."""
        *client, seq, payload_bytes = segment
        is_first, is_whole = kind == picking.TLS_HELLO, len(payload) == payload_bytes
        before = b"" if is_first else self._unfinished.pop((*client, seq), None)
        if before is None:
            return None
        name = name_in_hello(hello := before + payload)
        if name is None and is_whole and len(hello) < _MOST_OPENING_BYTES:
            self._unfinished[(*client, (seq + payload_bytes) % 2**32)] = hello
            if len(self._unfinished) > _MOST_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
        return name or ("" if is_first else None)
