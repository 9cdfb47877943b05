"""When two UUIDs, or two names, are the same."""

import re

_AS_WALDUR_WRITES_IT = re.compile("[0-9a-f]{32}")
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


def as_uuid(value: object) -> str | None:
    """The UUID as Waldur writes it, 32 lower-case hex digits, or None if it is not one."""
    if isinstance(value, str) and _AS_WALDUR_WRITES_IT.fullmatch(value):
        return value
    text = value.strip().lower() if isinstance(value, str) else ""
    return text.replace("-", "") if _UUID.fullmatch(text) else None


def folded(name: str) -> str:
    """The name in lower case. Unlike `casefold`, it keeps `weiß` apart from `weiss`."""
    if name.isascii():
        return name.lower()
    # The Kelvin sign's lower case is "k", but it is not the capital of "k".
    return "".join(c.lower() if c.lower().upper() == c else c for c in name)
