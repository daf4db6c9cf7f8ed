"""The few calls into the system's libpcap that live capture needs, with their C types."""

import ctypes
import ctypes.util
import functools
import sys
from ctypes import POINTER, c_char_p, c_int, c_long, c_size_t, c_uint, c_void_p
from typing import Any

from nettimer_py.errors import CaptureError

ERROR_BYTES = 256
NO_SUCH_DEVICE, PERMISSION_DENIED, NOT_UP, PROMISCUOUS_DENIED = -5, -8, -9, -11
GENERAL_WARNING, GENERAL_ERROR = 1, -1  # only these two always come with a message
NANOSECONDS = 1
ADAPTER, ADAPTER_UNSYNCED = 3, 4  # kinds of time stamp
UNKNOWN_NETMASK = 0xFFFFFFFF
IS_UP = 0x2

_FILE_NAMES = ("libpcap.so.1", "libpcap.so.0.8")
_MACOS_PATH = "/usr/lib/libpcap.A.dylib"  # there, a bare name is also sought in the working folder


class Statistics(ctypes.Structure):
    _fields_ = (("received", c_uint), ("dropped", c_uint), ("interface_dropped", c_uint))


class Program(ctypes.Structure):
    _fields_ = (("length", c_uint), ("instructions", c_void_p))


class Device(ctypes.Structure):
    pass


Device._fields_ = (
    ("next", POINTER(Device)),
    ("name", c_char_p),
    ("description", c_char_p),
    ("addresses", c_void_p),
    ("flags", c_uint),
)

_SETTING = (c_int, c_void_p, c_int)
_PCAP_CALLS: dict[str, tuple[Any, ...]] = {  # name: result, then arguments
    "create": (c_void_p, c_char_p, c_char_p),
    "set_snaplen": _SETTING,
    "set_promisc": _SETTING,
    "set_timeout": _SETTING,
    "set_buffer_size": _SETTING,
    "set_tstamp_type": _SETTING,
    "set_tstamp_precision": _SETTING,
    "activate": (c_int, c_void_p),
    "close": (None, c_void_p),
    "geterr": (c_char_p, c_void_p),
    "statustostr": (c_char_p, c_int),
    "setnonblock": (c_int, c_void_p, c_int, c_char_p),
    "get_selectable_fd": (c_int, c_void_p),
    "compile": (c_int, c_void_p, POINTER(Program), c_char_p, c_int, c_uint),
    "setfilter": (c_int, c_void_p, POINTER(Program)),
    "freecode": (None, POINTER(Program)),
    "dispatch": (c_int, c_void_p, c_int, c_void_p, c_void_p),
    "stats": (c_int, c_void_p, POINTER(Statistics)),
    "dump_fopen": (c_void_p, c_void_p, c_void_p),
    "dump_flush": (c_int, c_void_p),
    "dump_ftell": (c_long, c_void_p),
    "dump_close": (None, c_void_p),
    "lookupnet": (c_int, c_char_p, POINTER(c_uint), POINTER(c_uint), c_char_p),
    "findalldevs": (c_int, POINTER(POINTER(Device)), c_char_p),
    "freealldevs": (None, POINTER(Device)),
}
_LOCKING_BY_CALLER = 2
_C_CALLS: dict[str, tuple[Any, ...]] = {
    "fmemopen": (c_void_p, c_void_p, c_size_t, c_char_p),
    "rewind": (None, c_void_p),
}


@functools.cache
def pcap() -> Any:
    if sys.platform == "win32":
        raise CaptureError("live capture needs Linux, macOS or BSD; pipe dumpcap into `-r -` here")
    for name in _candidates():
        try:
            library = ctypes.CDLL(name)
            _declare(library, "pcap_", _PCAP_CALLS)
        except (OSError, AttributeError):  # absent, or older than 1.5
            continue
        return library
    raise CaptureError(
        "live capture needs libpcap 1.5 or later: install it, as with `apt install libpcap0.8` "
        "or `dnf install libpcap`"
    )


@functools.cache
def libc() -> Any:
    library = ctypes.CDLL(None)
    _declare(library, "", _C_CALLS)
    return library


def memory_file(address: int, size_bytes: int) -> int | None:
    """A C file that writes there, for one thread at a time. Its lock would cost more than the
    copying of a packet."""
    file: int | None = libc().fmemopen(address, size_bytes, b"w")
    if file and (set_locking := getattr(libc(), "__fsetlocking", None)):
        set_locking(ctypes.c_void_p(file), _LOCKING_BY_CALLER)
    return file


def _candidates() -> Any:
    yield from [_MACOS_PATH] if sys.platform == "darwin" else _FILE_NAMES
    if found := ctypes.util.find_library("pcap"):  # slow: it runs other programs
        yield found


def _declare(library: ctypes.CDLL, prefix: str, calls: dict[str, tuple[Any, ...]]) -> None:
    for name, (result, *arguments) in calls.items():
        function = getattr(library, prefix + name)
        function.restype, function.argtypes = result, arguments


def text(message: bytes | None) -> str:
    return " ".join((message or b"").decode(errors="replace").split())


def interfaces() -> list[tuple[str, bool, str]]:
    """Each interface that libpcap can open: its name, whether it is up, and its description."""
    first, error = POINTER(Device)(), ctypes.create_string_buffer(ERROR_BYTES)
    if pcap().pcap_findalldevs(ctypes.byref(first), error) < 0:
        raise CaptureError(f"cannot list the interfaces: {text(error.value)}")
    found, link = [], first
    while link:
        device = link.contents
        found.append((text(device.name), bool(device.flags & IS_UP), text(device.description)))
        link = device.next
    pcap().pcap_freealldevs(first)
    return found
