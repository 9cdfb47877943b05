"""Brings one SCIM account to its goal, and believes only what the service then shows."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from waldur_scim.entitlements.plan import AccountPlan, Goal
from waldur_scim.errors import ScimError, SyncError, WritingHalted
from waldur_scim.scim.damage import Damage, Halt, WriteKind
from waldur_scim.scim.edit import Edit
from waldur_scim.scim.resources import Account
from waldur_scim.scim.service import ScimService

_FRUITLESS_ATTEMPTS = 5
# Ignored writes get fewer tries, because each is followed by seconds of waiting for it to show.
_IGNORED_ATTEMPTS = 2
_MAX_SET_ASIDE = 5
_NO_DAMAGE, _NO_HALT = Damage(), Halt()

Announce = Callable[[Account, AccountPlan], None]


class Written(NamedTuple):
    """The result of writing to one account."""

    #: The account as it is now. None if it could not be read after a PATCH.
    account: Account | None
    error: SyncError | None = None
    #: A PATCH got no clear answer, so the server may still apply it.
    may_still_land: bool = False
    #: What vanished during the write and is not ours to put back.
    lost: Damage = _NO_DAMAGE
    #: Set if this write showed that the server destroys data. It belongs in the store.
    new_halt: Halt = _NO_HALT
    #: The id turned out to have another userName by now, so the write was given up.
    changed_hands: bool = False


class Writer:
    """Writes for one batch.

    A kind of write that `halt` names is not sent to an account that has something to lose, unless
    the account is blocked.
    """

    def __init__(self, scim: ScimService, halt: Halt = _NO_HALT) -> None:
        self.scim, self.halt = scim, halt

    def write(self, account: Account, goal: Goal, announce: Announce) -> Written:
        """`announce` is called before each PATCH, with the account as last seen and the plan."""
        write, error = _Write(self, account, goal, announce), None
        try:
            write.converge()
        except SyncError as failure:
            error = failure
        seen = None if write.unseen else write.account
        return Written(
            seen, error, write.uncertain, write.lost, write.new_halt, write.changed_hands
        )


@dataclass
class _Write:
    writer: Writer
    #: The account as last seen.
    account: Account
    goal: Goal
    announce: Announce
    #: A PATCH was sent since the account was last seen.
    unseen: bool = False
    #: A PATCH got no clear answer, so it may still land later.
    uncertain: bool = False
    lost: Damage = _NO_DAMAGE
    new_halt: Halt = _NO_HALT
    changed_hands: bool = False
    #: Values that the service will not change. They must not block the other changes.
    _set_aside: set[str] = field(default_factory=set)
    #: An add was seen to replace this account's list, so the next must carry all of our values.
    _add_replaces: bool = False

    def plan(self) -> AccountPlan:
        return self.goal.plan(self.account.entitlements)

    def converge(self) -> None:
        errors: list[ScimError] = []
        while len(errors) < _MAX_SET_ASIDE and (stuck := self._attempt_until_stuck()):
            piece, error = stuck
            self._set_aside |= {*piece.add, *piece.remove}
            errors.append(error)
        left = self.plan()
        # A failed removal is reported before any other error.
        if errors and left.remove:
            raise errors[0]
        if (self.lost and self.new_halt) or self._to_do(left) != self._not_set_aside(left):
            halted = "the write is halted until `waldur-scim resume`"
            raise WritingHalted(f"{halted}: {self.writer.halt.cause}")
        if self.lost:
            raise ScimError(f"values of other systems vanished: {self.lost}")
        if errors and left.add:
            raise errors[0]

    def _see(self, account: Account) -> None:
        """Takes in a fresh read.

        Stops if the id now has another userName, as it is then a stranger's.
        """
        name, self.account = self.account.user_name, account
        if name and account.user_name and not account.is_named(name):
            self.changed_hands = True
            raise ScimError(f"the SCIM id {account.id} passed to {account.user_name} as we wrote")

    def _not_set_aside(self, plan: AccountPlan) -> AccountPlan:
        add, remove = (
            {value: why for value, why in changes.items() if value not in self._set_aside}
            for changes in plan
        )
        return AccountPlan(add, remove)

    def _to_do(self, plan: AccountPlan) -> AccountPlan:
        return unhalted(
            self.writer.halt,
            self.writer.scim.remove_method,
            self.account,
            self.goal,
            self._not_set_aside(plan),
        )

    def _attempt_until_stuck(self) -> tuple[AccountPlan, ScimError] | None:
        """Writes until the goal is reached.

        Returns any changes that the service keeps refusing or ignoring.
        """
        http, dialect = self.writer.scim.http, self.writer.scim.dialect
        limit, fruitless, ignored, smallest = dialect.max_changes, 0, 0, self.plan().size
        give_up_at = http.clock.now() + http.limits.patience
        while (plan := self._to_do(self.plan())).size:
            before, piece = self.account, plan.first(min(limit, dialect.max_changes))
            known = self._add_replaces
            with self._turn_for(piece) as may_go:
                if not may_go:
                    continue
                refusal = self._attempt(piece)
            if (left := self.plan().size) < smallest or not self._to_do(self.plan()).size:
                smallest = left
                continue
            # The next attempt will be made in another way.
            learnt = known != self._add_replaces
            same = set(before.entitlements) == set(self.account.entitlements)
            if refusal and refusal.status in (400, 413, 422) and same:
                if piece.size == 1 and not learnt:
                    return piece, self._with_advice(refusal, piece)
                limit = (piece.size + 1) // 2
                continue
            if learnt:
                continue
            fruitless, ignored = fruitless + 1, ignored + (same and not refusal)
            is_last = fruitless == _FRUITLESS_ATTEMPTS or ignored == _IGNORED_ATTEMPTS
            if is_last or http.clock.now() >= give_up_at:
                if refusal:
                    raise refusal
                return piece, self._with_advice(_no_effect(self._to_do(self.plan())), piece)
            if refusal:
                http.wait(http.clock.backoff(fruitless))
        return None

    def _with_advice(self, error: ScimError, piece: AccountPlan) -> ScimError:
        if not piece.remove:
            return error
        message = f"{error}; {self.writer.scim.removal_advice()}"
        return ScimError(message, status=error.status, body=error.body)

    @contextmanager
    def _turn_for(self, piece: AccountPlan) -> Iterator[bool]:
        """Writes that may do harm go one at a time, so that only one account can be damaged.

        False if the piece must be planned again.
        """
        scim = self.writer.scim
        with ExitStack() as turn:
            if not self._edit(piece).is_proven:
                turn.enter_context(scim.dialect.unproven_write)
            # The write that we waited for may have shown that this one is harmless, or is not.
            is_proven = self._edit(piece).is_proven
            if is_proven:
                turn.close()
            if not self.account.certain and (self.writer.halt or not is_proven):
                self._see(scim.read(self.account))
                yield False
            else:
                yield piece == self._to_do(self.plan()).first(piece.size)

    def _edit(self, piece: AccountPlan) -> Edit:
        scim, expected = self.writer.scim, self.goal.assessment.expected
        stays = set(self.account.entitlements) - piece.remove.keys()
        clear = self.goal.rules.owns_everything and not stays and not expected
        add = sorted(expected) if self._add_replaces and piece.add else list(piece.add)
        by_replace = scim.remove_method is WriteKind.REPLACE
        return Edit(scim, self.account, piece.remove, add, by_replace, clear)

    def _attempt(self, piece: AccountPlan) -> ScimError | None:
        """One PATCH, then a look at the account. Returns a refusal that may not be final."""
        edit = self._edit(piece)
        self.announce(self.account, piece)
        try:
            account = edit.make()
        except BaseException:
            self.unseen = edit.sent
            raise
        finally:
            self.uncertain |= edit.may_still_land
        self._see(account)
        if edit.sent:
            self._learn_from(edit)
        return edit.refusal

    def _learn_from(self, edit: Edit) -> None:
        dialect, before = self.writer.scim.dialect, edit.before
        held, add = set(self.account.entitlements), set(edit.add)
        if not (before.certain or before.entitlements) and held - add:
            dialect.lists_entitlements = dialect.lists_entitlements or False
        has_landed = bool(add & held or set(edit.remove) - held)
        damage = edit.damage(self.account)
        if not has_landed:
            # Our write did not land, so somebody else removed the values. An ignored write can
            # still erase attributes.
            damage = Damage(attributes=frozenset() if edit.refusal else damage.attributes)
        if damage:
            self._react_to(damage, edit)
        elif has_landed and not edit.refusal:
            dialect.note_harmless(edit.kinds, before, bool(edit.kept))

    def _react_to(self, damage: Damage, edit: Edit) -> None:
        """Our own values are put back by the next attempt. Any other loss causes a halt."""
        writer, dialect = self.writer, self.writer.scim.dialect
        lost = damage._replace(values=frozenset(v for v in damage.values if not self.goal.owns(v)))
        unproven = frozenset(
            kind
            for kind in edit.kinds
            if not dialect.is_proven([kind], edit.before, bool(edit.kept))
        )
        was_emptied = bool(damage.values) and set(self.account.entitlements) <= set(edit.add)
        self._add_replaces |= was_emptied and WriteKind.ADD in unproven
        self.lost = self.lost.plus(lost)
        appeared = set(self.account.entitlements).difference(edit.before.entitlements, edit.add)
        if appeared and not lost.attributes:
            # Another system wrote to the account at the same moment, so the loss may be its doing.
            return
        if lost or (was_emptied and unproven):
            name = self.account.user_name or self.account.id
            halt = Halt.after(unproven or edit.kinds, name, lost or damage)
            # Under a halt, an account with only our values is expected to lose them for a moment.
            if lost or not halt.lose_values <= writer.halt.lose_values:
                self.new_halt, writer.halt = self.new_halt.plus(halt), writer.halt.plus(halt)
        elif len(edit.remove) > 1:
            # Some servers remove the wrong entries when given several at once.
            dialect.max_changes = 1


def unhalted(
    halt: Halt, remove_method: WriteKind, account: Account, goal: Goal, plan: AccountPlan
) -> AccountPlan:
    """The part of the plan that the halt allows."""
    if goal.blocked or not halt:
        return plan
    ours = {*goal.assessment.expected, *plan.remove}
    remove = {} if halt.stops(remove_method, account, ours) else plan.remove
    ours = {*goal.assessment.expected, *remove}
    return AccountPlan({} if halt.stops(WriteKind.ADD, account, ours) else plan.add, remove)


def _no_effect(left: AccountPlan) -> ScimError:
    parts = [f"still holds {value}" for value in left.remove] + [f"lacks {v}" for v in left.add]
    return ScimError(f"the SCIM service accepted the change, but the user {', '.join(parts[:3])}")
