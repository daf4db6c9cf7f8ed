"""Events in words, and as Wireshark's display filters."""

from typing import Any

from nettimer_py.flows.stalls import records
from nettimer_py.results.wording import duration

_TWO_CLOCKS_S = 0.02  # how far the merged stream's times may lie from the sender's capture's
_REASON_OF_CODE = {0: "network", 1: "host", 2: "protocol", 3: "port"} | dict.fromkeys(
    (9, 10, 13), "prohibited by a filter"
)
_REASON_OF_V6_CODE = {0: "network", 1: "prohibited by a filter", 3: "host", 4: "port"}


def _times(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def detail(stall: dict[str, Any]) -> str:
    """`stall` has the fields of a STALL."""
    return _DETAIL_OF_KIND[stall["kind"]](stall)


def _handshake_retry(stall: dict[str, Any]) -> str:
    packet = "SYN" if stall["is_turn"] else "SYN-ACK"
    outcome = ", and the connection never opened" * stall["unresolved"]
    return f"the {packet} was sent {stall['count'] + 1} times{outcome}"


def _server_wait(stall: dict[str, Any]) -> str:
    if stall["unresolved"]:
        return "the server acknowledged the request and never answered"
    if not stall["is_turn"]:
        return "the server paused, with all its data acknowledged"
    path = f", besides {duration(stall['path_ns'])} on the path" * (stall["path_ns"] >= 1e6)
    if stall["inferred"]:
        return f"no answer came for this long{path}; the server's packets were not captured"
    return f"the server took this long to begin sending{path}"


def _client_idle(stall: dict[str, Any]) -> str:
    if stall["is_turn"]:
        return "the client had all that was sent, and asked for nothing"
    return "the client paused, with all its data acknowledged"


def _zero_window(stall: dict[str, Any]) -> str:
    probes = f", through {_times(stall['count'], 'probe')}" * (stall["count"] > 0)
    outcome = ", and it never opened" * stall["unresolved"]
    return f"the receiver did not read: its window had no room{probes}{outcome}"


def _timeout(stall: dict[str, Any]) -> str:
    if stall["inferred"]:
        return "nothing arrived, and then the sender began again with one segment"
    outcome = ", and no ACK for the data was seen" * stall["unresolved"]
    return f"{_times(stall['count'], 'retransmission')} after a timeout{outcome}"


def _black_hole(stall: dict[str, Any]) -> str:
    size = f"segments of {stall['segment_bytes']} bytes"
    if stall["unresolved"]:
        return f"{size} never arrived, though small packets did"
    return f"full segments were lost until the sender tried {size}"


def _reset(stall: dict[str, Any]) -> str:
    if stall["is_turn"]:
        return "the connection was refused"
    return "the connection was reset" + ", with data in flight" * stall["unresolved"]


_DETAIL_OF_KIND = {
    records.HANDSHAKE_RETRY: _handshake_retry,
    records.SERVER_WAIT: _server_wait,
    records.CLIENT_IDLE: _client_idle,
    records.CLOSED_WINDOW: _zero_window,
    records.TIMEOUT: _timeout,
    records.BLACK_HOLE: _black_hole,
    records.RESET: _reset,
}


def flow_filter(src: str, sport: int, dst: str, dport: int, protocol: str) -> str:
    """Both directions of a connection; with ports of 0, of two hosts."""
    ip = "ipv6" if ":" in src else "ip"
    ports = f"{protocol}.port=={sport} && {protocol}.port=={dport}" if sport or dport else protocol
    return f"{ip}.addr=={src} && {ip}.addr=={dst} && {ports}"


def frames_filter(first_frame: int, last_frame: int) -> str:
    if first_frame == last_frame:
        return f"frame.number=={first_frame}"
    return f"frame.number>={first_frame} && frame.number<={last_frame}"


def times_filter(start_s: float, end_s: float) -> str:
    """For an event whose frames are not known in one capture."""
    return (
        f"frame.time_epoch>={start_s - _TWO_CLOCKS_S:.3f} && "
        f"frame.time_epoch<={end_s + _TWO_CLOCKS_S:.3f}"
    )


def icmp_words(is_v6: bool, too_big: bool, code: int, mtu_bytes: int) -> str:
    if too_big:
        return "ICMP said that the packet was too big" + f" for an MTU of {mtu_bytes}" * (
            mtu_bytes > 0
        )
    reason = (_REASON_OF_V6_CODE if is_v6 else _REASON_OF_CODE).get(code, f"code {code}")
    return f"ICMP said unreachable ({reason})"
