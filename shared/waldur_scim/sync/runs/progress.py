"""How a run stands, and what is done about one that failed or died."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from waldur_scim.clock import iso_time
from waldur_scim.errors import NotFound
from waldur_scim.sync.results import Outcome
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import full_run, runs, watermark
from waldur_scim.sync.state.runs import UNDER_WAY, JobReport, Run, RunState

log = logging.getLogger(__name__)

Status = dict[str, Any]

# Longer than a scan's invocation, and than the queue's longest wait between two tries.
SILENCE_LIMIT = 20 * 60
# A day of hourly runs: how far back to look for a run whose jobs are ahead in the queue.
_RUNS_AHEAD = 24
_LATEST_RUNS = 10


def new_run(runtime: Runtime, kind: str, trigger: str, **options: Any) -> Run:
    now = runtime.clock.now()
    run = Run(runtime.clock.unique_id(), kind, trigger, now, now + SILENCE_LIMIT, **options)
    runtime.store.attend(run.id)
    return run


def fail(runtime: Runtime, run: Run, error: Exception) -> None:
    log.error("Run %s failed: %s", run.id, error, extra={"run": run.id, "trigger": run.trigger})
    runtime.observer.metric("FailedRuns", 1)
    stored = runs.read(runtime.store, run.id) or run
    runs.put(runtime.store, replace(stored, state=RunState.FAILED, error=str(error)[:1000]))


def state_of(runtime: Runtime, run: Run, reports: Sequence[JobReport]) -> RunState:
    if run.state not in UNDER_WAY:
        return RunState(run.state)
    if run.state == RunState.SYNCING and sum(report.settled for report in reports) >= run.batches:
        succeeded = all(report.succeeded for report in reports)
        return RunState.COMPLETED if succeeded else RunState.FAILED
    if runtime.store.is_abandoned(run.id):
        return RunState.DIED
    now = runtime.clock.now()
    alive_until = max([run.alive_until, *(report.at + SILENCE_LIMIT for report in reports)])
    if run.state == RunState.SYNCING and now > alive_until:
        alive_until = _while_the_queue_moved(runtime, alive_until)
    return RunState(run.state) if now <= alive_until else RunState.DIED


def _while_the_queue_moved(runtime: Runtime, alive_until: float) -> float:
    """A silent run's jobs may be waiting behind another run's."""
    others = [run for run in runs.latest(runtime.store, _RUNS_AHEAD) if run.batches]
    for at in sorted(r.at for run in others for r in runs.reports(runtime.store, run.id)):
        if at <= alive_until:
            alive_until = max(alive_until, at + SILENCE_LIMIT)
    return alive_until


def close_ended_runs(runtime: Runtime) -> None:
    """Nobody knows whom a dead run left out, so it takes a full run to make up for one."""
    store, ended = runtime.store, []
    watched = {*watermark.read(store).open_runs, *filter(None, [full_run.read(store).full_run])}
    for run_id in sorted(watched):
        run = runs.read(store, run_id)
        state = run and state_of(runtime, run, runs.reports(store, run_id))
        if run and state is RunState.DIED and run.state in UNDER_WAY:
            log.warning("Run %s has died; a full run will follow", run_id, extra={"run": run_id})
            runtime.observer.metric("DeadRuns", 1)
            watermark.want_full_run(store, min(run.alive_until, runtime.clock.now()))
            runs.put(store, replace(run, state=RunState.DIED))
        if state not in UNDER_WAY:
            ended.append(run_id)
    if ended:
        watermark.close_runs(store, ended)


def any_under_way(runtime: Runtime) -> bool:
    store = runtime.store
    latest = runs.latest(store, _LATEST_RUNS)
    return any(state_of(runtime, run, runs.reports(store, run.id)) in UNDER_WAY for run in latest)


def dead_runs(runtime: Runtime) -> list[str]:
    """Those that no later run has made up for."""
    store, now = runtime.store, runtime.clock.now()
    mark = watermark.read(store)
    known = {run.id: run for run in runs.latest(store, _LATEST_RUNS)}
    older = (runs.read(store, run_id) for run_id in mark.open_runs if run_id not in known)

    def matters(run: Run) -> bool:
        # Any later run makes up for one that died before the watermark had passed its users.
        needs_full_run = mark.full_run_owed or run.id in mark.open_runs
        made_up_at = mark.full_at if needs_full_run else mark.reconciled_at or 0
        return made_up_at <= run.started_at <= now

    return [
        run.id
        for run in [*known.values(), *filter(None, older)]
        if matters(run) and state_of(runtime, run, runs.reports(store, run.id)) is RunState.DIED
    ]


def status(runtime: Runtime, run_id: str) -> Status:
    run = runs.read(runtime.store, run_id)
    if run is None:
        raise NotFound(f"there is no run {run_id}")
    reports = runs.reports(runtime.store, run_id)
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
        "followed_by": run.followed_by,
    }


def with_follower(run: Status, status_of: Callable[[str], Status]) -> Status:
    """The status of an hourly run and of any full run that it went on to, as one."""
    if not run["followed_by"]:
        return run
    full = status_of(run["followed_by"])
    # The full run looks at everybody again, and finds unchanged those whom the first has changed.
    counts = {outcome: max(n, run["counts"][outcome]) for outcome, n in full["counts"].items()}
    for outcome in (Outcome.GRANTED, Outcome.REVOKED):
        counts[outcome] = full["counts"][outcome] + run["counts"][outcome]
        counts[Outcome.UNCHANGED] = max(0, counts[Outcome.UNCHANGED] - run["counts"][outcome])
    return {
        **run,
        **{key: run[key] + full[key] for key in ("queued", "pending")},
        **{key: full[key] for key in ("orphans", "orphan_names")},
        "state": full["state"] if run["state"] == RunState.COMPLETED else run["state"],
        "counts": counts,
        "warnings": list(dict.fromkeys(run["warnings"] + full["warnings"])),
        "error": run["error"] or full["error"],
    }
