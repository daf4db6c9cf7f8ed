"""What the user asks of a probe."""

from dataclasses import dataclass

from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.options.checks import check_choice, check_count

METHODS = ("capprobe", "twins", "tailgate")
PORT = 9478
LOOPBACK = "127.0.0.1"
RATE_BPS = 200e3  # a fifth of a slow home uplink
MAX_PACKETS = 4000  # twenty full runs of CapProbe
DURATION_S = 120.0
TWIN_PAIRS = 1000  # enough for a few clean pairs of each order on a loaded path
TWIN_BYTES = 600  # larger twins are seldom clean, and the split of smaller ones is lost in jitter
TAILGATE_ROUNDS = 40
LEAST_COUNT = 5  # the analysis refuses fewer pairs for a link
LARGEST_BYTES = 1500  # Ethernet's MTU
SMALLEST_PAIR_BYTES = 100  # below this, framing and jitter outweigh the packet
# Slower than the least, the listener would forget a sender between two probes.
_LEAST_RATE_BPS, _MOST_RATE_BPS = 10e3, 10e6
_MOST_PACKETS = 100_000
_MOST_DURATION_S = 3600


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

    def __post_init__(self) -> None:
        check_choice("--method", self.method, METHODS)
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
        if self.method != "twins" and self.size_bytes is not None:
            raise OptionError(f"--size is for twins: {self.method} chooses its own sizes")


def check_port(port: int) -> None:
    check_count("--port", port, 0xFFFF)


def check_size(size_bytes: int) -> None:
    if not SMALLEST_PAIR_BYTES <= size_bytes <= LARGEST_BYTES:
        raise OptionError(f"--size must be from {SMALLEST_PAIR_BYTES} to {LARGEST_BYTES} bytes")
