"""Starting a run, queueing its work, and telling how it stands."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

from waldur_scim.clock import iso_time
from waldur_scim.errors import NotFound
from waldur_scim.sync.jobs import Job
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import SILENCE_LIMIT, BatchReport, Control, Outcome, Run, RunState
from waldur_scim.sync.store import change_control

log = logging.getLogger(__name__)

UNDER_WAY = (RunState.PLANNING, RunState.SYNCING)


def new_run(runtime: Runtime, kind: str, trigger: str, **options: Any) -> Run:
    now = runtime.clock.now()
    return Run(runtime.clock.unique_id(), kind, trigger, now, now + SILENCE_LIMIT, **options)


def start_or_join_full_run(runtime: Runtime, trigger: str, **options: bool) -> Run:
    store, run = runtime.store, new_run(runtime, "full", trigger, **options)

    def claim(control: Control) -> Run:
        current = store.run(control.full_run) if control.full_run else None
        if current and state_of(runtime, current, store.reports(current.id)) in UNDER_WAY:
            return current
        # Stored before the pointer, so that whoever joins can read it.
        store.put_run(run)
        stored.append(run)
        control.full_run, control.full_wanted_at = run.id, run.started_at
        return run

    stored: list[Run] = []
    chosen = change_control(store, claim)
    if stored and chosen.id != run.id:
        run.state, run.warnings = RunState.COMPLETED, [f"Joined run {chosen.id}"]
        store.put_run(run)
    return chosen


def queue(runtime: Runtime, run: Run, job: Job, batch_size: int) -> None:
    jobs = job.split(batch_size)
    run.state, run.queued, run.batches = RunState.SYNCING, len(job.items), len(jobs)
    run.alive_until = runtime.clock.now() + SILENCE_LIMIT
    runtime.store.put_run(run)
    runtime.dispatcher.send(jobs)


def fail(runtime: Runtime, run: Run, error: Exception) -> None:
    run.state, run.error = RunState.FAILED, str(error)[:1000]
    log.error("Run %s failed: %s", run.id, error, extra={"run": run.id, "trigger": run.trigger})
    runtime.observer.metric("FailedRuns", 1)
    runtime.store.put_run(run)


def state_of(runtime: Runtime, run: Run, reports: Sequence[BatchReport]) -> RunState:
    if run.state not in UNDER_WAY:
        return RunState(run.state)
    if run.state == RunState.SYNCING and sum(report.settled for report in reports) >= run.batches:
        succeeded = all(report.succeeded for report in reports)
        return RunState.COMPLETED if succeeded else RunState.FAILED
    alive_until = max([run.alive_until, *(report.at + SILENCE_LIMIT for report in reports)])
    if run.state == RunState.SYNCING and runtime.clock.now() > alive_until:
        # Its batches may be waiting behind another run's.
        control = runtime.store.control()
        if control.bulk_busy_from <= alive_until:
            alive_until = control.bulk_busy_until + SILENCE_LIMIT
    return RunState(run.state) if runtime.clock.now() <= alive_until else RunState.DIED


def status(runtime: Runtime, run_id: str) -> dict[str, Any]:
    run = runtime.store.run(run_id)
    if run is None:
        raise NotFound(f"there is no run {run_id}")
    reports = runtime.store.reports(run_id)
    reported = Counter(outcome for report in reports for outcome in report.outcomes.values())
    return {
        "id": run.id,
        "kind": run.kind,
        "trigger": run.trigger,
        "state": str(state_of(runtime, run, reports)),
        "started_at": iso_time(run.started_at),
        "counts": {str(o): run.counts.get(o, 0) + reported[o] for o in Outcome},
        "queued": run.queued,
        "pending": run.queued - reported.total(),
        "orphans": run.orphans,
        "orphan_names": run.orphan_names,
        "warnings": run.warnings,
        "decision": run.decision,
        "error": run.error,
    }
