"""Full runs: one scans at a time, over as many invocations as it takes."""

import logging
from dataclasses import replace

from waldur_scim.errors import OutOfTime, SettingError
from waldur_scim.journal import Journal
from waldur_scim.settings import Settings
from waldur_scim.sync.runs import progress
from waldur_scim.sync.runs.everybody import survey_everybody
from waldur_scim.sync.runs.recent import ensure_watermark, look_back_to
from waldur_scim.sync.runs.run import run_once
from waldur_scim.sync.runs.survey import Survey
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Services, services_for_run
from waldur_scim.sync.state import full_run, runs, watermark
from waldur_scim.sync.state.runs import UNDER_WAY, Run, RunState

log = logging.getLogger(__name__)

# Lambda ends a chain of about 16 invocations. Past this, the next hourly run starts a new chain.
MAX_HOPS = 10
_PAUSED_RUN_LIFETIME = 2 * 3600
_QUEUEING_SECONDS = 120


class _Paused(Exception):
    """The scan ran out of time, and what it had read is saved."""


def sync_everybody(runtime: Runtime, trigger: str, **options: bool) -> str:
    """Scans in this invocation, and returns the run's id."""
    run = _start_or_join(runtime, trigger, options)
    scan_for(runtime, run.id, hop=0)
    return run.id


def request_full_run(runtime: Runtime, trigger: str, **options: bool) -> str:
    """Returns the run's id at once; another invocation does the scan."""
    run = _start_or_join(runtime, trigger, options)
    if run.state == RunState.PLANNING:
        runtime.dispatcher.scan_for(run.id, hop=0)
    return run.id


def _start_or_join(runtime: Runtime, trigger: str, options: dict[str, bool]) -> Run:
    runtime.settings(writing=True)
    store, current_id = runtime.store, full_run.current(runtime.store)
    current = runs.read(store, current_id) if current_id else None
    if (
        current
        and progress.state_of(runtime, current, runs.reports(store, current.id)) in UNDER_WAY
    ):
        return current
    run = progress.new_run(runtime, "full", trigger, **options)
    watermark.want_full_run(store, run.started_at)
    # Stored before it is named as the current one, so that whoever joins can read it.
    runs.put(store, run)
    winner = full_run.succeed(store, current_id, run.id)
    if winner == run.id:
        return run
    runs.put(store, replace(run, state=RunState.COMPLETED, warnings=[f"Joined run {winner}"]))
    return runs.read(store, winner) or run


def scan_for(runtime: Runtime, run_id: str, hop: int) -> None:
    """Starts or continues the run. Harmless if it is done, or another invocation is at it."""
    store, owner = runtime.store, runtime.clock.unique_id()
    if not full_run.claim_scan(store, run_id, owner, runtime.clock.now(), runtime.ends_at):
        return
    paused = False
    try:
        if (run := runs.read(store, run_id)) and run.state == RunState.PLANNING:
            _run(runtime, run)
    except _Paused:
        paused = True
    finally:
        full_run.release_scan(store, owner)
    if paused and hop < MAX_HOPS:
        runtime.dispatcher.scan_for(run_id, hop + 1)


def _run(runtime: Runtime, run: Run) -> None:
    run = replace(run, alive_until=runtime.clock.now() + progress.SILENCE_LIMIT)
    runs.put(runtime.store, run)
    try:
        settings = runtime.settings(writing=True)
    except SettingError as error:
        progress.fail(runtime, run, error)
        return
    run_once(runtime, settings, run, lambda: _survey(runtime, settings, run))


def _survey(runtime: Runtime, settings: Settings, run: Run) -> Survey:
    journal = runs.saved_scan(runtime.store, run)
    since = look_back_to(ensure_watermark(runtime.store, run.started_at), run.started_at)
    remove_orphans = run.remove_orphans or settings.remove_orphans
    reserve = min(_QUEUEING_SECONDS, runtime.seconds_left / 4)
    with services_for_run(runtime, settings, reserve=reserve) as services:
        try:
            return survey_everybody(
                services, journal, run.started_at, since, remove_orphans=remove_orphans
            )
        except OutOfTime as error:
            _save_scan(services, run, journal, error)
            raise _Paused from None


def _save_scan(services: Services, run: Run, journal: Journal, cause: OutOfTime) -> None:
    runtime = services.runtime
    if not (part := journal.unsaved()):
        raise cause
    # A token that lost its rights would have cut pages short, and they must not be kept.
    services.waldur.http.allowance.deadline = runtime.deadline
    services.waldur.check_rights()
    now = runtime.clock.now()
    runs.save_scan_part(runtime.store, run, part, now)
    parts = run.journal_parts + 1
    runs.put(
        runtime.store, replace(run, journal_parts=parts, alive_until=now + _PAUSED_RUN_LIFETIME)
    )
    log.info("The scan continues in another invocation", extra={"run": run.id})
