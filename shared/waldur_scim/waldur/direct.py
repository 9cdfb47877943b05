"""Reads the facts of a few users, and only what their access depends on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from waldur_scim.entitlements.facts import Facts, Offering, OfferingUser, Resource, User
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.offerings import in_one_request
from waldur_scim.waldur.reading import Reading, offerings_in, projects_of, read_users
from waldur_scim.waldur.rows import BadRow

#: A user's facts, None where Waldur has no such user, or why they could not be read.
Answer = Facts | SyncError | None
_PASSES = 4


def ssh_offerings(offerings: Mapping[str, Offering], rules: Rules) -> set[str]:
    """The offerings that have, or may have, a login host."""
    return {o.uuid for o in offerings.values() if o.unreadable or any(rules.hosts(o))}


def assemble(
    user: User,
    offerings: Mapping[str, Offering],
    offering_users: Sequence[OfferingUser],
    resources: Iterable[Sequence[Resource] | SyncError],
) -> Facts | SyncError:
    """The facts, unless a part that this user depends on is unknown."""
    known: list[Resource] = []
    for found in resources:
        if isinstance(found, SyncError):
            return found
        known += found
    for entry in offering_users:
        offering = offerings.get(entry.offering)
        if offering and offering.unreadable:
            return WaldurError(f"offering {offering.name}: {offering.unreadable}")
    return Facts(user, offerings, tuple(offering_users), tuple(known))


def could_have_access(user: User) -> bool:
    return user.active and bool(user.roles)


class _View(NamedTuple):
    answer: Answer
    #: What decided the answer. None where that came in one request, or is unknown.
    basis: object = None


class DirectReader:
    """`thorough` also reads what cannot change the result, for explaining it."""

    def __init__(self, waldur: WaldurClient, rules: Rules, *, thorough: bool = False) -> None:
        self._waldur = waldur
        self._rules = rules
        self._thorough = thorough

    def read(
        self, uuids: Sequence[str], usernames: Mapping[str, str] | None = None
    ) -> dict[str, Answer]:
        """One reading, good for planning. `usernames` are hints, which may be wrong."""
        views = self._read(uuids, usernames or {}, Reading(self._waldur))
        return {uuid: view.answer for uuid, view in views.items()}

    def read_settled(
        self, uuids: Sequence[str], usernames: Mapping[str, str] | None = None
    ) -> dict[str, Answer]:
        """Facts that two readings in a row agree on, good for writing.

        Waldur has no snapshots, so one reading can join a role from before a change to a
        resource from after it, and show a state that never was.
        """
        views, reading = self._read_first(uuids, usernames or {})
        unsettled = [uuid for uuid in views if views[uuid].basis]
        for _ in range(_PASSES):
            if not unsettled:
                break
            facts = (views[uuid].answer for uuid in unsettled)
            names = {f.user.uuid: f.user.username for f in facts if isinstance(f, Facts)}
            again = self._read(unsettled, names, reading)
            unsettled = [
                uuid for uuid in unsettled if again[uuid].basis not in (None, views[uuid].basis)
            ]
            views, reading = views | again, Reading(self._waldur)
        moving = WaldurError("the user's data in Waldur kept changing while it was read")
        return {uuid: view.answer for uuid, view in views.items()} | dict.fromkeys(
            unsettled, moving
        )

    def _read_first(
        self, uuids: Sequence[str], usernames: Mapping[str, str]
    ) -> tuple[dict[str, _View], Reading]:
        """The first reading, and the start of the second.

        A user's last request needs no repeat, as all else is read before and after it. But an
        empty reply is also what a weak token gets, so that is always asked for again.
        """
        waldur = self._waldur
        first, second = Reading(waldur), Reading(waldur)
        # It may be older than the caller's lease, so it serves only if a second reading follows.
        named = waldur.just_named()
        known = [named] if named and named.uuid in uuids and could_have_access(named) else []
        views, users = self._read_users(uuids, usernames, known)
        if len(users) > 1 and not self._thorough and first.read_accounts_last(users):
            second.accounts = {uuid: found for uuid, found in first.accounts.items() if found}
        else:
            first.read_accounts_first(users, thorough=self._thorough)
            at_once = len(first.offerings) == 1 or in_one_request(waldur, first.offerings.keys())
            if at_once and None not in first.offerings.values():
                second.offerings = first.offerings
        views |= {user.uuid: self._view(user, first) for user in users}
        return views, second

    def _read(
        self, uuids: Sequence[str], usernames: Mapping[str, str], reading: Reading
    ) -> dict[str, _View]:
        views, users = self._read_users(uuids, usernames, [])
        reading.read_accounts_first(users, thorough=self._thorough)
        return views | {user.uuid: self._view(user, reading) for user in users}

    def _read_users(
        self, uuids: Sequence[str], usernames: Mapping[str, str], known: list[User]
    ) -> tuple[dict[str, _View], list[User]]:
        """Those for whom the user's row says it all, and the others."""
        if uuids:
            self._waldur.check_rights_unless_recent()
        views, users = {}, list(known)
        unread = [uuid for uuid in uuids if all(uuid != user.uuid for user in known)]
        for uuid, user in read_users(self._waldur, unread, usernames).items():
            if not isinstance(user, User):
                views[uuid] = _View(user)
            elif self._thorough or could_have_access(user):
                users.append(user)
            else:
                views[uuid] = _View(Facts(user, {}))
        return views, users

    def _view(self, user: User, reading: Reading) -> _View:
        accounts = reading.accounts[user.uuid]
        if isinstance(accounts, SyncError):
            return _View(accounts)
        resources: list[Resource | BadRow] = []
        for project in projects_of(user):
            if isinstance(found := reading.resources[project], SyncError):
                return _View(found)
            resources += found

        own, used = offerings_in(accounts), reading.offerings_used_by(user)
        offerings = {}
        for uuid in sorted((own | used) & reading.offerings.keys()):
            offering = reading.offerings[uuid]
            if isinstance(offering, SyncError):
                return _View(offering)
            if offering:
                offerings[uuid] = offering
            elif self._waldur.may_be_bound and uuid in own:
                return _View(
                    WaldurError(
                        "Waldur hides an offering on which the user has an account; "
                        "WALDUR_API_TOKEN must not be bound to any entity"
                    )
                )

        wanted = offerings.keys() if self._thorough else ssh_offerings(offerings, self._rules)
        for row in (*accounts, *resources):
            if isinstance(row, BadRow) and row.offering in wanted:
                return _View(WaldurError(row.fault))
        facts = assemble(
            user,
            offerings,
            [a for a in accounts if isinstance(a, OfferingUser) and a.offering in wanted],
            [[r for r in resources if isinstance(r, Resource) and r.offering in wanted]],
        )
        if isinstance(facts, SyncError) or not could_have_access(user):
            return _View(facts)
        # Readings differ in how much they fetch beyond this.
        deciding = [offerings.get(uuid) for uuid in sorted(own & used)]
        return _View(facts, (user, accounts, [r for r in resources if r.offering in own], deciding))
