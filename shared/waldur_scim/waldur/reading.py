"""One reading of what a few users' access depends on, with the requests shared between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from waldur_scim.entitlements.facts import Offering, OfferingUser, Resource, User
from waldur_scim.errors import SyncError, TooManyRows, WaldurError
from waldur_scim.http.parallel import in_parallel, isolated
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.offerings import read_offerings
from waldur_scim.waldur.rows import BadRow

Accounts = tuple[OfferingUser | BadRow, ...]
Resources = tuple[Resource | BadRow, ...]
Item = TypeVar("Item")
Value = TypeVar("Value")

# These keep a URL under what proxies take.
_NAMES_AT_ONCE = 25
_LONGEST_NAME = 128
# A project with more resources is read only for the offerings that its members have accounts on.
_CROWDED = 50


def projects_of(user: User) -> list[str]:
    return sorted({role.project for role in user.roles})


def offerings_in(found: Accounts | Resources | SyncError) -> set[str]:
    return set() if isinstance(found, SyncError) else {entry.offering for entry in found}


def read_users(
    waldur: WaldurClient, uuids: Sequence[str], usernames: Mapping[str, str]
) -> dict[str, User | SyncError | None]:
    """Waldur can list users only by name, so `usernames` saves requests where it is right."""
    hints = {usernames.get(uuid) or "" for uuid in uuids}
    names = sorted(
        n for n in hints if 0 < len(n) <= _LONGEST_NAME and n.isprintable() and "," not in n
    )
    found: dict[str, User | SyncError | None] = {}
    for start in range(0, len(names) - 1, _NAMES_AT_ONCE):
        if waldur.able.username_lists:
            found |= {
                u.uuid: u for u in waldur.users_at_once(names[start : start + _NAMES_AT_ONCE])
            }
    found |= _each(waldur, waldur.user, [uuid for uuid in uuids if uuid not in found])
    return {uuid: found[uuid] for uuid in uuids}


class Reading:
    """A part that is filled in beforehand is not read again."""

    def __init__(self, waldur: WaldurClient) -> None:
        self._waldur = waldur
        self.accounts: dict[str, Accounts | SyncError] = {}
        self.resources: dict[str, Resources | SyncError] = {}
        #: None for one that was asked for and not shown.
        self.offerings: dict[str, Offering | SyncError | None] = {}

    def read_accounts_first(self, users: Sequence[User], *, thorough: bool) -> None:
        """The fewest rows: each step asks only about what the one before has left open."""
        self._read_accounts(users)
        wanted: dict[str, set[str]] = {}
        for user in users:
            for project in projects_of(user):
                wanted.setdefault(project, set()).update(offerings_in(self.accounts[user.uuid]))

        def resources(project: str) -> Resources:
            if thorough or wanted[project]:
                return self._waldur.resources(project, None if thorough else wanted[project])
            # With no account at all, the resources only tell where one is lacking.
            try:
                return self._waldur.resources(project, None, _CROWDED)
            except TooManyRows:
                return ()

        self.resources = _each(self._waldur, resources, sorted(wanted))
        needed: set[str] = set()
        welcome: set[str] = set()
        for user in users:
            own, used = offerings_in(self.accounts[user.uuid]), self.offerings_used_by(user)
            # A bound token is found out by an account whose offering it cannot see.
            if thorough or self._waldur.may_be_bound:
                needed |= own | used
            else:
                # Where none can give access, one is read all the same, to say why not.
                needed |= own & used or set(sorted(own | used)[:1])
            welcome |= own | used
        self._read_offerings(needed, welcome)

    def read_accounts_last(self, users: Sequence[User]) -> bool:
        """Begins with what the users share. False, with no account read, for a crowded project."""
        projects = sorted({project for user in users for project in projects_of(user)})
        self.resources = _each(
            self._waldur, lambda project: self._waldur.resources(project, None, _CROWDED), projects
        )
        if any(isinstance(found, TooManyRows) for found in self.resources.values()):
            return False
        self._read_offerings(_union(map(offerings_in, self.resources.values())), set())
        self._read_accounts(users)
        return True

    def offerings_used_by(self, user: User) -> set[str]:
        return _union(offerings_in(self.resources[project]) for project in projects_of(user))

    def _read_accounts(self, users: Sequence[User]) -> None:
        unread = [user.uuid for user in users if user.uuid not in self.accounts]
        self.accounts |= _each(self._waldur, self._waldur.offering_users, unread)

    def _read_offerings(self, needed: set[str], welcome: set[str]) -> None:
        if needed <= self.offerings.keys():
            return
        [found] = _each(
            self._waldur, lambda waldur: read_offerings(waldur, needed, welcome), [self._waldur]
        ).values()
        self.offerings = dict.fromkeys(needed, found if isinstance(found, SyncError) else None)
        if not isinstance(found, SyncError):
            self.offerings |= found


def _union(sets: Iterable[set[str]]) -> set[str]:
    return set().union(*sets)


def _each(
    waldur: WaldurClient, read: Callable[[Item], Value], items: Sequence[Item]
) -> dict[Item, Value | SyncError]:
    def checked(item: Item) -> Value:
        try:
            return read(item)
        except WaldurError as error:
            waldur.check_usable(error)
            raise

    found = in_parallel(isolated(checked), items, waldur.http.limits.concurrency)
    return dict(zip(items, found, strict=True))
