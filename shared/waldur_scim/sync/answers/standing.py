"""What Waldur implies for one user, and what the SCIM service holds for them."""

from dataclasses import dataclass, field

from waldur_scim.entitlements import urn
from waldur_scim.entitlements.facts import Facts
from waldur_scim.errors import ScimError, SyncError, WaldurError
from waldur_scim.sync.identity.direct_lookups import DirectLookups, LookupsWithoutWaldur
from waldur_scim.sync.identity.names import User, listed_accounts
from waldur_scim.sync.identity.pairing import UserAccount, accounts_of
from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.services import Services
from waldur_scim.sync.state.blocks import Block
from waldur_scim.sync.state.users import known_names
from waldur_scim.waldur.direct import DirectReader


@dataclass
class UserStanding:
    user: User
    block: Block | None = None
    facts: Facts | None = None
    accounts: list[UserAccount] = field(default_factory=list)
    #: The user's logins on accounts that belong to no Waldur user, by account name.
    strays: dict[str, list[str]] = field(default_factory=dict)
    #: The SCIM user list was too long or too poor to show every such account.
    strays_unseen: bool = False
    waldur_error: SyncError | None = None
    scim_error: ScimError | None = None

    @property
    def name(self) -> str:
        return self.facts.user.username if self.facts else self.user.name or self.user.key

    @property
    def found(self) -> bool:
        return any(each.account for each in self.accounts)

    @property
    def expected(self) -> set[str]:
        return {value for each in self.accounts for value in each.goal.assessment.expected}

    @property
    def unwanted(self) -> dict[str, list[str]]:
        """By account name. Without Waldur's word, that is every value of ours."""
        found = dict(self.strays)
        for each in self.accounts:
            held = each.account.entitlements if each.account else ()
            if values := [*each.plan().remove, *each.goal.tangled(held)]:
                found[each.name] = values
        return found


def examine(services: Services, user: User) -> UserStanding:
    standing = UserStanding(user, waldur_error=user.waldur_error)
    try:
        _read_both(services, standing)
    except ScimError as error:
        standing.scim_error = error
    names = [standing.name, *(each.name for each in standing.accounts)]
    standing.block = services.runtime.blocks.read().of(user.key, names)
    return standing


def _read_both(services: Services, standing: UserStanding) -> None:
    user = standing.user
    if not standing.waldur_error:
        try:
            standing.facts = facts = _facts(services, user.key)
            standing.accounts = _accounts(services, user.key, facts, user.former_name)
            if facts and not standing.expected:
                _find_strays(services, standing, facts)
            return
        except WaldurError as error:
            standing.facts, standing.waldur_error = None, error
    standing.accounts = _accounts(
        services, user.key, None, user.former_name or user.name, ask_waldur=False
    )


def _accounts(
    services: Services,
    user: str,
    facts: Facts | None,
    former_name: str | None = None,
    *,
    ask_waldur: bool = True,
) -> list[UserAccount]:
    """The user's accounts as a worker would find them."""
    names = known_names(services.runtime.store.records([user]).get(user), former_name)
    kind = DirectLookups if ask_waldur else LookupsWithoutWaldur
    lookups = kind(services, services.runtime.blocks.read(), writing=False)
    return accounts_of(services, user, facts, names, lookups)


def _facts(services: Services, user: str) -> Facts | None:
    if is_orphan(user):
        return None
    facts = DirectReader(services.waldur, services.rules, thorough=True).read([user])[user]
    if isinstance(facts, SyncError):
        raise facts
    return facts


def _find_strays(services: Services, standing: UserStanding, facts: Facts) -> None:
    """A rename that we never saw leaves the login under a name that no record leads to."""
    rules = services.rules
    logins = {
        urn.build(rules.namespace, host, entry.username).lower()
        for entry in facts.offering_users
        if entry.offering in facts.offerings
        for host in rules.hosts(facts.offerings[entry.offering]).usable
    }
    if not logins:
        return
    known = {each.account.id for each in standing.accounts if each.account}
    listing = listed_accounts(services)
    standing.strays_unseen = not listing.complete
    for account in listing.accounts:
        name = account.user_name or account.id
        held = [value for value in account.entitlements if value.lower() in logins]
        # A login can be shared, and is then rightly on another user's account.
        if held and account.id not in known and not services.waldur.users_named(name):
            standing.strays[name] = held
