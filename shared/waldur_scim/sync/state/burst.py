"""The leavers who have arrived during the current burst, and who will be synced as one job."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from waldur_scim.sync.state.shared_record import SharedRecord
from waldur_scim.sync.state.store import Store

#: A burst is over when no leaver has arrived for this many seconds.
_QUIET_SECONDS = 1
#: With `_QUIET_SECONDS`, this also limits how long a leaver can be kept waiting.
_MOST_WAITING = 20


@dataclass(frozen=True)
class _Burst:
    last_arrival: float = 0
    #: A sync of leavers has begun, and none has ended since.
    is_syncing: bool = False
    #: By user, when their change happened in Waldur. Each of them is on the work list too.
    waiting: dict[str, float] = field(default_factory=dict)
    #: The invocation that will send the job for those who wait.
    sender: str = ""

    def is_gathering(self, now: float) -> bool:
        # Another invocation's clock can be ahead of ours.
        is_recent = abs(now - self.last_arrival) < _QUIET_SECONDS
        return self.is_syncing and is_recent and len(self.waiting) < _MOST_WAITING


_RECORD = SharedRecord(_Burst, ("state", "burst"))


def try_to_go_first(store: Store, now: float) -> bool:
    """False if the caller's leavers belong to a burst, and must `join` it."""
    is_first = False

    def begin(burst: _Burst) -> _Burst:
        nonlocal is_first
        is_first = not (burst.waiting or burst.is_gathering(now))
        return _Burst(now, is_syncing=True) if is_first else burst

    _RECORD.update(store, begin)
    return is_first


def note_sync_ended(store: Store) -> None:
    _RECORD.update(store, lambda burst: replace(burst, is_syncing=False))


def join(store: Store, owner: str, leavers: Mapping[str, float], now: float) -> bool:
    """Returns whether the caller is now the sender."""

    def add(burst: _Burst) -> _Burst:
        # If users still wait after the gathering has ended, their sender may have died.
        has_sender = burst.waiting and burst.is_gathering(now)
        # One user's many events must not prolong the gathering without end.
        has_new_user = bool(leavers.keys() - burst.waiting.keys())
        return replace(
            burst,
            last_arrival=now if has_new_user else burst.last_arrival,
            waiting={**burst.waiting, **leavers},
            sender=burst.sender if has_sender else owner,
        )

    return _RECORD.update(store, add).sender == owner


def take_waiting(store: Store, owner: str, now: float) -> dict[str, float] | None:
    """None while the gathering goes on. Empty if another sender has taken over."""
    taken: dict[str, float] | None = None

    def take(burst: _Burst) -> _Burst:
        nonlocal taken
        is_ours = burst.sender == owner
        if is_ours and burst.is_gathering(now):
            taken = None
            return burst
        taken = burst.waiting if is_ours else {}
        return _Burst(burst.last_arrival, is_syncing=True) if taken else burst

    _RECORD.update(store, take)
    return taken
