"""Brings one SCIM account to its goal, and believes only what the service then shows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from waldur_scim.entitlements.plan import Goal, Plan
from waldur_scim.errors import ScimError, SyncError, WritingHalted
from waldur_scim.scim.resources import Account, patch_body
from waldur_scim.scim.service import ScimService

_FRUITLESS_ATTEMPTS = 5
_MAX_SET_ASIDE = 5
# Refusals that a changed account, or a smaller PATCH, can explain.
_WORTH_ANOTHER_LOOK = (400, 409, 412, 413, 422)


class Written(NamedTuple):
    """What came of writing to one account."""

    #: The account as it is now. None if it could not be read after a PATCH.
    account: Account | None
    error: SyncError | None = None
    #: A PATCH got no clear answer, so the server may still apply it.
    may_still_land: bool = False
    #: Other systems' values that vanished during the write.
    foreign_lost: tuple[str, ...] = ()
    #: Set if this write showed that the server destroys values. It belongs in the store.
    new_halt: str | None = None


class Writer:
    """Writes for one batch. `halt` says how the server destroyed values before, if it did."""

    def __init__(self, scim: ScimService, halt: str | None = None) -> None:
        self.scim, self.halt = scim, halt

    def write(self, account: Account, goal: Goal, announce: Callable[[Plan], None]) -> Written:
        """`announce` is called with each plan before it is sent."""
        write, error = _Write(self, account, goal, announce), None
        try:
            write.converge()
        except SyncError as failure:
            error = failure
        seen = None if write.unseen else write.account
        return Written(seen, error, write.uncertain, tuple(write.foreign_lost), write.new_halt)


@dataclass
class _Write:
    writer: Writer
    #: The account as last seen.
    account: Account
    goal: Goal
    announce: Callable[[Plan], None]
    #: A PATCH was sent since the account was last seen.
    unseen: bool = False
    #: A PATCH got no clear answer, so it may still land later.
    uncertain: bool = False
    foreign_lost: list[str] = field(default_factory=list)
    new_halt: str | None = None
    #: Values that the service will not change. They must not block the other changes.
    _set_aside: set[str] = field(default_factory=set)

    def plan(self) -> Plan:
        return self.goal.plan(self.account.entitlements)

    def converge(self) -> None:
        scim = self.writer.scim
        if self.plan().add and self.account.entitlements and not scim.dialect.add_keeps_values:
            # Some servers' `add` replaces the list. Until this one is known not to, such writes
            # go one at a time, never from a scan's view, so that one user at most pays.
            with scim.dialect.unproven_add:
                if not scim.dialect.add_keeps_values:
                    if not self.account.certain:
                        self.account = scim.read(self.account)
                    self._attempt_until_done()
                    return
        self._attempt_until_done()

    def _attempt_until_done(self) -> None:
        errors: list[ScimError] = []
        while len(errors) < _MAX_SET_ASIDE and (stuck := self._attempt_until_stuck()):
            piece, error = stuck
            self._set_aside |= {*piece.add, *piece.remove}
            errors.append(error)
        if errors and self.plan().size:
            raise errors[0]

    def _to_do(self) -> Plan:
        add, remove = (
            {value: why for value, why in changes.items() if value not in self._set_aside}
            for changes in self.plan()
        )
        return Plan(add, remove)

    def _attempt_until_stuck(self) -> tuple[Plan, ScimError] | None:
        """The changes that the service refuses or ignores, if it comes to that."""
        scim, http = self.writer.scim, self.writer.scim.http
        limit, fruitless, smallest = scim.dialect.max_changes, 0, self._to_do().size
        give_up_at = http.clock.now() + http.allowance.patience
        while (plan := self._to_do()).size:
            if halt := self.writer.halt:
                raise WritingHalted(f"writing is halted until `waldur-scim resume`: {halt}")
            before, piece = self.account, plan.first(min(limit, scim.dialect.max_changes))
            refusal = self._attempt(piece)
            left = self._to_do()
            if left.size < smallest or not left.size:
                smallest = left.size
                continue
            same = set(before.entitlements) == set(self.account.entitlements)
            if refusal and refusal.status in (400, 413, 422) and same:
                if piece.size == 1:
                    return piece, refusal
                limit = (piece.size + 1) // 2
                continue
            fruitless += 1
            if fruitless == _FRUITLESS_ATTEMPTS or http.clock.now() >= give_up_at:
                if refusal:
                    raise refusal
                return piece, _no_effect(left)
            if refusal or same:
                http.wait(http.clock.backoff(fruitless))
        return None

    def _attempt(self, piece: Plan) -> ScimError | None:
        """One PATCH, then a look at the account. Returns a refusal that may not be final."""
        scim, before = self.writer.scim, self.account
        kept = set(before.entitlements) - piece.remove.keys()
        clear = self.goal.rules.owns_everything and not kept and not self.goal.assessment.expected
        self.announce(piece)
        self.unseen = True
        shown, refusal = None, None
        try:
            shown = scim.patch(before, patch_body(remove=piece.remove, add=piece.add, clear=clear))
        except ScimError as error:
            self.uncertain |= error.transient and error.status != 429
            if error.status == 429 or not (error.transient or error.status in _WORTH_ANOTHER_LOOK):
                raise
            refusal = error
        self.account = self._verified(shown, piece, kept)
        self.unseen = False

        now_held = set(self.account.entitlements)
        if not (before.certain or before.entitlements) and now_held - piece.add.keys():
            scim.dialect.lists_entitlements = scim.dialect.lists_entitlements or False
        added = piece.add.keys() & now_held
        if before.certain and (added or piece.remove.keys() - now_held):
            self._check_losses(piece, kept - now_held)
        if added and kept and kept <= now_held and not refusal:
            scim.dialect.add_keeps_values = True
        return refusal

    def _verified(self, shown: Account | None, piece: Plan, kept: set[str]) -> Account:
        """The reply if it shows the intended result, or else the account read again."""
        if shown:
            held = set(shown.entitlements)
            if kept | piece.add.keys() <= held and held.isdisjoint(piece.remove):
                return shown
        fresh = self.writer.scim.read(self.account._replace(certain=True))
        if shown and fresh.entitlements and not shown.entitlements:
            self.writer.scim.dialect.patch_shows_entitlements = False
        return fresh

    def _check_losses(self, piece: Plan, lost: set[str]) -> None:
        scim = self.writer.scim
        # On a server that ignores case, removing one spelling removes all; ours are added again.
        lost_spellings = {value.casefold() for value in piece.remove}
        lost = {value for value in lost if value.casefold() not in lost_spellings}
        if not lost:
            return
        foreign = sorted(value for value in lost if not self.goal.owns(value))
        self.foreign_lost += foreign
        only_ours_left = set(self.account.entitlements) <= piece.add.keys()
        if piece.add and only_ours_left and not scim.dialect.add_keeps_values:
            name = self.account.user_name or self.account.id
            cause = f"the SCIM service replaced the entitlements of {name} on an add"
            self.writer.halt = self.new_halt = f"{cause}; lost: {', '.join(sorted(lost))}"
            raise WritingHalted(self.new_halt)
        if len(piece.remove) > 1:
            # Some servers remove the wrong entries when given several at once.
            scim.dialect.max_changes = 1
        if foreign:
            raise ScimError(f"values of other systems vanished: {', '.join(foreign)}")


def _no_effect(left: Plan) -> ScimError:
    parts = [f"still holds {value}" for value in left.remove] + [f"lacks {v}" for v in left.add]
    return ScimError(f"the SCIM service accepted the change, but the user {', '.join(parts[:3])}")
