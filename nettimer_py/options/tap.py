"""What to ask of a live interface."""

from dataclasses import dataclass

from nettimer_py.errors import OptionError

TIMESTAMP_CHOICES = ("auto", "host", "adapter")
# A tagged VXLAN or ERSPAN header over IPv6, then Ethernet, IPv6, and TCP with a SACK block.
SNAP_BYTES = 192
BUFFER_MEGABYTES = 64
_SNAP_RANGE, _BUFFER_RANGE = (54, 262144), (1, 2047)


@dataclass(frozen=True)
class Tap:
    interface: str
    bpf: str = ""
    snap_bytes: int = SNAP_BYTES
    buffer_megabytes: int = BUFFER_MEGABYTES
    promiscuous: bool = True
    timestamps: str = "auto"

    def __post_init__(self) -> None:
        for name, text in (("interface", self.interface), ("filter", self.bpf)):
            if not isinstance(text, str) or "\0" in text:
                raise OptionError(f"the {name} must be text, not {text!r}")
        if not self.interface:  # libpcap would take it for "any"
            raise OptionError("the interface has no name")
        for name, value, (least, most) in (
            ("the snap length", self.snap_bytes, _SNAP_RANGE),
            ("the buffer size in MB", self.buffer_megabytes, _BUFFER_RANGE),
        ):
            if not isinstance(value, int) or not least <= value <= most:
                raise OptionError(f"{name} must be from {least} to {most}, not {value!r}")
        if self.timestamps not in TIMESTAMP_CHOICES:
            raise OptionError(f"timestamps must be one of {', '.join(TIMESTAMP_CHOICES)}")
