"""Who is using how much of the two stack-wide caps on concurrent requests.

Lambda can cap invocations, but not below two for each queue and not across functions, and the
caps can be set as low as one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from waldur_scim.http.retrying import Pause
from waldur_scim.sync.state.shared_record import SharedRecord
from waldur_scim.sync.state.store import Store


class Slots(NamedTuple):
    """A number of concurrent requests to each service."""

    waldur: int
    scim: int


class Busy(NamedTuple):
    #: How long a service that answered 429 still asks us to wait; 0 if the caps are just taken.
    seconds: float


@dataclass(frozen=True)
class _Load:
    #: By owner: `waldur` and `scim` slots, and `until` when they lapse if the owner dies.
    shares: dict[str, dict[str, float]] = field(default_factory=dict)
    #: By service: the start and the end of the pause that it last asked for.
    pauses: dict[str, list[float]] = field(default_factory=dict)

    def pause_left(self, service: str, now: float, lag: float = 0) -> float:
        start, end = self.pauses.get(service, (0, 0))
        return Pause(start, end + lag).left(now)


_RECORD = SharedRecord(_Load, ("state", "load"))


def claim(
    store: Store,
    owner: str,
    now: float,
    until: float,
    choose: Callable[[Slots], Slots | None],
    services: Collection[str],
    lag: float,
) -> Slots | Busy:
    """`choose` picks slots, given those in use.

    There are none while one of these services has asked for a pause, and for `lag` seconds more.
    """

    def pause_left(load: _Load) -> float:
        return max(load.pause_left(service, now, lag) for service in services)

    def take(load: _Load) -> _Load:
        others = {k: s for k, s in load.shares.items() if s["until"] > now and k != owner}
        in_use = Slots(*(int(sum(s[name] for s in others.values())) for name in Slots._fields))
        slots = choose(in_use)
        if slots is None or pause_left(load):
            return load
        return replace(load, shares=others | {owner: {**slots._asdict(), "until": until}})

    load = _RECORD.update(store, take)
    if share := load.shares.get(owner):
        return Slots(int(share["waldur"]), int(share["scim"]))
    return Busy(pause_left(load))


def give_back(store: Store, owner: str) -> None:
    _RECORD.update(
        store,
        lambda load: replace(load, shares={k: s for k, s in load.shares.items() if k != owner}),
    )


def give_back_waldur(store: Store, owner: str) -> None:
    def reduce(load: _Load) -> _Load:
        shares = {k: s | {"waldur": 0} if k == owner else s for k, s in load.shares.items()}
        return replace(load, shares=shares)

    _RECORD.update(store, reduce)


def pause(store: Store, service: str, new: Pause) -> None:
    """Work that needs the service gets no slots before the pause ends."""

    def extend(load: _Load) -> _Load:
        is_longer = new.left(new.start) > load.pause_left(service, new.start)
        return replace(load, pauses=load.pauses | {service: list(new)}) if is_longer else load

    _RECORD.update(store, extend)


def forget(store: Store) -> None:
    """Frees all slots. Only for a caller that knows that every owner has ended."""
    _RECORD.update(store, lambda _: _Load())
