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


@dataclass
class Session:
    runtime: Runtime
    settings: Settings
    waldur: WaldurClient
    scim: ScimService
    #: Names this work in leases and shares.
    owner: str
    rules: Rules
    #: Set when one thread has found that no other may write.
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
    if runtime.alone:
        share = Share(settings.waldur_concurrency, settings.scim_concurrency, math.inf)
        paused = {"waldur": waldur.http.allowance.paused_until}
        paused["scim"] = scim.http.allowance.paused_until
    else:
        share, paused = _wait_for_share(runtime, settings, owner, urgent, users, deadline)

    def allowance(service: str, concurrency: int) -> Allowance:
        def tell_others(until: float) -> None:
            def pause(control: Control) -> None:
                control.paused_until[service] = max(until, control.paused_until.get(service, 0))

            if not runtime.alone:
                change_control(runtime.store, pause)

        return Allowance(concurrency, deadline, paused.get(service, 0), tell_others)

    waldur.http.allowance = allowance("waldur", share.waldur)
    scim.http.allowance = allowance("scim", share.scim)
    try:
        yield Session(runtime, settings, waldur, scim, owner, rules)
    finally:
        if not runtime.alone:
            change_control(runtime.store, lambda control: control.shares.pop(owner, None))


def require_not_halted(control: Control) -> None:
    if control.halted:
        raise WritingHalted(f"writing is halted until `waldur-scim resume`: {control.halted}")


def _wait_for_share(
    runtime: Runtime, settings: Settings, owner: str, urgent: bool, users: float, deadline: float
) -> tuple[Share, dict[str, float]]:
    clock = runtime.clock

    def portion(cap: int, taken: int) -> int:
        # One slot stays free for role changes, and nobody takes more than half.
        free = (cap if urgent else max(1, cap - 1)) - taken
        return int(min(free, math.ceil(cap / 2), users))

    def claim(control: Control) -> tuple[Share, dict[str, float]] | None:
        require_not_halted(control)
        now = clock.now()
        others = {k: s for k, s in control.shares.items() if s.until > now and k != owner}
        share = Share(
            portion(settings.waldur_concurrency, sum(s.waldur for s in others.values())),
            portion(settings.scim_concurrency, sum(s.scim for s in others.values())),
            runtime.ends_at,
        )
        if min(share.waldur, share.scim) < 1:
            return None
        control.shares = others | {owner: share}
        return share, control.paused_until

    attempt = 0
    while (claimed := change_control(runtime.store, claim)) is None:
        attempt += 1
        # Urgent work asks often, so that it is the one to get the next free slot.
        delay = clock.backoff(0 if urgent else min(attempt, 2))
        if clock.now() + delay > deadline:
            raise OutOfTime("other work kept every slot of the concurrency caps")
        clock.sleep(delay)
    return claimed
