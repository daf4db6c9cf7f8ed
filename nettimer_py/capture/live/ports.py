"""What Linux says of a port."""

import contextlib
from pathlib import Path


def stands_alone(name: str, root: Path = Path("/")) -> bool:
    """Whether it is known to have no IPv6 address, no master and no interface on top of it."""
    with contextlib.suppress(OSError):
        entries = [entry.name for entry in (root / "sys/class/net" / name).iterdir()]
        addresses = root / "proc/self/net/if_inet6"
        lines = addresses.read_text(errors="replace").splitlines() if addresses.exists() else []
        is_used = any(entry == "master" or entry.startswith("upper_") for entry in entries)
        return not is_used and not any(line.split()[-1:] == [name] for line in lines)
    return False
