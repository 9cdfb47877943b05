"""Every Waldur user's SCIM account: from the listing where it can be trusted, else one by one."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from waldur_scim.errors import ScimError, SyncError
from waldur_scim.journal import Journal
from waldur_scim.parallel import in_parallel, isolated
from waldur_scim.scim.listing import Listing
from waldur_scim.scim.resources import Account
from waldur_scim.sync.services import Services

_SAMPLE_SIZE = 5


def _sample(names: Sequence[str], size: int = _SAMPLE_SIZE) -> Sequence[str]:
    return names[:: max(1, len(names) // size)][:size]


class ListedAccounts:
    def __init__(self, services: Services, listing: Listing, journal: Journal) -> None:
        self._services, self._listing, self._journal = services, listing, journal
        self._scim = services.scim
        self._accounts: dict[str, Account | SyncError | None] = {}
        #: Why some users had to be read one by one, if they had.
        self.shortcoming = "" if listing.complete else "is forbidden or pages wrongly"
        self._shows_entitlements = any(account.entitlements for account in listing.accounts)
        self.whole = listing.complete

    def account(self, name: str) -> Account | None:
        found = self._accounts[name]
        if isinstance(found, SyncError):
            raise found
        return found

    def resolve(self, names: Collection[str], is_entitled: Callable[[str], bool]) -> None:
        """Finds the accounts of all these names, with as few requests as is safe."""
        listed, doubtful = self._match(names)
        absent = [name for name in names if name not in listed and name not in doubtful]
        self._look_up(sorted(doubtful))

        # A server can cut its list short and still report a matching total.
        # Entitled users are the likeliest to have an account, but it may hide just the leavers.
        likely = _sample([name for name in absent if is_entitled(name)], _SAMPLE_SIZE - 2)
        others = [name for name in absent if not is_entitled(name)]
        self._look_up([*likely, *_sample(others, _SAMPLE_SIZE - len(likely))])
        if self.whole and any(self._accounts.get(name) for name in absent):
            self.whole, self.shortcoming = False, "leaves users out"
        if not self.whole:
            self._look_up(absent)

        if not self._shows_entitlements:
            # Either nobody holds anything, or lists leave the attribute out. Users about to be
            # granted need no read in the first case: the reply to their PATCH shows everything.
            entitled = {name: None for name in listed if is_entitled(name)}
            first = [*_sample(list(entitled)), *(name for name in listed if name not in entitled)]
            self._read({name: listed[name] for name in first})
            read = [self._accounts[name] for name in first]
            if any(not isinstance(found, Account) or found.entitlements for found in read):
                self.shortcoming = "leaves entitlements out"
                self._read(listed)
        for name in names:
            self._accounts.setdefault(name, listed.get(name))

    def resolve_former(self, names: Sequence[str]) -> None:
        """Former names are few, and those not met so far are asked for directly."""
        self._look_up(list(dict.fromkeys(names)))

    def values(self) -> Iterator[str]:
        for found in self._accounts.values():
            if isinstance(found, Account):
                yield from found.entitlements

    def unclaimed(self) -> list[Account]:
        """The listed accounts that no resolved name leads to."""
        claimed = {found.id for found in self._accounts.values() if isinstance(found, Account)}
        rest = {
            account.user_name or account.id: account
            for account in self._listing.accounts
            if account.id not in claimed and account.id not in self._listing.unreadable
        }
        rest = {name: account for name, account in rest.items() if name not in self._accounts}
        if not self._shows_entitlements:
            self._read(rest)
        found = [self._accounts.setdefault(name, account) for name, account in rest.items()]
        return [account for account in found if isinstance(account, Account)]

    def _match(self, names: Collection[str]) -> tuple[dict[str, Account], set[str]]:
        """Exact matches, and the names that only the server can settle."""
        mode = self._scim.user_lookup
        candidates = defaultdict(list)
        for account in self._listing.accounts:
            for key in {account.user_name.casefold(), account.id.casefold()}:
                candidates[key].append(account)
        listed, doubtful = {}, set()
        for name in names:
            match candidates.get(name.casefold()):
                case None:
                    pass
                case [account] if account.id not in self._listing.unreadable and (
                    (account.id == name and mode != "filter")
                    or (account.user_name == name and mode != "path")
                ):
                    listed[name] = account
                case _:
                    doubtful.add(name)
        return listed, doubtful

    def _look_up(self, names: Sequence[str]) -> None:
        self._fetch(names, self._scim.find)

    def _read(self, accounts: dict[str, Account]) -> None:
        def read(name: str) -> Account:
            try:
                return self._scim.read(accounts[name])
            except ScimError as error:
                self._scim.check_usable(error)
                raise

        self._fetch(list(accounts), read)

    def _fetch(self, names: Sequence[str], read: Callable[[str], Account | None]) -> None:
        def remembered(name: str) -> Account | None:
            found: Any = self._journal.once(f"account/{name}", lambda: read(name))
            return Account(found[0], found[1], tuple(found[2])) if found else None

        names = [name for name in names if name not in self._accounts]
        progress = self._services.runtime.observer.progress("Reading SCIM users one by one")
        threads = self._scim.http.allowance.concurrency
        found = in_parallel(isolated(remembered), names, threads, progress)
        self._accounts |= zip(names, found, strict=True)
