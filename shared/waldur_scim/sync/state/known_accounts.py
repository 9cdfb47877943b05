"""A SCIM account as we remember it."""

from typing import NamedTuple

from waldur_scim.scim.resources import Account


class KnownAccount(NamedTuple):
    id: str
    user_name: str
    service: str

    def is_same(self, account: Account, service: str) -> bool:
        """At another address an id may be a stranger's, so there the userName must agree too."""
        same_place_or_name = service == self.service or account.user_name == self.user_name
        return account.id == self.id and same_place_or_name
