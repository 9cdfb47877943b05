"""Reads the facts of every user from three lists, joined in memory."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from waldur_scim.entitlements.facts import (
    RESOURCE_STATES,
    Facts,
    Offering,
    OfferingUser,
    Resource,
    User,
)
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.http import Params
from waldur_scim.journal import Journal
from waldur_scim.parallel import Progress
from waldur_scim.waldur import rows
from waldur_scim.waldur.client import OFFERING_USERS, RESOURCES, USERS, WaldurClient
from waldur_scim.waldur.direct import assemble, projects_of, ssh_offerings
from waldur_scim.waldur.paging import read_list
from waldur_scim.waldur.rows import Row

T = TypeVar("T")


def _or_error(parse: Callable[..., T], *arguments: object) -> T | WaldurError:
    try:
        return parse(*arguments)
    except WaldurError as error:
        return error


def _users(page: list[Row]) -> list[tuple[str, User | WaldurError]]:
    return [(str(row.get("username", "")), _or_error(rows.user, row)) for row in page]


def _offering_users(page: list[Row]) -> list[tuple[str, OfferingUser | WaldurError]]:
    has_states = any("state" in row for row in page)
    return [(rows.uuid(r, "user_uuid"), _or_error(rows.offering_user, r, has_states)) for r in page]


def _resources(page: list[Row]) -> list[tuple[str, Resource | WaldurError]]:
    return [(rows.uuid(row, "project_uuid"), _or_error(rows.resource, row)) for row in page]


class Scan:
    """Everybody, inactive users included. A bad row fails only the users who depend on it."""

    def __init__(
        self,
        waldur: WaldurClient,
        rules: Rules,
        journal: Journal,
        progress: Callable[[str], Progress],
    ) -> None:
        self._waldur, self._journal, self._progress = waldur, journal, progress
        #: False where paging lost rows, because the lists changed while they were read.
        self.complete = True
        waldur.check_rights()
        saved = journal.once("offerings", lambda: list(waldur.offerings().values()))
        self.offerings = {
            uuid: Offering(uuid, name, tuple(urls), opted_in, tuple(nodes), unreadable)
            for uuid, name, urls, opted_in, nodes, unreadable in saved
        }
        self._wanted = ssh_offerings(self.offerings, rules)
        # Waldur keeps terminated resources for ever, and they would only lengthen the list.
        states = [s for s in RESOURCE_STATES if s != "Terminated" or s in rules.resource_states]
        self._resources = self._grouped(
            "resources", RESOURCES, {"state": states, "field": rows.RESOURCE_FIELDS}, _resources
        )
        self._offering_users = self._grouped(
            "offering users", OFFERING_USERS, {"field": rows.OFFERING_USER_FIELDS}, _offering_users
        )
        self._users = self._list("users", USERS, {"field": rows.USER_FIELDS}, _users)
        self.usernames = {uuid: name for uuid, (name, _) in self._users.items()}
        waldur.check_rights()

    def facts(self, uuid: str) -> Facts | SyncError:
        _, user = self._users[uuid]
        if isinstance(user, SyncError):
            return user
        own = self._offering_users.get(uuid, [])
        if isinstance(own, SyncError):
            return own
        resources = (self._resources.get(project, []) for project in projects_of(user))
        return assemble(user, self.offerings, own, resources)

    def _grouped(
        self,
        label: str,
        path: str,
        params: Params,
        parse: Callable[[list[Row]], list[tuple[str, Any]]],
    ) -> dict[str, list[Any] | WaldurError]:
        if not self._wanted:
            return {}
        found = self._waldur.narrowed(
            self._wanted,
            lambda only: self._list(label, path, {**params, **only, "o": "created"}, parse),
        )
        groups = defaultdict(list)
        errors = {}
        for owner, entry in found.values():
            if isinstance(entry, WaldurError):
                errors[owner] = entry
            elif entry.offering in self._wanted:
                groups[owner].append(entry)
        return {**groups, **errors}

    def _list(
        self, label: str, path: str, params: Params, parse: Callable[[list[Row]], list[T]]
    ) -> dict[str, T]:
        listing = read_list(
            self._waldur.http,
            path,
            params,
            parse,
            journal=self._journal,
            progress=self._progress(f"Reading Waldur {label}"),
        )
        self.complete &= listing.complete
        return listing.by_uuid
