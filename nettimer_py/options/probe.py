"""What the user asks of a probe."""

import codecs
import os
from dataclasses import dataclass, field

from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.options.checks import check_choice, check_count

PROBE_METHODS = ("capprobe", "twins", "tailgate")
PORT = 9478
LOOPBACK_ADDRESS = "127.0.0.1"
RATE_BPS = 200e3  # a fifth of a slow home uplink
MAX_PACKETS = 4000  # twenty full runs of CapProbe
DURATION_S = 120.0
TRAIN_BYTES = 360_000  # empties a bucket of 256 kB, and fits 30 s at the default rate
TWIN_BYTES = 600  # larger twins are seldom clean, and the split of smaller ones is lost in jitter
TAILGATE_ROUNDS = 40
LEAST_COUNT = 5  # the analysis refuses fewer pairs for a link
LARGEST_BYTES = 1500  # Ethernet's MTU
SMALLEST_PAIR_BYTES = 100  # below this, framing and jitter outweigh the packet
# Below the least rate, the listener would time a sender out between two probes.
_LEAST_RATE_BPS, _MOST_RATE_BPS = 10e3, 10e6
_MOST_PACKETS = 100_000
_MOST_DURATION_S = 3600
_MOST_TRAIN_BYTES = 1_400_000  # a listener keeps 1,024 arrivals
KEY_VARIABLE = "NETTIMER_KEY"
_LEAST_KEY_BYTES, _MOST_KEY_BYTES = 16, 4096


class ProbeError(NettimerError):
    """A probe that cannot begin, or that ended with nothing to analyse."""


@dataclass(frozen=True)
class ProbeOptions:
    host: str
    method: str = "capprobe"
    port: int = PORT
    ip_version: int | None = None
    rate_bps: float = RATE_BPS
    max_packets: int = MAX_PACKETS
    duration_s: float = DURATION_S
    count: int | None = None  # pairs of twins, or rounds of tailgating
    size_bytes: int | None = None  # midway between the twins
    max_train_bytes: int | None = None
    key: bytes | None = field(default=None, repr=False)

    @property
    def train_bytes(self) -> int:
        """The longest train to send. With `count` there are no trains, unless asked for."""
        if self.max_train_bytes is None:
            return 0 if self.count else TRAIN_BYTES
        return self.max_train_bytes

    def __post_init__(self) -> None:
        check_choice("--method", self.method, PROBE_METHODS)
        check_port(self.port)
        check_count("--max-packets", self.max_packets, _MOST_PACKETS)
        if not _LEAST_RATE_BPS <= self.rate_bps <= _MOST_RATE_BPS:
            raise OptionError(
                f"--rate must be from {_LEAST_RATE_BPS / 1e3:g}k to {_MOST_RATE_BPS / 1e6:g}M"
            )
        if not 0 < self.duration_s <= _MOST_DURATION_S:
            raise OptionError(f"--duration must be above 0 and at most {_MOST_DURATION_S} seconds")
        if self.count is not None:
            check_count("--count", self.count, _MOST_PACKETS)
        if self.size_bytes is not None:
            check_size(self.size_bytes)
        if self.method == "capprobe" and self.count is not None:
            raise OptionError("capprobe stops when it converges: bound it with --max-packets")
        if self.count is not None and self.count < LEAST_COUNT:
            raise OptionError(f"--count must be at least {LEAST_COUNT}")
        if self.max_train_bytes:
            check_count("--max-train", self.max_train_bytes, _MOST_TRAIN_BYTES)
        if self.max_train_bytes and self.method == "tailgate":
            raise OptionError("--max-train is for capprobe and twins: tailgate sends no trains")
        if self.ip_version not in (None, 4, 6):
            raise OptionError("the IP version must be 4 or 6")
        if self.method != "twins" and self.size_bytes is not None:
            raise OptionError(f"--size is for twins: {self.method} chooses its own sizes")


def read_key(path: str | os.PathLike[str] | None) -> bytes | None:
    """The shared key, from a file or else the environment, without white space around it."""
    if path is None and not os.environ.get(KEY_VARIABLE):
        return None
    if path is None:
        where, key = KEY_VARIABLE, os.fsencode(os.environ[KEY_VARIABLE])
    else:
        try:
            with open(path, "rb") as file:
                where, key = os.fspath(path), file.read(_MOST_KEY_BYTES + 1)
        except OSError as error:
            raise ProbeError(f"{os.fspath(path)}: cannot read the key: {error.strerror}") from error
    key = key.removeprefix(codecs.BOM_UTF8).strip()
    if not _LEAST_KEY_BYTES <= len(key) <= _MOST_KEY_BYTES:
        raise OptionError(
            f"{where}: a key must have {_LEAST_KEY_BYTES} to {_MOST_KEY_BYTES} bytes; "
            "`openssl rand -hex 16` makes one"
        )
    return key


def check_listening(port: int, duration_s: float) -> None:
    if port:
        check_port(port)
    if not duration_s > 0:
        raise OptionError("--duration must be above 0")


def check_port(port: int) -> None:
    check_count("--port", port, 0xFFFF)


def check_size(size_bytes: int) -> None:
    if not SMALLEST_PAIR_BYTES <= size_bytes <= LARGEST_BYTES:
        raise OptionError(f"--size must be from {SMALLEST_PAIR_BYTES} to {LARGEST_BYTES} bytes")
