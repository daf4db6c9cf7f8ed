"""Text from users and captures, made safe to show."""


def printable(text: str) -> str:
    """One line, with control characters and undecodable bytes spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
