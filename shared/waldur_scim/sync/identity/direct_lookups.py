"""The questions that pairing asks of both services, and their answers by direct request."""

import functools
import threading
from collections.abc import Collection
from typing import Protocol

from waldur_scim.errors import ScimError
from waldur_scim.scim.dialect import may_mean_unknown_id
from waldur_scim.scim.identity import choose, makes_up_ids
from waldur_scim.scim.listing import Listing, list_accounts
from waldur_scim.scim.resources import Account
from waldur_scim.sync.services import Services
from waldur_scim.sync.state import account_ids
from waldur_scim.sync.state.blocks import Blocks
from waldur_scim.waldur.direct import Answer, DirectReader

#: Past this many accounts, a leaver whom a search misses is left for the next full run.
MOST_ACCOUNTS_LISTED = 10_000
_SAMPLE_SIZE = 5


class Lookups(Protocol):
    blocks: Blocks

    def search(self, name: str, *, granting: bool) -> Account | None:
        """`granting` says that the account is about to get its first values from us."""

    def by_id(self, account_id: str) -> Account | None: ...

    def in_list(self, name: str) -> Account | None:
        """The name's account, where a search has missed it."""

    def with_name_as_id(self, name: str, *, may_ask: bool) -> Account | None:
        """The account whose id is the name, whoever's it is. Without `may_ask`, only if at hand."""

    def ids_are_made_up(self) -> bool: ...

    def holder(self, name: str) -> str | None:
        """The UUID of the Waldur user with exactly this name."""

    def namesakes(self, name: str) -> Collection[str]:
        """The UUIDs of the Waldur users with this name in any letter case."""

    def facts(self, uuid: str) -> Answer: ...


class DirectLookups:
    """Serves one batch or survey, whose users share the list of accounts if any needs it."""

    def __init__(self, services: Services, blocks: Blocks, *, writing: bool) -> None:
        self.blocks = blocks
        self._services, self._scim, self._writing = services, services.scim, writing
        self._list = functools.cache(
            lambda: list_accounts(services.scim, max_users=MOST_ACCOUNTS_LISTED)
        )
        self._listing_lock = threading.Lock()

    def search(self, name: str, *, granting: bool) -> Account | None:
        # The reply to the PATCH will show whatever a search result left out.
        return self._scim.find(name, granting=granting and self._writing)

    def by_id(self, account_id: str) -> Account | None:
        try:
            return self._scim.by_id(account_id)
        except ScimError as error:
            # Only a whole list can prove that the account is gone.
            if may_mean_unknown_id(error):
                listing = self._listing()
                if listing.complete and all(a.id != account_id for a in listing.accounts):
                    return None
            raise

    def in_list(self, name: str) -> Account | None:
        alike = [account for account in self._listing().accounts if account.is_named(name)]
        listed = choose(name, alike, self._scim.user_lookup, ids_are_made_up=True)
        return self._scim.read(listed) if listed else None

    def with_name_as_id(self, name: str, *, may_ask: bool) -> Account | None:
        try:
            return self._scim.by_id(name) if may_ask else None
        except ScimError as error:
            # Servers with opaque ids may call a name a malformed id.
            if error.status == 400:
                return None
            raise

    def ids_are_made_up(self) -> bool:
        known = account_ids.are_made_up(self._services.runtime.store)
        return self._sample_shows_made_up_ids if known is None else known

    @functools.cached_property
    def _sample_shows_made_up_ids(self) -> bool:
        first_page = list_accounts(self._scim, max_users=1).accounts
        sample = [a for a in first_page if not a.is_named(a.id)][:_SAMPLE_SIZE]
        names = {name for a in sample for name in (a.user_name, a.id) if self.holder(name)}
        return makes_up_ids(sample, names)

    def holder(self, name: str) -> str | None:
        return self._services.waldur.uuid_of(name)

    def namesakes(self, name: str) -> Collection[str]:
        return [uuid for uuid, _ in self._services.waldur.users_named(name)]

    def facts(self, uuid: str) -> Answer:
        return DirectReader(self._services.waldur, self._services.rules).read_settled([uuid])[uuid]

    def _listing(self) -> Listing:
        with self._listing_lock:
            return self._list()


class LookupsWithoutWaldur(DirectLookups):
    """For a block that cannot wait. It takes every name in the user's record to be still theirs."""

    def holder(self, name: str) -> str | None:
        return None
