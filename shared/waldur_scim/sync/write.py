"""Brings one SCIM account to its goal, and believes only what the service then shows."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from waldur_scim.entitlements.plan import Goal, Plan
from waldur_scim.errors import ScimError, WritingHalted
from waldur_scim.scim.resources import Account, patch_body
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Control
from waldur_scim.sync.store import change_control

log = logging.getLogger(__name__)

_FRUITLESS_ATTEMPTS = 5
_MAX_SET_ASIDE = 5
# Refusals that a changed account, or a smaller PATCH, can explain.
_WORTH_ANOTHER_LOOK = (400, 409, 412, 413, 422)


@dataclass
class Write:
    session: Session
    name: str
    #: The account as last seen.
    account: Account
    goal: Goal
    may_remove: Collection[str] | None
    #: Called with each plan before it is sent.
    announce: Callable[[Plan], None]
    #: A PATCH was sent since the account was last seen.
    unseen: bool = False
    #: A PATCH got no clear answer, so it may still land later.
    uncertain: bool = False
    #: Values that the service will not change. They must not block the other changes.
    _set_aside: set[str] = field(default_factory=set)

    def plan(self) -> Plan:
        return self.goal.plan(self.account.entitlements).removing_only(self.may_remove)

    def converge(self) -> None:
        scim = self.session.scim
        if self.plan().add and self.account.entitlements and not scim.add_keeps_values:
            # Some servers' `add` replaces the list. Until this one is known not to, such writes
            # go one at a time, never from a scan's view, so that one user at most pays.
            with scim.unproven_add:
                if not scim.add_keeps_values:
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
        scim, http = self.session.scim, self.session.scim.http
        limit, fruitless, smallest = scim.max_changes, 0, self._to_do().size
        give_up_at = http.clock.now() + http.allowance.patience
        while (plan := self._to_do()).size:
            if self.session.halt:
                raise self.session.halt
            before, piece = self.account, plan.first(min(limit, scim.max_changes))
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
        scim, before = self.session.scim, self.account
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
            scim.lists_entitlements = scim.lists_entitlements or False
        added = piece.add.keys() & now_held
        if before.certain and (added or piece.remove.keys() - now_held):
            self._check_losses(piece, kept - now_held)
        if added and kept and kept <= now_held and not refusal:
            scim.add_keeps_values = True
        return refusal

    def _verified(self, shown: Account | None, piece: Plan, kept: set[str]) -> Account:
        """The reply if it shows the intended result, or else the account read again."""
        if shown:
            held = set(shown.entitlements)
            if kept | piece.add.keys() <= held and held.isdisjoint(piece.remove):
                return shown
        fresh = self.session.scim.read(self.account._replace(certain=True))
        if shown and fresh.entitlements and not shown.entitlements:
            self.session.scim.distrust_empty_patch_replies()
        return fresh

    def _check_losses(self, piece: Plan, lost: set[str]) -> None:
        scim, runtime = self.session.scim, self.session.runtime
        # On a server that ignores case, removing one spelling removes all; ours are added again.
        lost_spellings = {value.casefold() for value in piece.remove}
        lost = {value for value in lost if value.casefold() not in lost_spellings}
        if not lost:
            return
        foreign = sorted(value for value in lost if not self.goal.owns(value))
        if foreign:
            runtime.observer.metric("ForeignValuesLost", len(foreign))
            log.error(
                "Other systems' values vanished from user %s during our write; restore them",
                self.name,
                extra={"username": self.name, "lost": foreign},
            )
        only_ours_left = set(self.account.entitlements) <= piece.add.keys()
        if piece.add and only_ours_left and not scim.add_keeps_values:
            cause = f"the SCIM service replaced the entitlements of {self.name} on an add"
            self.session.halt = WritingHalted(f"{cause}; lost: {', '.join(sorted(lost))}")

            def halt(control: Control) -> None:
                control.halted = str(self.session.halt)[:2000]

            change_control(runtime.store, halt)
            raise self.session.halt
        if len(piece.remove) > 1:
            # Some servers remove the wrong entries when given several at once.
            scim.max_changes = 1
        if foreign:
            raise ScimError(f"values of other systems vanished: {', '.join(foreign)}")


def _no_effect(left: Plan) -> ScimError:
    parts = [f"still holds {value}" for value in left.remove] + [f"lacks {v}" for v in left.add]
    return ScimError(f"the SCIM service accepted the change, but the user {', '.join(parts[:3])}")
