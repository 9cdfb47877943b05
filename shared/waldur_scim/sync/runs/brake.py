"""Puts a survey to the brake, and stores what it holds. `entitlements.brake` does the judging."""

import logging

from waldur_scim.entitlements.brake import Losses
from waldur_scim.settings.names import Settings
from waldur_scim.sync.runs.survey import Survey
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import brake_of
from waldur_scim.sync.state import holds
from waldur_scim.sync.state.holds import Hold, HoldStatus
from waldur_scim.sync.state.runs import Run
from waldur_scim.sync.state.store import Store

log = logging.getLogger(__name__)


def may_engage(store: Store, settings: Settings, survey: Survey) -> bool:
    return brake_of(settings).may_engage(_losses(store, survey))


def to_hold(store: Store, settings: Settings, survey: Survey) -> set[str]:
    return brake_of(settings).to_hold(_losses(store, survey))


def _losses(store: Store, survey: Survey) -> Losses:
    memory = holds.brake_memory(store)
    approved = {
        user: hold.removals if hold.status == HoldStatus.APPROVED else ()
        for user, hold in survey.holds.items()
    }
    lately = memory.lately_revoked(survey.started_at)
    return Losses(survey.removals, survey.entitled, approved, lately, memory.braking)


def apply_brake(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> set[str]:
    """Stores the holds that this run calls for, drops those it disproves, and gives the held."""
    store, now = runtime.store, runtime.clock.now()
    held = set() if run.allow_mass_removal else to_hold(store, settings, survey)
    new = [
        Hold(found.user, found.username, run.id, now, found.remove, account_ids=found.account_ids)
        for found in map(survey.differences.__getitem__, sorted(held))
        if not _waits_already(survey, found.user)
    ]
    (holds.put_from_full_run if survey.everybody else holds.put)(store, new)
    if new:
        log.warning(
            "Removals for %d users are held; approve or discard run %s",
            len(new),
            run.id,
            extra={"run": run.id, "trigger": run.trigger},
        )
    holds.drop(store, [user for user, hold in survey.holds.items() if _disproves(survey, hold)])
    return held


def _waits_already(survey: Survey, user: str) -> bool:
    """If the removals have grown, approving the old run must not cover them: it is a new hold."""
    hold = survey.holds.get(user)
    if hold is None or hold.status != HoldStatus.HELD:
        return False
    return survey.differences[user].remove.keys() <= hold.removals.keys()


def _disproves(survey: Survey, hold: Hold) -> bool:
    if hold.at > survey.started_at or not survey.complete:
        return False
    if difference := survey.differences.get(hold.user):
        return not (difference.remove or difference.error)
    return survey.everybody or hold.user in survey.unchanged


def report_waiting(runtime: Runtime) -> int:
    """Tells the alarm how many users' removals wait, and gives that number."""
    waiting = len(holds.waiting(runtime.store))
    runtime.observer.metric("HeldRemovals", waiting)
    return waiting
