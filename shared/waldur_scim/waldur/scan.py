"""Reads the facts of every user from three lists, joined in memory."""

import logging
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
from waldur_scim.text import as_uuid
from waldur_scim.waldur import rows
from waldur_scim.waldur.client import OFFERING_USERS, RESOURCES, USERS, WaldurClient
from waldur_scim.waldur.direct import assemble, could_have_access, projects_of, ssh_offerings
from waldur_scim.waldur.paging import read_list
from waldur_scim.waldur.rows import Row

log = logging.getLogger(__name__)
T = TypeVar("T")


def _or_error(parse: Callable[..., T], *arguments: object) -> T | WaldurError:
    try:
        return parse(*arguments)
    except WaldurError as error:
        return error


def _users(page: list[Row]) -> list[tuple[str, User | WaldurError]]:
    return [(str(row.get("username") or ""), _or_error(rows.user, row)) for row in page]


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
        #: False where rows were lost: the lists changed while they were read, or name no owner.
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
            "resources",
            RESOURCES,
            "project_uuid",
            {"state": states, "field": rows.RESOURCE_FIELDS},
            self._parse_resources,
        )
        self._offering_users = self._grouped(
            "offering users",
            OFFERING_USERS,
            "user_uuid",
            {"field": rows.OFFERING_USER_FIELDS},
            self._parse_offering_users,
        )
        self._users = self._list("users", USERS, {"field": rows.USER_FIELDS}, _users)
        self.usernames = {uuid: name for uuid, (name, _) in self._users.items()}
        waldur.check_rights()

    def facts(self, uuid: str) -> Facts | SyncError:
        _, user = self._users[uuid]
        if isinstance(user, SyncError):
            return user
        own = self._offering_users.get(uuid, [])
        resources = (self._resources.get(project, []) for project in projects_of(user))
        facts = (
            own if isinstance(own, SyncError) else assemble(user, self.offerings, own, resources)
        )
        if isinstance(facts, SyncError) and not could_have_access(user):
            return Facts(user, {})
        return facts

    def _parse_resources(self, page: list[Row]) -> list[Resource | WaldurError]:
        return [_or_error(rows.resource, row) for row in page]

    def _parse_offering_users(self, page: list[Row]) -> list[OfferingUser | WaldurError]:
        has_states = self._waldur.has_states(page)
        return [_or_error(rows.offering_user, row, has_states) for row in page]

    def _grouped(
        self,
        label: str,
        path: str,
        owner_key: str,
        params: Params,
        parse: Callable[[list[Row]], list[Any]],
    ) -> dict[str, list[Any] | WaldurError]:
        def owned(page: list[Row]) -> list[tuple[str | None, Any] | None]:
            return [
                (as_uuid(row.get(owner_key)), entry)
                if rows.may_be(row, "offering_uuid", self._wanted)
                else None
                for row, entry in zip(page, parse(page), strict=True)
            ]

        if not self._wanted:
            return {}
        found = self._waldur.narrowed(
            self._wanted,
            lambda only: self._list(label, path, {**params, **only, "o": "created"}, owned),
        )
        groups = defaultdict(list)
        errors = {}
        for owner, entry in filter(None, found.values()):
            if owner is None:
                # Like a skipped row: whoever seems to lose access by it is read directly first.
                log.warning("One of Waldur's %s is left out: %s", label, entry)
                self.complete = False
            elif isinstance(entry, WaldurError):
                errors[owner] = entry
            else:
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
