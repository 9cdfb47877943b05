"""Pairs a Waldur user with SCIM accounts: the one under their name, and any under a former one."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.plan import Goal, Plan
from waldur_scim.entitlements.rules import Assessment, Condition, assess
from waldur_scim.errors import SyncError
from waldur_scim.scim.resources import Account
from waldur_scim.sync.accounts.lookups import Lookups
from waldur_scim.sync.results import ORPHAN_PREFIX, is_orphan
from waldur_scim.sync.services import Services


class UserAccount(NamedTuple):
    """One of a user's names, the SCIM account under it, and what that account should hold."""

    name: str
    #: None where the SCIM service has no such user.
    account: Account | None
    goal: Goal
    #: The name is no longer this user's.
    former: bool = False

    def plan(self) -> Plan:
        return self.goal.plan(self.account.entitlements) if self.account else Plan({}, {})


def accounts_of(
    services: Services,
    user: str,
    facts: Facts | None,
    names: Mapping[str, Collection[str]],
    lookups: Lookups,
) -> list[UserAccount]:
    """The user's current account comes first, if Waldur has a name for them."""
    rules, now = services.rules, services.runtime.clock.now()
    if is_orphan(user):
        names = {user.removeprefix(ORPHAN_PREFIX): (), **names}
    found: list[UserAccount] = []
    username = facts.user.username if facts else ""
    if facts and username:
        assessment = assess(facts, rules, now)
        account = lookups.account(username, granting=bool(assessment.expected) and not names)
        # A server that ignores case, or whose ids look like names, can offer another's account.
        spelling = account.user_name if account else username
        if spelling not in ("", username) and lookups.holder(spelling) not in (None, user):
            account = None
        found.append(
            UserAccount(username, account, Goal(assessment, rules, names.get(username, ())))
        )

    reason = "no Waldur user has this name" if is_orphan(user) else "the user was deleted in Waldur"
    gone = Assessment((), Condition.USER, "the user was renamed in Waldur" if facts else reason)
    for name in sorted(names.keys() - {username}):
        account = lookups.account(name, granting=False)
        if account and username and found[0].account and account.id == found[0].account.id:
            written = {*found[0].goal.written, *names[name]}
            found[0] = found[0]._replace(goal=found[0].goal._replace(written=written))
            account = None
        spared: Collection[str] = ()
        if account and (heir := _heir(lookups, user, name, account)):
            spared = account.entitlements if is_orphan(user) else assess(heir, rules, now).expected
        found.append(
            UserAccount(name, account, Goal(gone, rules, names[name], spared), former=True)
        )
    return found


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
