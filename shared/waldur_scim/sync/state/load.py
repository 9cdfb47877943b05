"""Who is using how much of the two stack-wide caps on concurrent requests.

Lambda can cap invocations, but not below two for each queue and not across functions, and the
caps can be set as low as one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from waldur_scim.sync.state.shared import SharedRecord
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
    paused_until: float = 0


_RECORD = SharedRecord(_Load, ("state", "load"))


def claim(
    store: Store,
    owner: str,
    now: float,
    until: float,
    choose: Callable[[Slots], Slots | None],
    lag: float,
) -> Slots | Busy:
    """`choose` picks slots, given those in use. A pause lasts `lag` seconds longer for us."""

    def take(load: _Load) -> _Load:
        others = {k: s for k, s in load.shares.items() if s["until"] > now and k != owner}
        in_use = Slots(*(int(sum(s[name] for s in others.values())) for name in Slots._fields))
        slots = choose(in_use)
        if slots is None or load.paused_until + lag > now:
            return load
        return replace(load, shares=others | {owner: {**slots._asdict(), "until": until}})

    load = _RECORD.update(store, take)
    if share := load.shares.get(owner):
        return Slots(int(share["waldur"]), int(share["scim"]))
    return Busy(max(0, load.paused_until + lag - now))


def give_back(store: Store, owner: str) -> None:
    _RECORD.update(
        store,
        lambda load: replace(load, shares={k: s for k, s in load.shares.items() if k != owner}),
    )


def pause(store: Store, until: float) -> None:
    """Nobody gets slots before this time."""
    _RECORD.update(store, lambda load: replace(load, paused_until=max(until, load.paused_until)))
