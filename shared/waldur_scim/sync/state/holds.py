"""What the brake remembers: removals that wait for a person, and those it let through lately."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from waldur_scim.clock import iso_time
from waldur_scim.entitlements.brake import Brake, Tally
from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store
from waldur_scim.sync.stored import from_stored

_KIND = "hold"


class HoldStatus(StrEnum):
    HELD = "held"
    APPROVED = "approved"
    DISCARDED = "discarded"


@dataclass
class Hold:
    """One user's removals, stopped by the brake."""

    user: str
    username: str
    run: str
    at: float
    removals: dict[str, str]
    status: str = HoldStatus.HELD
    #: The ids of the accounts that hold the values, by name. The ledger may not have them.
    account_ids: dict[str, str] = field(default_factory=dict)

    @property
    def approved(self) -> Collection[str]:
        return self.removals if self.status == HoldStatus.APPROVED else ()

    def as_json(self) -> dict[str, Any]:
        return {
            "run": self.run,
            "username": self.username,
            "held_at": iso_time(self.at),
            "remove": self.removals,
        }


def read_all(store: Store) -> dict[str, Hold]:
    return {data["user"]: from_stored(Hold, data) for data in store.documents(_KIND)}


def waiting(store: Store) -> list[Hold]:
    found = [hold for hold in read_all(store).values() if hold.status == HoldStatus.HELD]
    return sorted(found, key=lambda hold: (hold.run, hold.username))


def put(store: Store, holds: Sequence[Hold]) -> None:
    store.put_documents(_KIND, {hold.user: vars(hold) for hold in holds})


def drop(store: Store, users: Collection[str]) -> None:
    store.delete_documents(_KIND, users)


_TALLY = SharedRecord(Tally, ("state", "brake"))


def tally(store: Store) -> Tally:
    return _TALLY.read(store)


def admit(store: Store, brake: Brake, users: Collection[str], now: float) -> bool:
    """Counts these users as losing access, unless the brake stops them. All pass, or none."""
    admitted = False

    def count(before: Tally) -> Tally:
        nonlocal admitted
        after = before.plus(users, now)
        admitted = not brake.stops(after)
        return after if admitted else before

    _TALLY.update(store, count)
    return admitted


def note_entitled(store: Store, entitled: int) -> None:
    _TALLY.update(store, lambda before: replace(before, entitled=entitled))


def put_from_full_run(store: Store, holds: Sequence[Hold]) -> None:
    """After a crash halfway, the users not yet held could be too few to engage the brake again."""
    if holds:
        _TALLY.update(store, lambda before: replace(before, braking=True))
    put(store, holds)
    _TALLY.update(store, lambda before: replace(before, braking=False))
