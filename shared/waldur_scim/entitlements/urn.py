"""The form of an SSH entitlement, and which text may go into one."""

import functools
import re

_HOST = re.compile(r"[a-z0-9_][a-z0-9._-]{0,252}")
_LOGIN = re.compile(r"[\w.@+$-]{1,128}")
_ANY_SSH_VALUE = re.compile(r".+?:res:(?P<host>[^:]*)(?::(?P<login>.*))?:act:ssh", re.I | re.S)
# Each step of a user's sync asks about the same few values.
_asked_repeatedly = functools.lru_cache(maxsize=1024)


def build(namespace: str, host: str, login: str) -> str:
    return f"{namespace}:res:{host}:{login}:act:ssh"


def is_safe_host(host: str) -> bool:
    return _HOST.fullmatch(host) is not None


def is_safe_login(login: str) -> bool:
    return _LOGIN.fullmatch(login) is not None


@_asked_repeatedly
def in_namespace(value: str, namespace: str) -> bool:
    # SCIM compares entitlements ignoring case, so a login node may honour any spelling.
    value, prefix = value.lower(), f"{namespace.lower()}:res:"
    return value.startswith(prefix) and value[len(prefix) :].endswith(":act:ssh")


@_asked_repeatedly
def is_tangled(value: str, namespace: str) -> bool:
    """Whether the value contains one of ours without being exactly one, as `ours,theirs` does."""
    match = _ours_within(namespace).search(value)
    return match is not None and match[0] != value


def untangled(value: str, namespace: str) -> list[str]:
    """Each value of ours that a tangled one contains."""
    return _ours_within(namespace).findall(value)


@functools.cache
def _ours_within(namespace: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?<![\w:.-]){re.escape(namespace)}:res:.*?:act:ssh(?![\w:.-])", re.I | re.S
    )


def host_and_login(value: str) -> tuple[str, str] | None:
    """The parts of an SSH entitlement in any namespace, or None for another kind of value."""
    match = _ANY_SSH_VALUE.fullmatch(value)
    return (match["host"], match["login"] or "") if match else None
