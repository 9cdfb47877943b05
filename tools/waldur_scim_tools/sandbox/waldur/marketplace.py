"""The lists of resources, offering users and offerings, with the keys that bear on access."""

from collections.abc import Callable

from waldur_scim_tools.sandbox.waldur import values
from waldur_scim_tools.sandbox.waldur.listing import Fields, Filter, Listing
from waldur_scim_tools.sandbox.waldur.records import (
    OFFERING_STATES,
    OFFERING_USER_STATES,
    RESOURCE_STATES,
    Offering,
    OfferingUser,
    Resource,
    User,
)
from waldur_scim_tools.sandbox.waldur.store import ORGANISATION_NAME, Store, stable_uuid
from waldur_scim_tools.sandbox.waldur.values import Parser, timestamp


def resources(store: Store, release: str) -> Listing[Resource]:
    fields: Fields[Resource] = {
        "uuid": lambda row: row.uuid,
        "name": lambda row: row.name,
        "state": lambda row: row.state,
        "project_uuid": lambda row: row.project,
        "project_name": lambda row: store.projects[row.project].name,
        "offering_uuid": lambda row: row.offering,
        "offering_name": lambda row: store.offerings[row.offering].name,
        "created": lambda row: timestamp(row.created),
        "modified": lambda row: timestamp(row.modified),
        "username": lambda row: None,
        "paused": lambda row: row.paused,
        "restrict_member_access": lambda row: row.restrict_member_access,
    }

    def visible_to_weak(viewer: User) -> Callable[[Resource], bool]:
        scopes = _scopes(store, viewer)
        return lambda row: row.project in scopes or store.organisation in scopes

    return Listing(
        rows=store.resources,
        fields=lambda viewer: fields,
        filters={
            "project_uuid": Filter(
                values.uuid,
                lambda row, project: row.project == project,
                lambda project: store.resources_by_project.get(project, ()),
            ),
            "offering_uuid": Filter(_offerings(release), lambda row, ids: row.offering in ids),
            "state": Filter(
                values.choices(RESOURCE_STATES), lambda row, states: row.state in states
            ),
            "created": Filter(_since(store, release), lambda row, since: row.created >= since),
            "modified": Filter(_since(store, release), lambda row, since: row.modified >= since),
        },
        orders={"created": lambda row: row.created, "name": lambda row: row.name},
        default_order="created",
        visible_to_weak=visible_to_weak,
    )


def offering_users(store: Store, release: str) -> Listing[OfferingUser]:
    fields: Fields[OfferingUser] = {
        "uuid": lambda row: row.uuid,
        "username": lambda row: row.username,
        "state": lambda row: row.state,
        "offering_uuid": lambda row: row.offering,
        "offering_name": lambda row: store.offerings[row.offering].name,
        "user_uuid": lambda row: row.user,
        "user_username": lambda row: store.users[row.user].username,
        "created": lambda row: timestamp(row.created),
        "modified": lambda row: timestamp(row.modified),
        "is_restricted": lambda row: row.restricted,
    }
    filters: dict[str, Filter[OfferingUser]] = {
        "user_uuid": Filter(
            values.uuid,
            lambda row, user: row.user == user,
            lambda user: store.offering_users_by_user.get(user, {}).values(),
        ),
        "user_username": Filter(
            values.text, lambda row, name: store.users[row.user].username.lower() == name.lower()
        ),
        "offering_uuid": Filter(_offerings(release), lambda row, ids: row.offering in ids),
        "state": Filter(
            values.choices(OFFERING_USER_STATES), lambda row, states: row.state in states
        ),
        "query": Filter(
            values.text,
            lambda row, text: values.found_in(
                text,
                row.username,
                store.offerings[row.offering].name,
                store.users[row.user].full_name,
            ),
        ),
        "is_restricted": Filter(values.boolean, lambda row, flag: row.restricted == flag),
        "created": Filter(_since(store, release), lambda row, since: row.created >= since),
        "modified": Filter(_since(store, release), lambda row, since: row.modified >= since),
    }
    if release == "2024":
        del fields["state"], filters["state"]
    return Listing(
        rows=store.offering_users,
        fields=lambda viewer: fields,
        filters=filters,
        orders={
            "created": lambda row: row.created,
            "modified": lambda row: row.modified,
            "username": lambda row: (row.username is None, row.username or ""),
        },
        default_order="username",
        visible_to_weak=lambda viewer: lambda row: row.user == viewer.uuid and release != "2024",
    )


def offerings(store: Store, release: str) -> Listing[Offering]:
    fields: Fields[Offering] = {
        "uuid": lambda row: row.uuid,
        "name": lambda row: row.name,
        "state": lambda row: row.state,
        "created": lambda row: timestamp(row.created),
        "endpoints": lambda row: [
            {"uuid": stable_uuid((row.uuid, number)), "name": f"endpoint-{number}", "url": url}
            for number, url in enumerate(row.endpoints, 1)
        ],
        "customer_uuid": lambda row: (
            stable_uuid(row.provider) if row.provider else store.organisation
        ),
        "customer_name": lambda row: row.provider or ORGANISATION_NAME,
        "plugin_options": lambda row: row.plugin_options,
        # Lets a test prove that a client never asks for, or logs, whole rows.
        "secret_options": lambda row: {"password": "offering-secret"},
    }
    filters: dict[str, Filter[Offering]] = {
        "uuid_list": Filter(values.uuid_list, lambda row, ids: row.uuid in ids),
        "name_exact": Filter(values.text, lambda row, name: row.name == name),
        "state": Filter(values.choices(OFFERING_STATES), lambda row, states: row.state in states),
        "created": Filter(values.iso_time, lambda row, since: row.created >= since),
        "modified": Filter(values.iso_time, lambda row, since: row.modified >= since),
    }
    if release == "2024":
        del filters["uuid_list"], filters["created"], filters["modified"]

    def visible_to_weak(viewer: User) -> Callable[[Offering], bool]:
        scopes = _scopes(store, viewer)
        return lambda row: row.uuid in scopes

    return Listing(
        rows=store.offerings,
        fields=lambda viewer: fields,
        filters=filters,
        orders={"created": lambda row: row.created, "name": lambda row: row.name},
        default_order="name",
        visible_to_weak=visible_to_weak,
    )


def _offerings(release: str) -> Parser:
    return values.uuid_list_of_one if release == "2024" else values.uuid_list


def _since(store: Store, release: str) -> Parser:
    return values.day(lambda: store.utc_offset) if release == "2024" else values.iso_time


def _scopes(store: Store, viewer: User) -> set[str]:
    return {role.scope for role in store.active_roles(viewer.uuid)}
