"""The questions that pairing asks of both services, and their answers by direct request."""

from typing import Protocol

from waldur_scim.scim.resources import Account
from waldur_scim.sync.services import Services
from waldur_scim.waldur.direct import Answer, DirectReader


class Lookups(Protocol):
    def account(self, name: str, *, granting: bool) -> Account | None:
        """`granting` says that the account is about to get its first values from us."""

    def holder(self, name: str) -> str | None:
        """The UUID of the Waldur user with exactly this name."""

    def facts(self, uuid: str) -> Answer: ...


class DirectLookups:
    def __init__(self, services: Services, *, writing: bool) -> None:
        self._services, self._writing = services, writing

    def account(self, name: str, *, granting: bool) -> Account | None:
        # The reply to the PATCH will show whatever a search result left out.
        return self._services.scim.find(name, granting=granting and self._writing)

    def holder(self, name: str) -> str | None:
        return self._services.waldur.uuid_of(name)

    def facts(self, uuid: str) -> Answer:
        return DirectReader(self._services.waldur, self._services.rules).read_settled([uuid])[uuid]
