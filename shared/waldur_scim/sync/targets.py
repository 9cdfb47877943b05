"""Pairs a Waldur user with SCIM accounts: the one under their name, and any under a former one."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.plan import Goal, Plan
from waldur_scim.entitlements.rules import Assessment, Condition, assess
from waldur_scim.errors import ScimError, SyncError
from waldur_scim.scim.resources import Account
from waldur_scim.scim.service import ScimService
from waldur_scim.sync.jobs import ORPHAN_PREFIX
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import UserRecord
from waldur_scim.waldur.direct import DirectReader


class Target(NamedTuple):
    name: str
    #: None where the SCIM service has no such user.
    account: Account | None
    goal: Goal
    #: The name is no longer this user's.
    former: bool = False

    def plan(self) -> Plan:
        return self.goal.plan(self.account.entitlements) if self.account else Plan({}, {})


class Lookups(Protocol):
    def account(self, name: str, *, granting: bool) -> Account | None:
        """`granting` says that the account is about to get its first values from us."""

    def holder(self, name: str) -> str | None:
        """The UUID of the Waldur user with exactly this name."""

    def facts(self, uuid: str) -> Facts | SyncError | None: ...


def find_account(scim: ScimService, name: str, *, trust_empty: bool = False) -> Account | None:
    try:
        account = scim.find(name)
        if account is None or account.certain or (trust_empty and scim.lists_entitlements is None):
            return account
        return scim.read(account)
    except ScimError as error:
        scim.check_usable(error)
        raise


class DirectLookups:
    def __init__(self, session: Session, *, writing: bool) -> None:
        self._session, self._writing = session, writing

    def account(self, name: str, *, granting: bool) -> Account | None:
        # The reply to the PATCH will show whatever a search result left out.
        return find_account(self._session.scim, name, trust_empty=granting and self._writing)

    def holder(self, name: str) -> str | None:
        return self._session.waldur.uuid_of(name)

    def facts(self, uuid: str) -> Facts | SyncError | None:
        return DirectReader(self._session.waldur, self._session.rules).read_settled([uuid])[uuid]


def known_names(
    record: UserRecord | None, former_name: str | None = None
) -> dict[str, Collection[str]]:
    """Each name that the user may hold values under, with those that we wrote there."""
    names: dict[str, Collection[str]] = {former_name: ()} if former_name else {}
    if record:
        names |= dict.fromkeys(record.pending, ()) | record.written
    return names


def find_targets(
    session: Session,
    user: str,
    facts: Facts | None,
    names: Mapping[str, Collection[str]],
    lookups: Lookups,
) -> list[Target]:
    """The user's current account comes first, if Waldur has a name for them."""
    rules, now = session.rules, session.runtime.clock.now()
    is_orphan = user.startswith(ORPHAN_PREFIX)
    if is_orphan:
        names = {user.removeprefix(ORPHAN_PREFIX): (), **names}
    targets: list[Target] = []
    username = facts.user.username if facts else ""
    if facts and username:
        assessment = assess(facts, rules, now)
        account = lookups.account(username, granting=bool(assessment.expected) and not names)
        # A server that ignores case, or whose ids look like names, can offer another's account.
        spelling = account.user_name if account else username
        if spelling not in ("", username) and lookups.holder(spelling) not in (None, user):
            account = None
        targets.append(Target(username, account, Goal(assessment, rules, names.get(username, ()))))

    reason = "no Waldur user has this name" if is_orphan else "the user was deleted in Waldur"
    gone = Assessment((), Condition.USER, "the user was renamed in Waldur" if facts else reason)
    for name in sorted(names.keys() - {username}):
        account = lookups.account(name, granting=False)
        if account and username and targets[0].account and account.id == targets[0].account.id:
            written = {*targets[0].goal.written, *names[name]}
            targets[0] = targets[0]._replace(goal=targets[0].goal._replace(written=written))
            account = None
        spared: Collection[str] = ()
        if account and (heir := _heir(lookups, user, name, account)):
            spared = account.entitlements if is_orphan else assess(heir, rules, now).expected
        targets.append(Target(name, account, Goal(gone, rules, names[name], spared), former=True))
    return targets


def _heir(lookups: Lookups, user: str, name: str, account: Account) -> Facts | None:
    """The other Waldur user whose account this now is."""
    for spelling in dict.fromkeys((account.user_name, name, account.id, name.lower())):
        holder = lookups.holder(spelling)
        if holder not in (None, user):
            facts = lookups.facts(str(holder))
            if isinstance(facts, SyncError):
                raise facts
            return facts
    return None
