"""Waldur and the SCIM service, as one worker or one run may use them."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from waldur_scim.entitlements.brake import Brake
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import OutOfTime
from waldur_scim.http.limits import RequestLimits
from waldur_scim.http.retrying import Pause
from waldur_scim.scim.service import ScimService
from waldur_scim.settings.names import Settings
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import request_slots
from waldur_scim.sync.state.request_slots import Slots
from waldur_scim.waldur.client import WaldurClient

# After a 429, urgent work goes this many seconds before other work.
_HEAD_START = 2
# A worker has less than a minute. One user's hanging requests must not use up the other users'
# time.
_WORKER_PATIENCE = 10
_BLOCK_PATIENCE_WITH_WALDUR = 3
_WALDUR, _SCIM = "waldur", "scim"


class Priority(IntEnum):
    """Each value is the number of request slots that such work leaves free for more urgent work."""

    #: Removals, and work on a single user.
    URGENT = 0
    #: Runs, and bursts of role changes.
    USUAL = 1
    BULK = 2


class Services(NamedTuple):
    runtime: Runtime
    settings: Settings
    waldur: WaldurClient
    scim: ScimService
    rules: Rules
    #: Gives the slots for Waldur back early. No request to Waldur may follow.
    finish_with_waldur: Callable[[], None] = lambda: None

    @property
    def threads(self) -> int:
        """How many users can usefully be worked on at once."""
        return self.scim.http.limits.concurrency


def brake_of(settings: Settings) -> Brake:
    return Brake(settings.brake_users, settings.brake_percent)


def services_for_run(
    runtime: Runtime, settings: Settings, *, reserve: float = 0
) -> AbstractContextManager[Services]:
    """Requests stop `reserve` seconds before the invocation's deadline."""
    return _services(
        runtime, settings, _Need(math.inf, Priority.USUAL, runtime.deadline - reserve, math.inf)
    )


def services_for_worker(
    runtime: Runtime, settings: Settings, users: float, priority: Priority
) -> AbstractContextManager[Services]:
    need = _Need(users, priority, runtime.deadline, _patience(runtime))
    return _services(runtime, settings, need)


def services_for_poll(runtime: Runtime, settings: Settings) -> AbstractContextManager[Services]:
    """A poll asks only Waldur, so it goes on while the SCIM service has asked for a pause."""
    need = _Need(1, Priority.URGENT, runtime.deadline, _WORKER_PATIENCE, services=(_WALDUR,))
    return _services(runtime, settings, need)


def services_for_block(runtime: Runtime, settings: Settings) -> Services:
    """For a block, which ignores the concurrency caps and earlier pauses, and gives Waldur little
    time.
    """
    services = _with_rules(runtime, settings)
    services.waldur.http.limits = RequestLimits(
        settings.waldur_concurrency, patience=_BLOCK_PATIENCE_WITH_WALDUR, dispensable=True
    )
    services.scim.http.limits = RequestLimits(
        settings.scim_concurrency, runtime.deadline, patience=_patience(runtime)
    )
    return services


def _patience(runtime: Runtime) -> float:
    return _WORKER_PATIENCE if math.isfinite(runtime.deadline) else math.inf


class _Need(NamedTuple):
    most_slots: float
    priority: Priority
    deadline: float
    patience: float
    services: tuple[str, ...] = (_WALDUR, _SCIM)


def _with_rules(runtime: Runtime, settings: Settings) -> Services:
    rules = Rules(
        settings.namespace,
        settings.resource_states,
        opted_in_only=settings.offerings == "opted_in",
        owns_everything=settings.scope == "all",
        offerings=frozenset() if isinstance(settings.offerings, str) else settings.offerings,
        shared_logins=settings.shared_logins,
        denied_logins=settings.denied_logins,
        managed_hosts=settings.hosts,
        ignored_users=settings.ignored_users,
    )
    return Services(runtime, settings, *runtime.clients(settings), rules)


@contextmanager
def _services(runtime: Runtime, settings: Settings, need: _Need) -> Iterator[Services]:
    services, owner = _with_rules(runtime, settings), runtime.clock.unique_id()

    def tell_others(service: str, pause: Pause) -> None:
        if not runtime.alone:
            request_slots.pause(runtime.store, service, pause)

    def finish_with_waldur() -> None:
        if not runtime.alone:
            runtime.clean_up(lambda: request_slots.give_back_waldur(runtime.store, owner))

    with _slots(runtime, owner, settings, need) as slots:
        for name, http, count in (
            (_WALDUR, services.waldur.http, slots.waldur),
            (_SCIM, services.scim.http, slots.scim),
        ):
            http.limits = RequestLimits(
                count, need.deadline, http.limits.pause, partial(tell_others, name), need.patience
            )
        yield services._replace(finish_with_waldur=finish_with_waldur)


@contextmanager
def _slots(runtime: Runtime, owner: str, settings: Settings, need: _Need) -> Iterator[Slots]:
    caps = Slots(settings.waldur_concurrency, settings.scim_concurrency)
    if runtime.alone:
        yield caps
        return
    slots = _wait_for_slots(runtime, owner, caps, need)
    try:
        yield slots
    finally:
        runtime.clean_up(lambda: request_slots.give_back(runtime.store, owner))


def _wait_for_slots(runtime: Runtime, owner: str, caps: Slots, need: _Need) -> Slots:
    clock, urgent = runtime.clock, need.priority is Priority.URGENT

    def portion(cap: int, in_use: int) -> int:
        usable = max(1, cap - need.priority)
        # Half at most, so that a second invocation can work beside this one.
        half = math.ceil((usable if need.priority is Priority.BULK else cap) / 2)
        free = usable - in_use
        # Urgent work may get stuck too, so it leaves half of the free slots to the next leaver.
        return int(min(free // 2 if urgent and free > 1 else free, half, need.most_slots))

    def choose(in_use: Slots) -> Slots | None:
        slots = Slots(*map(portion, caps, in_use))
        return slots if min(slots) >= 1 else None

    attempt, lag = 0, 0 if urgent else _HEAD_START
    while True:
        answer = request_slots.claim(
            runtime.store, owner, clock.now(), runtime.ends_at, choose, need.services, lag
        )
        if isinstance(answer, Slots):
            return answer
        attempt += 1
        # Urgent work asks often, so that it is the one to get the next free slot.
        delay = answer.seconds or clock.backoff(0 if urgent else min(attempt, 2))
        left = max(0, need.deadline - clock.now())
        # Failing at once would run through the whole queue and use up every message's tries.
        clock.sleep(min(delay, left))
        if delay > left:
            asked = "a service asked us to wait"
            cause = asked if answer.seconds else "the concurrency caps are taken"
            raise OutOfTime(f"no time is left: {cause}", delay - left)
