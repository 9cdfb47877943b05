"""The leavers who have arrived during the current burst, and who will be synced as one job."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from waldur_scim.sync.state.shared_record import SharedRecord
from waldur_scim.sync.state.store import Store

#: A burst is over when no leaver has arrived for this many seconds.
_QUIET_SECONDS = 1
_LONGEST_WAIT = 5
_MOST_WAITING = 20

#: By user, when their change happened in Waldur. Each of them is on the work list too.
Leavers = dict[str, float]


@dataclass(frozen=True)
class _Burst:
    #: A leaver has gone first, and no sync of leavers has ended since.
    is_syncing: bool = False
    last_arrival: float = 0
    waiting: Leavers = field(default_factory=dict)
    #: The invocation that will send the job for those who wait, and since when it has waited.
    sender: str = ""
    sender_since: float = 0
    #: By sender, the users whose job may not have reached the queue yet.
    unsent: dict[str, Leavers] = field(default_factory=dict)

    def is_gathering(self, now: float) -> bool:
        # Another invocation's clock can be ahead of ours.
        is_recent = abs(now - self.last_arrival) < _QUIET_SECONDS
        is_overdue = bool(self.sender) and abs(now - self.sender_since) >= _LONGEST_WAIT
        has_room = len(self.waiting) < _MOST_WAITING
        return self.is_syncing and is_recent and has_room and not is_overdue


_RECORD = SharedRecord(_Burst, ("state", "burst"))


def try_to_go_first(store: Store, now: float) -> bool:
    """False if the caller's leavers belong to a burst, and must `join` it."""
    is_first = False

    def begin(burst: _Burst) -> _Burst:
        nonlocal is_first
        is_first = not (burst.waiting or burst.is_gathering(now))
        return replace(burst, is_syncing=True, last_arrival=now) if is_first else burst

    _RECORD.update(store, begin)
    return is_first


def note_sync_ended(store: Store) -> None:
    _RECORD.update(store, lambda burst: replace(burst, is_syncing=False))


def join(store: Store, owner: str, leavers: Mapping[str, float], now: float) -> bool:
    """Returns whether the caller is now the sender."""

    def add(burst: _Burst) -> _Burst:
        joined = replace(burst, last_arrival=now, waiting={**burst.waiting, **leavers})
        if not burst.sender:
            return replace(joined, sender=owner, sender_since=now)
        # If users still wait after the gathering has ended, their sender may have died.
        return joined if burst.is_gathering(now) else replace(joined, sender=owner)

    return _RECORD.update(store, add).sender == owner


def take_waiting(store: Store, owner: str, now: float) -> Leavers | None:
    """None while the gathering goes on. Empty if another sender has taken over."""

    def take(burst: _Burst) -> _Burst:
        if burst.sender != owner or burst.is_gathering(now):
            return burst
        return replace(burst, waiting={}, sender="", unsent=burst.unsent | {owner: burst.waiting})

    after = _RECORD.update(store, take)
    return None if after.sender == owner else after.unsent.get(owner, {})


def note_sent(store: Store, owner: str) -> None:
    _RECORD.update(
        store,
        lambda burst: replace(burst, unsent={k: v for k, v in burst.unsent.items() if k != owner}),
    )


def put_back_unsent(store: Store) -> None:
    def put_back(burst: _Burst) -> _Burst:
        unsent = {user: at for leavers in burst.unsent.values() for user, at in leavers.items()}
        return replace(burst, waiting=unsent | burst.waiting, unsent={})

    _RECORD.update(store, put_back)
