"""One run: survey, brake, queue, watermark."""

import logging
from collections.abc import Callable
from dataclasses import replace

from waldur_scim.errors import SyncError
from waldur_scim.settings.names import Settings
from waldur_scim.sync.runs import progress
from waldur_scim.sync.runs.brake import apply_brake, report_waiting
from waldur_scim.sync.runs.hourly_survey import look_back_to
from waldur_scim.sync.runs.queueing import divide, queue_work, remember_former_names
from waldur_scim.sync.runs.survey import Survey
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import baseline, fingerprints, watermark
from waldur_scim.sync.state.runs import Run

log = logging.getLogger(__name__)

_ORPHAN_NAMES_KEPT = 100


def run_once(
    runtime: Runtime, settings: Settings, run: Run, take_survey: Callable[[], Survey]
) -> bool:
    """False if it failed. The failure is recorded, and the watermark stays where it was."""
    try:
        survey = take_survey()
        held = apply_brake(runtime, settings, run, survey)
        work = divide(survey, held)
        run = _summarised(run, survey, work.counts)
        names_saved = remember_former_names(runtime, settings, work.entries)
        run = queue_work(runtime, settings, run, survey, work.entries)
    except SyncError as error:
        progress.fail(runtime, run, error)
        return False
    # Only now is every difference in a queue, so only now may the watermark pass it.
    _move_watermark(runtime, run, survey, missed_nobody=survey.complete and names_saved)
    _report_success(runtime, run)
    return True


def _summarised(run: Run, survey: Survey, counts: dict[str, int]) -> Run:
    return replace(
        run,
        counts=counts,
        warnings=survey.warnings,
        orphans=len(survey.orphans),
        orphan_names=[orphan.username for orphan in survey.orphans[:_ORPHAN_NAMES_KEPT]],
    )


def _move_watermark(runtime: Runtime, run: Run, survey: Survey, *, missed_nobody: bool) -> None:
    store, now = runtime.store, runtime.clock.now()
    if not missed_nobody:
        watermark.note_success(store, now)
        return
    if survey.baseline:
        # First, as a difference must outlive a crash that leaves the watermark where it was.
        since = look_back_to(watermark.read(store), run.started_at)
        baseline.save(store, survey.baseline, runtime.clock, run.started_at - since)
    open_run = run.id if run.queued else None
    watermark.advance(store, run.started_at, now, full=survey.everybody, open_run=open_run)
    if survey.settles:
        fingerprints.settle(store, survey.settles)


def _report_success(runtime: Runtime, run: Run) -> None:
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
    runtime.dispatcher.recover_dead_letters(
        lambda dead: runtime.store.mark_due(dead.users, runtime.clock.now())
    )
