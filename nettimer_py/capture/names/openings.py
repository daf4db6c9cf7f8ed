"""Read the server's name from what a client sends first: a TLS ClientHello or an HTTP request.

Either may be cut short by the snap length, so each is read field by field as far as it goes. Only a
name that was captured whole counts.
"""

import io
import re
import struct

from nettimer_py.options.host_names import host_name

_SESSION_ID_AT = 43  # after the headers of the record and the handshake, the version and the random
_SERVER_NAME = 0  # the extension (RFC 6066)
_EXTENSION = struct.Struct("!HH")
# A line that was cut short must at least have begun as HTTP's do.
_REQUEST_LINE = re.compile(
    rb"(GET|POST|HEAD|PUT|OPTIONS|CONNECT|DELETE|PATCH) "
    rb"(\S+ HTTP/1\.[01]\r?\n|/\S*( [HTP/1.0\r]*)?\Z)"
)
_HOST_LINE = re.compile(rb"\n(host:[^\n]*\n|\r?\n)", re.IGNORECASE)  # or the end of the headers


def name_in_hello(hello: bytes) -> str | None:
    """The SNI, or "" if it is not valid. None if there is none in these bytes."""
    from dpkt.ssl import parse_variable_array

    try:
        at = _SESSION_ID_AT
        for length_bytes in (1, 2, 1):  # the session's ID, the cipher suites, the compressions
            at += parse_variable_array(hello[at:], length_bytes)[1]
        extensions, at = parse_variable_array(hello[at:], 2)[0], 0
        while True:
            kind, size = _EXTENSION.unpack_from(extensions, at)
            at += _EXTENSION.size
            if kind == _SERVER_NAME:
                break
            at += size
        name, size = parse_variable_array(extensions[at + 3 :], 2)  # after the list's size and type
    except struct.error:
        return None
    return host_name(name.decode("latin-1")) if len(name) == size - 2 else None


def name_in_request(request: bytes) -> str | None:
    """The Host without its port, or "" if there is no valid one. None if this is not HTTP."""
    import dpkt

    if not _REQUEST_LINE.match(request):
        return None
    if not (line := _HOST_LINE.search(request)):
        return ""
    try:
        host = dpkt.http.parse_headers(io.BytesIO(line[1])).get("host", "")
    except (dpkt.UnpackError, ValueError):
        return ""
    return host_name(re.sub(r":\d*$", "", host)) if line[1].isascii() else ""
