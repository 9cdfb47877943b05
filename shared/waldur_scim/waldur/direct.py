"""Reads the facts of a few users, one by one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from waldur_scim.entitlements.facts import Facts, Offering, OfferingUser, Resource, User
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.parallel import in_parallel, isolated
from waldur_scim.waldur.client import WaldurClient

#: A user's facts, None where Waldur has no such user, or why they could not be read.
Answer = Facts | SyncError | None
_PASSES = 4
Item = TypeVar("Item")
Value = TypeVar("Value")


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


def projects_of(user: User) -> list[str]:
    return sorted({role.project for role in user.roles})


def could_have_access(user: User) -> bool:
    return user.active and bool(user.roles)


class DirectReader:
    """`thorough` also reads what cannot change the result, for explaining it."""

    def __init__(self, waldur: WaldurClient, rules: Rules, *, thorough: bool = False) -> None:
        self._waldur = waldur
        self._rules = rules
        self._thorough = thorough
        self._last_resources: dict[str, tuple[Resource, ...] | SyncError] = {}
        self._last_entries: dict[str, tuple[OfferingUser, ...] | SyncError] = {}

    def read(
        self, uuids: Sequence[str], usernames: Mapping[str, str] | None = None
    ) -> dict[str, Answer]:
        """One reading, good for planning."""
        return self._read(uuids, reuse=False)

    def read_settled(
        self, uuids: Sequence[str], usernames: Mapping[str, str] | None = None
    ) -> dict[str, Answer]:
        """Facts that two readings in a row agree on, good for writing.

        Waldur has no snapshots, so one reading can join a role from before a change to a
        resource from after it, and show a state that never was.
        """
        answers = self.read(uuids, usernames)
        unsettled = [uuid for uuid in uuids if _took_several_requests(answers[uuid])]
        for repeat in range(_PASSES):
            if not unsettled:
                return answers
            # With one project, one of the lists needs no repeat; see `_read_access`.
            last_only = repeat == 0 and len(self._last_resources) == 1
            again = self._read(unsettled, reuse=last_only)
            unsettled = [
                uuid
                for uuid in unsettled
                if again[uuid] != answers[uuid] and _took_several_requests(again[uuid])
            ]
            answers |= again
        moving = WaldurError("the user's data in Waldur kept changing while it was read")
        return answers | dict.fromkeys(unsettled, moving)

    def _read(self, uuids: Sequence[str], *, reuse: bool) -> dict[str, Answer]:
        if not uuids:
            return {}
        waldur = self._waldur
        waldur.check_rights_unless_recent()
        answers: dict[str, Answer] = {}
        users: list[User] = []
        for uuid, user in self._each(waldur.user, uuids).items():
            if not isinstance(user, User):
                answers[uuid] = user
            elif self._thorough or could_have_access(user):
                users.append(user)
            else:
                answers[uuid] = Facts(user, {})
        if users:
            answers |= self._read_access(users, reuse)
        return answers

    def _read_access(self, users: list[User], reuse: bool) -> dict[str, Answer]:
        waldur = self._waldur
        [offerings] = self._each(WaldurClient.offerings, [waldur]).values()
        if isinstance(offerings, SyncError):
            return {user.uuid: offerings for user in users}
        wanted = set(offerings) if self._thorough else ssh_offerings(offerings, self._rules)
        unwanted = offerings.keys() - wanted

        # The last request of a reading needs no repeat, as all else is read around it. But no
        # resources is also what a weak token sees; then it is the offering users that cannot
        # matter.
        saw_resources = any(self._last_resources.values())
        resources = self._last_resources if reuse and saw_resources else {}
        entries = self._last_entries if reuse and not saw_resources else {}
        uuids = [user.uuid for user in users if user.uuid not in entries]
        entries |= self._each(lambda uuid: waldur.offering_users(uuid, unwanted), uuids)
        projects = sorted({p for user in users for p in projects_of(user)} - resources.keys())
        resources |= self._each(lambda project: waldur.resources(project, wanted), projects)
        self._last_resources, self._last_entries = resources, entries

        def answer(user: User) -> Answer:
            own = entries[user.uuid]
            if isinstance(own, SyncError):
                return own
            if waldur.may_be_bound and any(entry.offering not in offerings for entry in own):
                return WaldurError(
                    "Waldur hides an offering on which the user has an account; "
                    "WALDUR_API_TOKEN must not be bound to any entity"
                )
            known = [entry for entry in own if entry.offering in wanted]
            return assemble(user, offerings, known, (resources[p] for p in projects_of(user)))

        return {user.uuid: answer(user) for user in users}

    def _each(
        self, read: Callable[[Item], Value], items: Sequence[Item]
    ) -> dict[Item, Value | SyncError]:
        def checked(item: Item) -> Value:
            try:
                return read(item)
            except WaldurError as error:
                self._waldur.check_usable(error)
                raise

        found = in_parallel(isolated(checked), items, self._waldur.http.allowance.concurrency)
        return dict(zip(items, found, strict=True))


def _took_several_requests(answer: Answer) -> bool:
    return isinstance(answer, Facts) and could_have_access(answer.user)
