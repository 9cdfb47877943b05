"""Reads the facts of a few users, one by one."""

from collections.abc import Iterable, Mapping, Sequence

from waldur_scim.entitlements.facts import Facts, Offering, OfferingUser, Resource, User
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.parallel import in_parallel, isolated
from waldur_scim.waldur.client import WaldurClient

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


def projects_of(user: User) -> list[str]:
    return sorted({role.project for role in user.roles})


def _could_have_access(user: User) -> bool:
    return user.active and bool(user.roles)


class DirectReader:
    """`thorough` also reads what cannot change the result, for explaining it."""

    def __init__(self, waldur: WaldurClient, rules: Rules, *, thorough: bool = False) -> None:
        self._waldur = waldur
        self._rules = rules
        self._thorough = thorough
        self._last_resources: dict[str, tuple[Resource, ...] | SyncError] = {}

    def read(self, uuids: Sequence[str]) -> dict[str, Answer]:
        """One reading, good for planning."""
        return self._read(uuids, reuse_resources=False)

    def read_settled(self, uuids: Sequence[str]) -> dict[str, Answer]:
        """Facts that two readings in a row agree on, good for writing.

        Waldur has no snapshots, so one reading can join a role from before a change to a
        resource from after it, and show a state that never was.
        """
        answers = self.read(uuids)
        unsettled = [uuid for uuid in uuids if _took_several_requests(answers[uuid])]
        for repeat in range(_PASSES):
            if not unsettled:
                return answers
            # The very last request of a reading needs no repeat: all else is read around it.
            last_only = repeat == 0 and len(self._last_resources) == 1
            again = self._read(unsettled, reuse_resources=last_only)
            unsettled = [
                uuid
                for uuid in unsettled
                if again[uuid] != answers[uuid] and _took_several_requests(again[uuid])
            ]
            answers |= again
        moving = WaldurError("the user's data in Waldur kept changing while it was read")
        return answers | dict.fromkeys(unsettled, moving)

    def _read(self, uuids: Sequence[str], *, reuse_resources: bool) -> dict[str, Answer]:
        if not uuids:
            return {}
        waldur, threads = self._waldur, self._waldur.http.allowance.concurrency
        waldur.check_rights_unless_recent()
        answers: dict[str, Answer] = {}
        users: list[User] = []
        found = in_parallel(isolated(waldur.user), uuids, threads)
        for uuid, user in zip(uuids, found, strict=True):
            if not isinstance(user, User):
                answers[uuid] = user
            elif self._thorough or _could_have_access(user):
                users.append(user)
            else:
                answers[uuid] = Facts(user, {})
        if users:
            answers |= self._read_access(users, threads, reuse_resources)
        return answers

    def _read_access(self, users: list[User], threads: int, reuse: bool) -> dict[str, Answer]:
        waldur = self._waldur
        offerings = isolated(WaldurClient.offerings)(waldur)
        if isinstance(offerings, SyncError):
            return {user.uuid: offerings for user in users}
        wanted = set(offerings) if self._thorough else ssh_offerings(offerings, self._rules)
        entries = in_parallel(isolated(lambda u: waldur.offering_users(u.uuid)), users, threads)

        resources = self._last_resources if reuse else {}
        projects = sorted({p for user in users for p in projects_of(user)} - resources.keys())
        found = in_parallel(isolated(lambda p: waldur.resources(p, wanted)), projects, threads)
        resources |= zip(projects, found, strict=True)
        self._last_resources = resources

        return {
            user.uuid: own
            if isinstance(own, SyncError)
            else assemble(
                user,
                offerings,
                [entry for entry in own if entry.offering in wanted],
                (resources[project] for project in projects_of(user)),
            )
            for user, own in zip(users, entries, strict=True)
        }


def _took_several_requests(answer: Answer) -> bool:
    return isinstance(answer, Facts) and _could_have_access(answer.user)
