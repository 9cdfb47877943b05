"""Turns Waldur's rows into facts. A missing or odd field is an error, never a default."""

from collections.abc import Callable, Collection, Mapping
from sys import intern
from typing import Any, NamedTuple, TypeVar

from waldur_scim.clock import parse_time
from waldur_scim.entitlements.facts import Offering, OfferingUser, Resource, Role, User
from waldur_scim.entitlements.identifiers import as_uuid
from waldur_scim.errors import WaldurError

Row = Mapping[str, Any]
T = TypeVar("T")

USER_FIELDS = ("uuid", "username", "is_active", "permissions")
OFFERING_FIELDS = ("uuid", "name", "endpoints", "plugin_options")
OFFERING_USER_FIELDS = ("uuid", "user_uuid", "offering_uuid", "username", "state")
RESOURCE_FIELDS = ("uuid", "project_uuid", "offering_uuid", "state")


class BadRow(NamedTuple):
    """A row that cannot be read, which matters only if its offering has login hosts."""

    offering: str
    fault: str


def or_error(parse: Callable[..., T], *arguments: object) -> T | WaldurError:
    try:
        return parse(*arguments)
    except WaldurError as error:
        return error


def or_bad_row(parse: Callable[..., T], row: Row, *arguments: object) -> T | BadRow:
    try:
        return parse(row, *arguments)
    except WaldurError as error:
        return BadRow(uuid(row, "offering_uuid"), str(error))


def _unusable(key: str) -> WaldurError:
    return WaldurError(f"Waldur sent a row whose '{key}' is missing or unusable")


def field(row: object, key: str, kind: type[T]) -> T:
    value = row.get(key) if isinstance(row, dict) else None
    if not isinstance(value, kind):
        raise _unusable(key)
    return value


def nullable(row: object, key: str, kind: type[T]) -> T | None:
    if isinstance(row, dict) and key in row and row[key] is None:
        return None
    return field(row, key, kind)


def uuid(row: object, key: str = "uuid") -> str:
    value = as_uuid(row.get(key)) if isinstance(row, dict) else None
    if value is None:
        raise _unusable(key)
    # A full scan holds each project's and offering's UUID thousands of times.
    return intern(value)


def may_be(row: Row, key: str, wanted: Collection[str]) -> bool:
    """False only where the row clearly names something else."""
    value = as_uuid(row.get(key))
    return value is None or value in wanted


def moment(row: object, key: str) -> float:
    try:
        return parse_time(field(row, key, str))
    except ValueError:
        raise _unusable(key) from None


def expiry(row: object) -> float | None:
    return None if nullable(row, "expiration_time", str) is None else moment(row, "expiration_time")


def _on_project(role: Any) -> bool:
    # Waldur leaves out every key of a scope that no longer exists.
    named = isinstance(role, dict) and "role_name" in role
    if named and not role.keys() & {"scope_type", "scope_uuid", "scope_name", "customer_uuid"}:
        return False
    if nullable(role, "scope_type", str) is None and role.get("scope_uuid"):
        raise _unusable("scope_type")
    return bool(role["scope_type"] == "project")


def user(row: Row) -> User:
    roles = [
        Role(uuid(role, "scope_uuid"), intern(str(role.get("scope_name", ""))), expiry(role))
        for role in field(row, "permissions", list)
        if _on_project(role)
    ]
    roles.sort(key=lambda role: (role.project, role.expires_at or 0))
    return User(uuid(row), field(row, "username", str), field(row, "is_active", bool), tuple(roles))


def offering(row: Row) -> Offering:
    identity = uuid(row), str(row.get("name") or uuid(row))
    try:
        urls = sorted(field(entry, "url", str) for entry in field(row, "endpoints", list))
        options = {"enable_scim_entitlements": None, "scim_login_nodes": None}
        options |= nullable(row, "plugin_options", dict) or {}
        nodes = nullable(options, "scim_login_nodes", list) or []
        if not all(isinstance(node, str) for node in nodes):
            raise _unusable("scim_login_nodes")
        opted_in = bool(nullable(options, "enable_scim_entitlements", bool))
    except WaldurError as error:
        return Offering(*identity, unreadable=str(error))
    return Offering(*identity, tuple(urls), opted_in, tuple(nodes))


def offering_user(row: Row, has_states: bool) -> OfferingUser:
    """`has_states` is false for a Waldur from before offering users had a state."""
    uuid(row, "user_uuid")
    return OfferingUser(
        uuid(row, "offering_uuid"),
        nullable(row, "username", str) or "",
        intern(field(row, "state", str)) if has_states else "OK",
        as_uuid(row.get("uuid")) or "",
    )


def resource(row: Row) -> Resource:
    return Resource(
        uuid(row, "project_uuid"), uuid(row, "offering_uuid"), intern(field(row, "state", str))
    )
