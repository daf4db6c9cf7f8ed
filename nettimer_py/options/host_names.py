"""What counts as a host's name, in a capture and in a filter."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

_LABEL = r"[a-z0-9_][a-z0-9_-]{0,62}"
# The last label is no number, so that an IPv4 address is no name (RFC 1123).
_HOST_NAME = re.compile(rf"({_LABEL}\.)*(?!\d+$){_LABEL}")
_MOST_NAME_BYTES = 253


def host_name(text: str) -> str:
    """The name in lower case and without a final dot; or "" if it is not a valid one.

    A name in a capture is a stranger's text. Letters, digits, dots, hyphens and underscores mean
    nothing to a terminal, a page or a filter, and no formula begins with a valid name.
    """
    name = text.lower().removesuffix(".")
    is_valid = text.isascii() and len(name) <= _MOST_NAME_BYTES and _HOST_NAME.fullmatch(name)
    return name if is_valid else ""


def name_pattern(text: str) -> str:
    """A filter's name, in which `*` stands for any characters; or "" if it is not a valid one."""
    pattern = re.sub(r"^\.", "*.", text.lower().removesuffix("."))
    is_address = not re.search(r"[a-z]|^\*$", pattern)  # such as 192.0.2.*
    return pattern if host_name(pattern.replace("*", "x")) and not is_address else ""


def matches_any(name: str, patterns: Iterable[str]) -> bool:
    """A pattern also matches the names under it, as example.com does www.example.com."""
    return bool(name) and any(
        fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}") for pattern in patterns
    )
