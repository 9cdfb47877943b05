"""The brake's memory: removals that wait for a person, and that person's decision."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from waldur_scim.entitlements.brake import Brake
from waldur_scim.errors import InputError, NotFound
from waldur_scim.settings import Settings
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Control, Hold, HoldStatus, Run
from waldur_scim.sync.store import Store, change_control
from waldur_scim.sync.survey import Finding, Survey

log = logging.getLogger(__name__)

APPROVAL = "approval"
_METER_WINDOW = 3600
# Keeps the shared state small when the brake's threshold is set very high.
_METER_CEILING = 1000


def _brake(settings: Settings) -> Brake:
    return Brake(settings.brake_users, settings.brake_percent)


def _newly_losing(survey: Survey, holds: Mapping[str, Hold]) -> list[str]:
    return [user for user, found in survey.findings.items() if found.remove and user not in holds]


def _metered(control: Control, now: float) -> dict[str, float]:
    return {user: at for user, at in control.metered.items() if at > now - _METER_WINDOW}


def may_engage(survey: Survey, store: Store, settings: Settings) -> bool:
    """False where the brake stays off however few users are entitled."""
    losing = _newly_losing(survey, store.holds())
    lately = _metered(store.control(), survey.started_at)
    return bool(losing) and _brake(settings).may_engage(len({*losing, *lately}))


def to_hold(survey: Survey, store: Store, settings: Settings) -> set[str]:
    """Users whose removals must wait. Once stopped, a removal passes only by approval."""
    holds, control = store.holds(), store.control()
    losing = _newly_losing(survey, holds)
    # Those whom resource events have just locked out are part of the same loss.
    lately = len(_metered(control, survey.started_at).keys() - losing)
    too_many = _brake(settings).engages(len(losing) + lately, survey.entitled + lately)
    return set(losing if too_many or control.braking else ()) | {
        user
        for user, found in survey.findings.items()
        if found.remove and user in holds and not _covers(holds[user], found, HoldStatus.APPROVED)
    }


def _covers(hold: Hold, found: Finding, status: HoldStatus) -> bool:
    """A hold, and so its approval, stands only for the removals that it lists."""
    return hold.status == status and found.remove.keys() <= hold.removals.keys()


def apply_brake(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> set[str]:
    """Stores the holds that this run calls for, drops those it disproves, and gives the held."""
    store, now = runtime.store, runtime.clock.now()
    held = set() if run.allow_mass_removal else to_hold(survey, store, settings)
    holds = store.holds()
    new = [
        Hold(user, survey.findings[user].username, run.id, now, survey.findings[user].remove)
        for user in sorted(held)
        if user not in holds or not _covers(holds[user], survey.findings[user], HoldStatus.HELD)
    ]
    # Holds are stored in pieces. After a crash, the rest could be too few to engage the brake.
    if new and survey.everybody:
        change_control(store, lambda control: setattr(control, "braking", True))
    store.put_holds(new)
    if survey.everybody:
        change_control(store, lambda control: setattr(control, "braking", False))
    if new:
        log.warning(
            "Removals for %d users are held; approve or discard run %s",
            len(new),
            run.id,
            extra={"run": run.id, "trigger": run.trigger},
        )

    def disproved(hold: Hold) -> bool:
        if hold.at > survey.started_at or not survey.complete:
            return False
        if finding := survey.findings.get(hold.user):
            return not (finding.remove or finding.error)
        return survey.everybody or hold.user in survey.unchanged

    store.drop_holds([user for user, hold in holds.items() if disproved(hold)])
    return held


def waiting(store: Store) -> list[Hold]:
    found = [hold for hold in store.holds().values() if hold.status == HoldStatus.HELD]
    return sorted(found, key=lambda hold: (hold.run, hold.username))


def report_waiting(runtime: Runtime) -> None:
    runtime.observer.metric("HeldRemovals", len(waiting(runtime.store)))


def decide(runtime: Runtime, run_id: str, status: HoldStatus, person: str) -> list[Hold]:
    holds = [hold for hold in waiting(runtime.store) if hold.run == run_id]
    run = runtime.store.run(run_id)
    if not holds:
        if run is None:
            raise NotFound(f"there is no run {run_id}")
        raise InputError(f"run {run_id} has no held removals")
    runtime.store.put_holds([replace(hold, status=status) for hold in holds])
    if run:
        runtime.store.put_run(replace(run, decision=f"{status} by {person}"))
    log.info("%s %s the removals of %d users", person, status, len(holds), extra={"run": run_id})
    report_waiting(runtime)
    return holds


def meter(session: Session, losing: Sequence[str]) -> set[str]:
    """Who may lose access at once through a resource event.

    A fault in a backend can turn every resource bad, one event at a time. So only as many users
    an hour as the brake allows go this way; the hourly run sees the rest together.
    """
    if not losing:
        return set()
    store, now = session.runtime.store, session.runtime.clock.now()
    holds = store.holds()
    candidates = [user for user in losing if user not in holds]

    def take(control: Control) -> set[str]:
        recent = _metered(control, now)
        if len(recent.keys() | candidates) > min(session.settings.brake_users, _METER_CEILING):
            return set()
        control.metered = recent | dict.fromkeys(candidates, now)
        return set(candidates)

    return change_control(store, take)
