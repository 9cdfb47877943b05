"""Puts a survey to the brake, and stores what it holds. `entitlements.brake` does the judging."""

import logging
from dataclasses import replace

from waldur_scim.entitlements.brake import unapproved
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
    """By the last full run's number of entitled users, which only another can bring up to date."""
    losing = _newly_losing(survey)
    return bool(losing) and _would_stop(store, settings, survey)


def to_hold(store: Store, settings: Settings, survey: Survey) -> set[str]:
    """Those whom a run would hold now. Nothing is stored."""
    stopped = _newly_losing(survey) if _would_stop(store, settings, survey) else set()
    return stopped | _still_held(survey)


def _would_stop(store: Store, settings: Settings, survey: Survey) -> bool:
    brake, tally = brake_of(settings), holds.tally(store)
    if survey.is_full:
        tally = replace(tally, entitled=_entitled(store, survey))
    too_many = brake.stops(tally.plus(_newly_losing(survey), survey.waldur_time))
    return too_many or brake.suspects_another_waldur(survey.vanished, survey.in_ledger)


def _entitled(store: Store, survey: Survey) -> int:
    """Those who lately lost access are part of the whole, as they are part of the loss."""
    return survey.entitled + holds.tally(store).plus((), survey.waldur_time).count


def _newly_losing(survey: Survey) -> set[str]:
    """Users who have a hold do not count again, or one open hold would delay every leaver."""
    return survey.removals.keys() - survey.holds.keys()


def _still_held(survey: Survey) -> set[str]:
    return unapproved(survey.removals, {user: h.approved for user, h in survey.holds.items()})


def _hold_or_count(store: Store, settings: Settings, survey: Survey) -> set[str]:
    held = to_hold(store, settings, survey)
    passing = _newly_losing(survey) - held
    # A worker may have counted other users since.
    if passing and not holds.admit(store, brake_of(settings), passing, survey.waldur_time):
        return held | passing
    return held


def apply_brake(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> set[str]:
    """Stores the holds that this run calls for, drops those it disproves, and gives the held."""
    store, now = runtime.store, runtime.clock.now()
    if survey.is_full:
        # Until the next full run, those who are about to be granted are entitled too.
        gaining = sum(bool(d.add) and not d.entitled for d in survey.differences.values())
        holds.note_entitled(store, _entitled(store, survey) + gaining)
    held = set() if run.allow_mass_removal else _hold_or_count(store, settings, survey)
    new = [
        Hold(found.user, found.username, run.id, now, found.remove, account_ids=found.account_ids)
        for found in map(survey.differences.__getitem__, sorted(held))
        if not _waits_already(survey, found.user)
    ]
    (holds.put_from_full_run if survey.is_full else holds.put)(store, new)
    if new:
        log.warning(
            "Removals for %d users are held; approve or discard run %s",
            len(new),
            run.id,
            extra={"run": run.id, "trigger": run.trigger},
        )
    holds.put(store, _with_todays_reasons(store, survey, held))
    ended = [user for user, hold in survey.holds.items() if _disproves(survey, hold, now)]
    holds.drop(store, ended)
    return held


def _waits_already(survey: Survey, user: str) -> bool:
    """If the removals have grown, approving the old run must not cover them: it is a new hold."""
    hold = survey.holds.get(user)
    if hold is None or hold.status != HoldStatus.HELD:
        return False
    return survey.differences[user].remove.keys() <= hold.removals.keys()


def _with_todays_reasons(store: Store, survey: Survey, held: set[str]) -> list[Hold]:
    """The waiting holds that are out of date. They stay with their runs."""
    today = {user: survey.differences[user].remove for user in held if _waits_already(survey, user)}
    outdated = {user for user in today if today[user] != survey.holds[user].removals}
    # Read again, so that a decision made during the survey is not overwritten.
    waiting = holds.waiting(store) if outdated else []
    return [
        replace(hold, removals=today[hold.user])
        for hold in waiting
        if hold.user in outdated and hold == survey.holds[hold.user]
    ]


def _disproves(survey: Survey, hold: Hold, now: float) -> bool:
    if survey.started_at < hold.at <= now or not survey.complete:
        return False
    if difference := survey.differences.get(hold.user):
        return not (difference.remove or difference.error)
    return survey.is_full or hold.user in survey.unchanged


def report_waiting(runtime: Runtime) -> int:
    """Tells the alarm how many users' removals wait, and gives that number."""
    waiting = len(holds.waiting(runtime.store))
    runtime.observer.metric("HeldRemovals", waiting)
    return waiting
