"""Sends one change to one account, and waits until the service shows what came of it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from waldur_scim.entitlements.identifiers import folded
from waldur_scim.errors import ScimError
from waldur_scim.scim.damage import Damage, WriteKind, damage_between
from waldur_scim.scim.resources import Account, patch_body, replacement_body
from waldur_scim.scim.service import ScimService

#: Seconds between the reads that follow a write which does not show yet.
_WAITS = (0.25, 0.5, 0.75, 1.0, 1.5)
LONGEST_LAG = sum(_WAITS)
_USUAL_LAG = 1.5
# Refusals that a changed account, or a smaller PATCH, can explain.
_WORTH_ANOTHER_LOOK = (400, 409, 412, 413, 422)


@dataclass
class Edit:
    """One change to one account. Its fields show how far it got, even after `make` has raised."""

    scim: ScimService
    before: Account
    remove: Collection[str] = ()
    add: Collection[str] = ()
    #: Removes by sending the whole list, from a fresh read.
    by_replace: bool = False
    #: Removes the whole attribute rather than each value.
    clear: bool = False
    trust_reply: bool = True

    #: The service has the PATCH, or may have it.
    sent: bool = False
    #: A refusal that may not be final.
    refusal: ScimError | None = None
    #: Neither a clear refusal nor the result was seen, so the server may still apply it.
    may_still_land: bool = False

    def make(self) -> Account:
        """The account after the change. Raises if it cannot be read, or the refusal is final."""
        if self.clear or not (self.remove and self.by_replace):
            return self.send(patch_body(remove=self.remove, add=self.add, clear=self.clear))
        self.before, entries = self.scim.read_whole(self.before.id)
        if set(self.remove).isdisjoint(self.before.entitlements):
            return self.before
        after = self.send(replacement_body(entries, remove=self.remove, add=self.add))
        if self.add or not after.entitlements or not set(after.entitlements) <= set(self.remove):
            return after
        # Some servers refuse or ignore a `replace` with the empty list.
        self.before, self.refusal = self.before._replace(version=after.version), None
        return self.send(patch_body(clear=True))

    def send(self, body: dict[str, Any]) -> Account:
        self.sent = True
        try:
            reply = self.scim.patch(self.before, body)
        except ScimError as error:
            self.may_still_land = error.transient and error.status != 429
            if not (self.may_still_land or error.status in _WORTH_ANOTHER_LOOK):
                raise
            self.refusal = error
            return self._read_after_refusal()
        if reply and self._reply_is_enough() and self.is_shown_in(reply) and not self.damage(reply):
            return reply
        return self._read_after_acceptance()

    @property
    def kept(self) -> set[str]:
        """The values that the change should leave alone."""
        # On a server that ignores case, removing one spelling removes all; ours are added again.
        removed = {folded(value) for value in self.remove}
        held = self.before.entitlements
        return {value for value in held if folded(value) not in removed} - set(self.add)

    def is_shown_in(self, account: Account) -> bool:
        held = set(account.entitlements)
        return held.issuperset(self.add) and held.isdisjoint(self.remove)

    @property
    def kinds(self) -> frozenset[WriteKind]:
        """A `replace` also carries the new values, so it involves no `add`."""
        if self.remove and self.by_replace:
            return frozenset([WriteKind.REPLACE])
        changes = {WriteKind.ADD: self.add, WriteKind.FILTER: self.remove}
        return frozenset(kind for kind, values in changes.items() if values)

    @property
    def is_proven(self) -> bool:
        return self.scim.dialect.is_proven(self.kinds, self.before, bool(self.kept))

    def damage(self, account: Account) -> Damage:
        return damage_between(self.before, account, self.kept)

    def _reply_is_enough(self) -> bool:
        """A reply can show what was never saved, so we trust one only for a routine grant.

        Where reads lag we wait for a read too, or the next worker would see the old values.
        """
        dialect = self.scim.dialect
        is_routine = dialect.add_is_saved and self.is_proven
        return self.trust_reply and is_routine and not self.remove and not dialect.reads_lag

    def _read_after_acceptance(self) -> Account:
        dialect, self.may_still_land = self.scim.dialect, True
        account = self._read()
        dialect.reads_lag |= not self.is_shown_in(account)
        account = self._settled(account)
        if self.is_shown_in(account):
            self.may_still_land = False
            dialect.add_is_saved |= bool(self.add)
        return account

    def _read_after_refusal(self) -> Account:
        dialect = self.scim.dialect
        if self.may_still_land and dialect.reads_lag:
            return self._settled(self._read())
        if self.may_still_land and not dialect.add_is_saved:
            # No write has shown yet whether reads lag here.
            self.scim.http.wait(_USUAL_LAG)
        return self._read()

    def _settled(self, account: Account) -> Account:
        """Reads again for a few seconds, while the change or something else is missing."""
        for seconds in _WAITS:
            if self.is_shown_in(account) and not self.damage(account):
                break
            self.scim.http.wait(seconds)
            account = self._read()
        return account

    def _read(self) -> Account:
        return self.scim.read(self.before._replace(certain=True))
