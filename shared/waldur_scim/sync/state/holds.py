"""What the brake remembers: removals that wait for a person, and those it let through lately."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from waldur_scim.clock import iso_time
from waldur_scim.entitlements.brake import METER_WINDOW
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
    #: The ids of the accounts that hold the values, by name.
    account_ids: dict[str, str] = field(default_factory=dict)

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


@dataclass(frozen=True)
class BrakeMemory:
    #: Who lost access without a run, and when.
    metered: dict[str, float] = field(default_factory=dict)
    #: The brake has engaged, and not all of its holds have been stored.
    braking: bool = False

    def lately_revoked(self, now: float) -> dict[str, float]:
        return {user: at for user, at in self.metered.items() if at > now - METER_WINDOW}


_MEMORY = SharedRecord(BrakeMemory, ("state", "brake"))


def brake_memory(store: Store) -> BrakeMemory:
    return _MEMORY.read(store)


def put_from_full_run(store: Store, holds: Sequence[Hold]) -> None:
    """After a crash halfway, the users not yet held could be too few to engage the brake again."""
    if holds:
        _MEMORY.update(store, lambda memory: replace(memory, braking=True))
    put(store, holds)
    _MEMORY.update(store, lambda memory: replace(memory, braking=False))


def meter(store: Store, users: Collection[str], now: float, per_hour: int) -> bool:
    """Counts these users as revoked without a run, unless that would make too many."""

    def count(memory: BrakeMemory) -> BrakeMemory:
        metered = memory.lately_revoked(now) | dict.fromkeys(users, now)
        fits = len(metered) <= per_hour
        return replace(memory, metered=metered) if fits else memory

    metered = _MEMORY.update(store, count).metered
    return all(metered.get(user) == now for user in users)
