"""One piece of work's clients, held to its share of the stack-wide load caps."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import OutOfTime, SyncError, WritingHalted
from waldur_scim.http import Allowance
from waldur_scim.scim.service import ScimService
from waldur_scim.settings import Settings
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import Control, Share
from waldur_scim.sync.store import change_control
from waldur_scim.waldur.client import WaldurClient

# After a 429, role changes go this many seconds before other work.
_HEAD_START = 2
# A worker has under a minute, which one user's hanging requests must not take from the others.
_WORKER_PATIENCE = 10


@dataclass
class Session:
    runtime: Runtime
    settings: Settings
    waldur: WaldurClient
    scim: ScimService
    #: Names this work in leases and shares.
    owner: str
    rules: Rules
    #: Set once an error has shown that no thread may go on.
    halt: SyncError | None = None


@contextmanager
def open_session(
    runtime: Runtime,
    settings: Settings,
    *,
    urgent: bool = False,
    users: float = math.inf,
    reserve: float = 0,
) -> Iterator[Session]:
    """Waits for a share of the caps. Requests stop `reserve` seconds before the deadline."""
    owner, deadline = runtime.clock.unique_id(), runtime.deadline - reserve
    waldur, scim = runtime.clients(settings)
    rules = Rules(
        settings.namespace,
        settings.resource_states,
        opted_in_only=settings.offerings == "opted_in",
        owns_everything=settings.scope == "all",
    )
    share = Share(settings.waldur_concurrency, settings.scim_concurrency, math.inf)
    if not runtime.alone:
        share = _wait_for_share(runtime, settings, owner, urgent, users, deadline)

    def tell_others(until: float) -> None:
        def pause(control: Control) -> None:
            control.paused_until = max(until, control.paused_until)

        if not runtime.alone:
            change_control(runtime.store, pause)

    is_worker = math.isfinite(users)
    patience = _WORKER_PATIENCE if is_worker and math.isfinite(deadline) else math.inf
    for http, slots in ((waldur.http, share.waldur), (scim.http, share.scim)):
        http.allowance = Allowance(
            slots, deadline, http.allowance.paused_until, tell_others, patience
        )

    def leave(control: Control) -> None:
        control.shares.pop(owner, None)
        if is_worker and not urgent:
            control.note_bulk_work(runtime.clock.now())

    try:
        yield Session(runtime, settings, waldur, scim, owner, rules)
    finally:
        if not runtime.alone:
            change_control(runtime.store, leave)


def _require_not_halted(control: Control) -> None:
    if control.halted:
        raise WritingHalted(f"writing is halted until `waldur-scim resume`: {control.halted}")


def _wait_for_share(
    runtime: Runtime, settings: Settings, owner: str, urgent: bool, users: float, deadline: float
) -> Share:
    clock = runtime.clock

    def portion(cap: int, taken: int) -> int:
        # One slot stays free for role changes, and nobody takes more than half.
        free = (cap if urgent else max(1, cap - 1)) - taken
        return int(min(free, math.ceil(cap / 2), users))

    def claim(control: Control) -> Share | float:
        """The share, or else how many seconds a 429 still asks us to wait."""
        _require_not_halted(control)
        now = clock.now()
        pause = control.paused_until + (0 if urgent else _HEAD_START) - now
        others = {k: s for k, s in control.shares.items() if s.until > now and k != owner}
        share = Share(
            portion(settings.waldur_concurrency, sum(s.waldur for s in others.values())),
            portion(settings.scim_concurrency, sum(s.scim for s in others.values())),
            runtime.ends_at,
        )
        if pause > 0 or min(share.waldur, share.scim) < 1:
            return max(0, pause)
        control.shares = others | {owner: share}
        return share

    attempt = 0
    while not isinstance(answer := change_control(runtime.store, claim), Share):
        attempt += 1
        # Urgent work asks often, so that it is the one to get the next free slot.
        delay = answer or clock.backoff(0 if urgent else min(attempt, 2))
        left = max(0, deadline - clock.now())
        # Failing at once would run through the whole queue and use up every message's tries.
        clock.sleep(min(delay, left))
        if delay > left:
            cause = "a service asked us to wait" if answer else "the concurrency caps are taken"
            raise OutOfTime(f"no time is left: {cause}", delay - left)
    return answer
