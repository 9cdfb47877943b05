"""Drives the runs: hourly, full, continued over several invocations, and approved."""

import logging

from waldur_scim.errors import OutOfTime, SyncError
from waldur_scim.journal import Journal
from waldur_scim.sync import holds, runs
from waldur_scim.sync.follow_up import replace_dead_runs
from waldur_scim.sync.full_survey import survey_everybody
from waldur_scim.sync.handover import carry_out
from waldur_scim.sync.jobs import Item, Job
from waldur_scim.sync.recent import OVERLAP, NeedsFullRun, look_back_to, survey_recent
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.session import Session, open_session
from waldur_scim.sync.state import SILENCE_LIMIT, Control, HoldStatus, Run, RunState
from waldur_scim.sync.store import change_control

log = logging.getLogger(__name__)

# Lambda ends a chain of about 16 invocations. Past this, the next hourly run starts a new chain.
MAX_HOPS = 10
_PAUSED_RUN_LIFETIME = 2 * 3600
_QUEUEING_SECONDS = 120


def reconcile_recent(runtime: Runtime, trigger: str, **options: bool) -> str:
    """The hourly run. Returns its id, or that of the full run that took its place."""
    settings, store = runtime.settings(writing=True), runtime.store
    run = runs.new_run(runtime, "recent", trigger, **options)
    _keep_watermark(runtime, run)
    replace_dead_runs(runtime)
    try:
        with open_session(runtime, settings, reserve=_time_left(runtime) / 2) as session:
            survey = survey_recent(session, run.started_at)
    except (NeedsFullRun, OutOfTime) as cause:
        log.info("Looking at everybody: %s", cause, extra={"trigger": trigger})
        return reconcile_everybody(runtime, trigger, **options)
    except SyncError as error:
        runs.fail(runtime, run, error)
        return run.id
    carry_out(runtime, settings, run, survey)
    control = store.control()
    if control.full_wanted_at > control.full_at:
        log.info("An earlier run did not finish; looking at everybody", extra={"trigger": trigger})
        reconcile_everybody(runtime, trigger, **options)
    return run.id


def reconcile_everybody(runtime: Runtime, trigger: str, **options: bool) -> str:
    runtime.settings(writing=True)
    run = runs.start_or_join_full_run(runtime, trigger, **options)
    plan_full_run(runtime, run.id, hop=0)
    return run.id


def request_full_run(runtime: Runtime, trigger: str, **options: bool) -> str:
    """Returns at once; another invocation does the planning."""
    runtime.settings(writing=True)
    run = runs.start_or_join_full_run(runtime, trigger, **options)
    if run.state == RunState.PLANNING:
        runtime.dispatcher.plan_full_run(run.id, hop=0)
    return run.id


def plan_full_run(runtime: Runtime, run_id: str, hop: int) -> None:
    """Starts or continues the scan. Harmless if it is done, or another invocation is at it."""
    store, clock = runtime.store, runtime.clock
    planner = f"{run_id}/{clock.unique_id()}"

    def claim(control: Control) -> bool:
        taken = control.planner_until > clock.now() and control.planner != planner
        if control.full_run != run_id or (taken and str(control.planner).startswith(run_id)):
            return False
        control.planner, control.planner_until = planner, runtime.ends_at
        return True

    def release(control: Control) -> None:
        if control.planner == planner:
            control.planner, control.planner_until = None, 0

    if not change_control(store, claim):
        return
    try:
        run = store.run(run_id)
        paused = run is not None and run.state == RunState.PLANNING and _plan(runtime, run)
    finally:
        change_control(store, release)
    if paused and hop < MAX_HOPS:
        runtime.dispatcher.plan_full_run(run_id, hop + 1)


def _plan(runtime: Runtime, run: Run) -> bool:
    """True if the scan ran out of time and was saved."""
    store, clock = runtime.store, runtime.clock
    run.alive_until = clock.now() + SILENCE_LIMIT
    store.put_run(run)
    journal = Journal(*(store.journal_part(run.id, n) for n in range(run.journal_parts)))
    reserve = min(_QUEUEING_SECONDS, _time_left(runtime) / 4)
    try:
        settings = runtime.settings(writing=True)
        since = _keep_watermark(runtime, run)
        remove_orphans = run.remove_orphans or settings.remove_orphans
        with open_session(runtime, settings, reserve=reserve) as session:
            try:
                survey = survey_everybody(
                    session, journal, run.started_at, since, remove_orphans=remove_orphans
                )
            except OutOfTime as error:
                _pause(session, run, journal, error)
                return True
    except SyncError as error:
        runs.fail(runtime, run, error)
        return False
    carry_out(runtime, settings, run, survey)
    return False


def _pause(session: Session, run: Run, journal: Journal, cause: OutOfTime) -> None:
    runtime = session.runtime
    if not (part := journal.unsaved()):
        raise cause
    # Pages that a weakened token cut short must not be kept. The check uses the reserve.
    session.waldur.http.allowance.deadline = runtime.deadline
    session.waldur.check_rights()
    runtime.store.put_journal_part(run.id, run.journal_parts, part)
    run.journal_parts += 1
    run.alive_until = runtime.clock.now() + _PAUSED_RUN_LIFETIME
    runtime.store.put_run(run)
    log.info("The scan continues in another invocation", extra={"run": run.id})


def approve(runtime: Runtime, run_id: str, person: str) -> str:
    """Lets a run's held removals go ahead, as far as Waldur still implies them."""
    settings = runtime.settings(writing=True)
    approved = holds.decide(runtime, run_id, HoldStatus.APPROVED, person)
    run = runs.new_run(runtime, holds.APPROVAL, f"{person} approved run {run_id}")
    items = [Item(hold.user, list(hold.removals), former_name=hold.username) for hold in approved]
    runs.queue(runtime, run, Job(items, holds.APPROVAL, run.id), settings.batch_size)
    return run.id


def _time_left(runtime: Runtime) -> float:
    return max(0, min(runtime.deadline - runtime.clock.now(), 900))


def _keep_watermark(runtime: Runtime, run: Run) -> float:
    """Sets it on the first run ever, so that an outage from the start loses nothing either."""

    def keep(control: Control) -> float:
        since = look_back_to(control, run.started_at)
        if control.watermark is None:
            control.watermark = since + OVERLAP
        return since

    return change_control(runtime.store, keep)
