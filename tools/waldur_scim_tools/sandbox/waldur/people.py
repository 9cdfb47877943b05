"""The lists of users, roles and events.

Users and event contexts hold only the keys that bear on access.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from waldur_scim_tools.sandbox.waldur import values
from waldur_scim_tools.sandbox.waldur.listing import Fields, Filter, Listing
from waldur_scim_tools.sandbox.waldur.records import Event, Role, User
from waldur_scim_tools.sandbox.waldur.store import ORGANISATION_NAME, Store, stable_uuid
from waldur_scim_tools.sandbox.waldur.values import timestamp

_role_uuid = cache(stable_uuid)


def users(store: Store, release: str) -> Listing[User]:
    role_fields = _role_fields(store, release).items()
    public: Fields[User] = {
        "uuid": lambda user: user.uuid,
        "username": lambda user: user.username,
        "full_name": lambda user: user.full_name,
        "email": lambda user: user.email,
        "permissions": lambda user: [
            {name: read(role) for name, read in role_fields}
            for role in store.active_roles(user.uuid)
        ],
    }
    privileged: Fields[User] = {
        **public,
        "is_active": lambda user: user.active,
        "is_staff": lambda user: user.staff,
        "is_support": lambda user: user.support,
    }

    def named(names: frozenset[str]) -> list[User]:
        return [store.users_by_name[name] for name in names if name in store.users_by_name]

    def has_role(user: User, project: str) -> bool:
        roles = store.active_roles(user.uuid)
        return any(role.scope == project and role.scope_type == "project" for role in roles)

    filters: dict[str, Filter[User]] = {
        "username": Filter(
            values.text,
            lambda user, name: user.username == name,
            lambda name: named(frozenset([name])),
        ),
        "username_list": Filter(
            values.comma_list, lambda user, names: user.username in names, named
        ),
        "email": Filter(values.text, lambda user, text: values.found_in(text, user.email)),
        "query": Filter(
            values.text, lambda user, text: values.found_in(text, user.username, user.email)
        ),
        "project_uuid": Filter(
            values.lenient_uuid,
            has_role,
            lambda project: [store.users[user] for user in store.holders(project, "project")],
        ),
        "is_active": Filter(values.boolean, lambda user, active: user.active == active),
        "modified": Filter(values.iso_time, lambda user, since: user.modified >= since),
    }
    if release == "2024":
        del filters["username_list"], filters["modified"]
    return Listing(
        rows=store.users,
        fields=lambda viewer: privileged if viewer.sees_everything else public,
        filters=filters,
        orders={"username": lambda user: user.username},
        default_order="username",
        visible_to_weak=lambda viewer: _related_to(store, viewer),
    )


def roles(store: Store, release: str) -> Listing[Role]:
    fields = _role_fields(store, release)

    def visible_to_weak(viewer: User) -> Callable[[Role], bool]:
        if release == "2024":
            related = _related_to(store, viewer)
            return lambda role: related(store.users[role.user])
        return lambda role: role.user == viewer.uuid

    filters: dict[str, Filter[Role]] = {
        "user": Filter(
            values.uuid,
            lambda role, user: role.user == user,
            lambda user: store.roles_by_user.get(user, ()),
        ),
        "username": Filter(values.text, lambda role, name: store.users[role.user].username == name),
        "scope_type": Filter(values.text, lambda role, kind: role.scope_type == kind),
        "scope_uuid": Filter(
            values.uuid,
            lambda role, scope: role.scope == scope,
            lambda scope: store.roles_by_scope.get(scope, ()),
        ),
        "role_name": Filter(values.text, lambda role, name: role.name == name),
        "expiration_time": Filter(values.iso_time, lambda role, at: role.expires == at),
        "created": Filter(values.iso_time, lambda role, since: role.created >= since),
        "modified": Filter(values.iso_time, lambda role, since: role.modified >= since),
    }
    if release == "2024":
        filters = {name: filters[name] for name in ("user", "username")}
    if release == "8.1.3":
        filters["is_active"] = Filter(values.boolean, lambda role, active: role.active == active)
    return Listing(
        rows=store.roles,
        fields=lambda viewer: fields,
        filters=filters,
        orders={
            "created": lambda role: role.created,
            # PostgreSQL sorts null as the largest value: last, or first when reversed.
            "expiration_time": lambda role: (role.expires is None, role.expires or 0),
            "username": lambda role: store.users[role.user].username,
        },
        default_order="created",
        visible_to_weak=visible_to_weak,
        listed=lambda role: role.active or release == "2024",
        takes_field=False,
    )


def roles_with_revoked(store: Store, release: str) -> Listing[Role]:
    return replace(roles(store, release), listed=lambda role: True)


def events(store: Store, release: str) -> Listing[Event]:
    fields: Fields[Event] = {
        "uuid": lambda event: event.uuid,
        "created": lambda event: timestamp(event.created),
        "event_type": lambda event: event.event_type,
        "message": lambda event: event.message,
        "context": lambda event: event.context,
    }
    return Listing(
        rows=store.events,
        fields=lambda viewer: fields,
        filters={
            "event_type": Filter(values.repeated, lambda event, types: event.event_type in types),
            "created_from": Filter(values.unix_time, lambda event, start: event.created >= start),
            "created_to": Filter(values.unix_time, lambda event, end: event.created < end),
            "user_uuid": Filter(
                values.uuid, lambda event, user: event.context.get("user_uuid") == user
            ),
        },
        orders={"created": lambda event: event.created},
        default_order="-created",
        visible_to_weak=lambda viewer: lambda event: False,
        listed=lambda event: release in event.releases,
    )


def _role_fields(store: Store, release: str) -> Fields[Role]:
    fields: dict[str, Callable[[Role], Any]] = {
        "user_uuid": lambda role: role.user,
        "user_name": lambda role: store.users[role.user].full_name,
        "user_slug": lambda role: f"{store.users[role.user].username[:8]}-1",
        "created": lambda role: timestamp(role.created),
        "expiration_time": lambda role: None if role.expires is None else timestamp(role.expires),
        "created_by_full_name": lambda role: "Administrator Example",
        "created_by_username": lambda role: (
            store.users[role.granter].username if role.granter else "administrator"
        ),
        "role_name": lambda role: role.name,
        "role_description": lambda role: "",
        "role_uuid": lambda role: _role_uuid(role.name),
        "scope_type": lambda role: role.scope_type,
        "scope_uuid": lambda role: role.scope,
        "scope_name": lambda role: store.scope_name(role.scope),
        "customer_uuid": lambda role: store.organisation,
        "customer_name": lambda role: ORGANISATION_NAME,
    }
    if release == "8.1.3":
        fields |= {
            "uuid": lambda role: role.uuid,
            "is_active": lambda role: role.active,
            "user_username": lambda role: store.users[role.user].username,
            "scope_is_removed": lambda role: False,
        }
    return fields


def _related_to(store: Store, viewer: User) -> Callable[[User], bool]:
    """Whom an ordinary account sees: those it shares a scope with, and its organisation's heads."""
    related = {viewer.uuid}
    for role in store.active_roles(viewer.uuid):
        related |= store.holders(role.scope, role.scope_type)
        related |= store.holders(store.organisation, "customer")
    return lambda user: user.uuid in related and user.active and not user.staff
