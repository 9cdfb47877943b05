"""Lists every SCIM user, and says whether the list can be taken as whole."""

import logging
from typing import Any, NamedTuple

from waldur_scim.errors import ScimError
from waldur_scim.http import Params
from waldur_scim.journal import Journal
from waldur_scim.parallel import Progress, in_parallel
from waldur_scim.scim import resources
from waldur_scim.scim.resources import Account, ListPage
from waldur_scim.scim.service import ScimService

log = logging.getLogger(__name__)

PAGE_SIZE = 200
_MAX_USERS = 2_000_000


class Listing(NamedTuple):
    accounts: list[Account]
    complete: bool
    #: Ids of the accounts whose entitlements could not be read.
    unreadable: set[str]


def list_accounts(scim: ScimService, journal: Journal, progress: Progress) -> Listing:
    walk = _Walk(scim, journal)
    try:
        complete = walk.run(progress)
    except ScimError as error:
        if error.stops_run:
            raise
        # A key may be good for single users only. Reading them will show whether it is bad.
        if error.status != 403:
            scim.check_usable(error)
        log.warning("Listing SCIM users failed: %s", error)
        complete = False
    return Listing(list(walk.accounts.values()), complete, walk.unreadable)


class _Walk:
    def __init__(self, scim: ScimService, journal: Journal) -> None:
        self._scim, self._journal = scim, journal
        self.accounts: dict[str, Account] = {}
        self.unreadable: set[str] = set()

    def run(self, progress: Progress) -> bool:
        by_cursor = self._scim.supports("pagination", "cursor")
        page = self._page({"cursor": ""} if by_cursor else {"startIndex": 1})
        total, size = page.total, len(page.resources)
        if page.next_cursor or by_cursor:
            return self._follow_cursors(page)
        if total is not None and size < total <= _MAX_USERS and size:
            known = len(self.accounts)
            self._page({"startIndex": size + 1})
            # A server that ignores `startIndex` would send the first page every time.
            if len(self.accounts) == known:
                return False
            starts = range(2 * size + 1, total + 1, size)
            threads = self._scim.http.allowance.concurrency
            in_parallel(self._page_at, starts, threads, progress)
            return len(self.accounts) == total
        # The total is absent or equals the page, which some servers say however many there are.
        known, position = 0, size + 1
        while known < len(self.accounts) <= _MAX_USERS:
            known = len(self.accounts)
            position += len(self._page({"startIndex": position}).resources)
        return len(self.accounts) == total

    def _follow_cursors(self, page: ListPage) -> bool:
        total, known = page.total, -1
        while page.next_cursor:
            if not known < len(self.accounts) <= _MAX_USERS:
                return False
            known = len(self.accounts)
            page = self._page({"cursor": page.next_cursor})
        return total in (None, len(self.accounts))

    def _page_at(self, start: int) -> None:
        self._page({"startIndex": start})

    def _page(self, position: Params) -> ListPage:
        def read() -> Any:
            params = {**self._scim.projection, "count": PAGE_SIZE, **position}
            return self._scim.http.request("GET", "/Users", params).json()

        page = resources.list_page(self._journal.once(f"scim{position}", read))
        for resource in page.resources:
            try:
                account = resources.account(resource, from_list=True)
            except ScimError:
                account = resources.identity(resource)
                self.unreadable.add(account.id)
            self.accounts[account.id] = account
        return page
