"""Answers pairing's questions from what a full run has read."""

import functools
from collections import defaultdict
from collections.abc import Collection

from waldur_scim.scim.resources import Account
from waldur_scim.sync.identity.account_list import ListedAccounts
from waldur_scim.sync.state.blocks import Blocks
from waldur_scim.waldur.direct import Answer
from waldur_scim.waldur.scan import Scan


class ScannedLookups:
    def __init__(
        self, scan: Scan, listed: ListedAccounts, uuids: dict[str, str], blocks: Blocks
    ) -> None:
        self.blocks = blocks
        self._scan, self._listed, self._uuids = scan, listed, uuids

    def search(self, name: str, *, granting: bool) -> Account | None:
        return self._listed.named(name)

    def by_id(self, account_id: str) -> Account | None:
        return self._listed.with_id(account_id)

    def in_list(self, name: str) -> Account | None:
        return self._listed.named(name)

    def with_name_as_id(self, name: str, *, may_ask: bool) -> Account | None:
        return self._listed.with_id(name)

    def ids_are_made_up(self) -> bool:
        return self._listed.ids_are_made_up

    def holder(self, name: str) -> str | None:
        return self._uuids.get(name)

    def namesakes(self, name: str) -> Collection[str]:
        return self._ignoring_case[name.casefold()]

    def facts(self, uuid: str) -> Answer:
        return self._scan.facts(uuid) if uuid in self._scan.usernames else None

    @functools.cached_property
    def _ignoring_case(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, uuid in self._uuids.items():
            found[name.casefold()].append(uuid)
        return found
