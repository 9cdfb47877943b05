"""Holds Waldur's rows, their indexes and the event log."""

import hashlib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from waldur_scim_tools.sandbox.waldur.records import (
    Event,
    Hook,
    Offering,
    OfferingUser,
    Project,
    Resource,
    Role,
    User,
)

ORGANISATION_NAME = "Example University"


def stable_uuid(seed: object) -> str:
    """Return a UUID that looks random, so that nothing can lean on UUID order."""
    return hashlib.blake2b(str(seed).encode(), digest_size=16).hexdigest()


class Store:
    def __init__(self, now: Callable[[], float] = time.time) -> None:
        self.now = now
        self.users: dict[str, User] = {}
        self.projects: dict[str, Project] = {}
        self.roles: dict[str, Role] = {}  # Revoked roles stay, as in Waldur.
        self.offerings: dict[str, Offering] = {}
        self.resources: dict[str, Resource] = {}
        self.offering_users: dict[str, OfferingUser] = {}
        self.events: dict[str, Event] = {}
        self.hooks: dict[str, Hook] = {}
        self.tokens: dict[str, str] = {}  # Key -> user.
        self.settings: dict[str, Any] = {"SCIM_MEMBERSHIP_SYNC_ENABLED": False}
        self.utc_offset = 0  # Seconds. A filter that takes a date means the server's day.
        self.organisation = stable_uuid("organisation")  # Owns every project.
        self.actor = stable_uuid("actor")  # Events name this unlisted administrator.

        self.users_by_name: dict[str, User] = {}
        self.roles_by_user: dict[str, list[Role]] = {}
        self.roles_by_scope: dict[str, list[Role]] = {}
        self.resources_by_project: dict[str, list[Resource]] = {}
        self.offering_users_by_user: dict[str, dict[str, OfferingUser]] = {}  # Then by offering.

        self.on_event: list[Callable[[Event], None]] = []
        self.drop_webhooks = False
        self.lock = threading.RLock()
        self.version = 0
        self._serial = 0
        self._depth = 0
        self._dated: float | None = None
        self._unannounced: list[Event] = []

    @contextmanager
    def change(self) -> Iterator[float]:
        """Make one atomic change, and yield its time. Edit a record directly only inside this.

        Callbacks run after the lock is released, because they may call back into the API.
        """
        events: list[Event] = []
        with self.lock:
            self._depth += 1
            try:
                yield self.stamp()
            finally:
                self.version += 1
                self._depth -= 1
                if not self._depth:
                    events, self._unannounced = self._unannounced, []
        for event in events:
            for callback in self.on_event:
                callback(event)

    @contextmanager
    def dated(self, at: float) -> Iterator[None]:
        """Commit now a transaction whose rows and events got their times earlier."""
        with self.change():
            self._dated = at
            try:
                yield
            finally:
                self._dated = None

    def stamp(self) -> float:
        return round(self._dated or self.now(), 6)  # The precision of Waldur's timestamps.

    def new_uuid(self) -> str:
        self._serial += 1
        return stable_uuid(self._serial)

    def active_roles(self, user: str) -> list[Role]:
        """Return the roles not yet revoked, which includes expired ones until the sweep."""
        return [role for role in self.roles_by_user.get(user, ()) if role.active]

    def holders(self, scope: str, scope_type: str) -> set[str]:
        roles = self.roles_by_scope.get(scope, ())
        return {role.user for role in roles if role.active and role.scope_type == scope_type}

    def scope_name(self, scope: str) -> str:
        named = self.projects.get(scope) or self.offerings.get(scope)
        return named.name if named else ORGANISATION_NAME

    def log(self, event: Event) -> None:
        self.events[event.uuid] = event
        self._unannounced.append(event)
