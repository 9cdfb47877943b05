"""What a run does with its survey: brake, queue, watermark."""

import logging
from dataclasses import replace

from waldur_scim.errors import SyncError
from waldur_scim.settings.names import Settings
from waldur_scim.sync.identity.ledger_blocks import pin
from waldur_scim.sync.runs import progress
from waldur_scim.sync.runs.brake import apply_brake, report_waiting
from waldur_scim.sync.runs.ledger_updates import enter, enter_patiently, rechecked
from waldur_scim.sync.runs.queueing import begin_syncing, divide
from waldur_scim.sync.runs.survey import Survey
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import coverage, cursors, global_changes, trail_periods, watermark
from waldur_scim.sync.state.runs import Run
from waldur_scim.sync.state.sightings import ScanPeriod
from waldur_scim.sync.state.watermark import Moment
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.work import work_list

log = logging.getLogger(__name__)

_ORPHAN_NAMES_KEPT = 100


def act_on(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> bool:
    """Returns False if the run failed. The failure is recorded, and the watermark does not move."""
    scan = ScanPeriod(survey.started_at, runtime.clock.now())
    try:
        trail_periods.note_run(runtime.store, scan.end, settings.retention_days)
        held = apply_brake(runtime, settings, run, survey)
        work = divide(run, survey, held, runtime.clock.now())
        run = _summarised(run, survey, work.counts)
        run = _enter_and_queue(runtime, settings, run, survey, work.marks)
    except SyncError as error:
        progress.fail(runtime, run, error)
        return False
    # Only now is every difference on the work list, so only now may the watermark pass it.
    _move_watermark(runtime, settings, run, survey)
    _record_sightings(runtime, settings, survey, scan)
    _report_success(runtime, settings, run)
    # Blocks are updated last, because SSM takes only a few writes a second. A later run does the
    # rest.
    try:
        pin(runtime, survey.blocks)
    except Exception as error:
        log.warning("Not every block could be tied to its user and account: %s", error)
    return True


def _enter_and_queue(
    runtime: Runtime, settings: Settings, run: Run, survey: Survey, marks: dict[str, WorkEntry]
) -> Run:
    """Updates the ledger and queues the users.

    Removals are queued first. Grants wait until the ledger is updated, because workers learn from
    it whose each login is.
    """
    store, now, size = runtime.store, runtime.clock.now(), settings.batch_size
    global_changes.note(store, run.started_at, survey.fingerprint, {})
    run = begin_syncing(runtime, run, len(marks))
    losing = {user: mark for user, mark in marks.items() if mark.lane is Lane.GROUP_REMOVAL}
    left_out = enter(runtime, settings, survey, losing)
    if survey.is_full:
        coverage.note(store, settings.scim_service, made_up=survey.ids_are_made_up, filled_at=None)
    work_list.submit(store, runtime.dispatcher, losing, size, run.token)
    rest = left_out | survey.entries.keys() - losing.keys() | rechecked(survey)
    left_out = enter_patiently(runtime, settings, survey, rest)
    if survey.is_full and survey.complete and not left_out:
        coverage.note(store, settings.scim_service, made_up=survey.ids_are_made_up, filled_at=now)
    gaining = {user: mark for user, mark in marks.items() if user not in losing}
    work_list.submit(store, runtime.dispatcher, gaining, size, run.token)
    return run


def _summarised(run: Run, survey: Survey, counts: dict[str, int]) -> Run:
    return replace(
        run,
        counts=counts,
        warnings=survey.warnings,
        orphans=len(survey.orphans),
        orphans_unseen=survey.orphans_unseen,
        orphan_names=[orphan.username for orphan in survey.orphans[:_ORPHAN_NAMES_KEPT]],
    )


def _move_watermark(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> None:
    store, (waldur, _) = runtime.store, runtime.clients(settings)
    now = Moment(runtime.clock.now(), waldur.now())
    if not survey.complete:
        watermark.note_success(store, now.ours)
        return
    if survey.cursor:
        old, new = survey.old_cursor, survey.cursor
        cursors.move(store, runtime.clock, cursors.HOURLY, old, new, survey.resource_map)
    start = Moment(min(run.started_at, now.ours), survey.waldur_time)
    watermark.advance(store, start, now, full=survey.is_full)
    # Delete only what is old by both our clock and Waldur's.
    store.prune(min(now))


def _record_sightings(
    runtime: Runtime, settings: Settings, survey: Survey, scan: ScanPeriod
) -> None:
    """Runs after the removals are queued, so it delays none.

    If it fails, the next full run makes up.
    """
    if survey.seen is None:
        return
    try:
        survey.seen.record(
            runtime.store,
            scan,
            runtime.keep_until(settings),
            saw_users=survey.complete,
            saw_orphans=not survey.orphans_unseen,
        )
    except Exception as error:
        log.warning("The values that the run saw are not all in the audit trail: %s", error)


def _report_success(runtime: Runtime, settings: Settings, run: Run) -> None:
    log.info("Run %s queued %d users", run.id, run.queued, extra={"run": run.id, **run.counts})
    if run.orphans:
        log.warning(
            "%d SCIM users hold values in our namespace but are unknown to Waldur",
            run.orphans,
            extra={"run": run.id, "usernames": run.orphan_names},
        )
    if run.kind == "full":
        runtime.observer.metric("Orphans", run.orphans)
    runtime.observer.metric("Reconciled", 1)
    report_waiting(runtime)
    # Both services work again, so whatever failed five times is worth another try.
    runtime.dispatcher.recover_dead_letters()
    # The run has queued the users on the work list. Changed projects need a job too, in case no
    # poll runs.
    now, size = runtime.clock.now(), settings.batch_size
    work_list.wake_for_due(runtime.store, runtime.dispatcher, now, size, [Lane.PROJECT])
