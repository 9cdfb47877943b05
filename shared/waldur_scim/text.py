"""Reading identifiers from outside, and quoting outside text safely."""

import re

_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


def as_uuid(value: object) -> str | None:
    """The UUID as Waldur writes it, 32 lower-case hex digits, or None if it is not one."""
    text = value.strip().lower() if isinstance(value, str) else ""
    return text.replace("-", "") if _UUID.fullmatch(text) else None


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def excerpt(value: object, length: int = 200) -> str:
    text = printable(" ".join(str(value)[: length * 4].split()))
    return text if len(text) <= length else text[:length] + "..."
