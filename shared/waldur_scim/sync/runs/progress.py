"""The status of a run, and what happens to a run that failed or died."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from waldur_scim.clock import iso_time
from waldur_scim.errors import NotFound
from waldur_scim.sync.results import Outcome
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import current_full_run, runs, watermark
from waldur_scim.sync.state.runs import UNDER_WAY, Report, Run, RunState

log = logging.getLogger(__name__)

Status = dict[str, Any]

# Longer than a scan's invocation, and than the queue's longest wait between two tries.
SILENCE_LIMIT = 20 * 60
# A day of hourly runs: how far back to look for a run whose jobs are ahead in the queue.
_RUNS_AHEAD = 24
_LATEST_RUNS = 10
# If a run has several outcomes for one user, the one that is latest in this list counts.
_PRECEDENCE = ("failed", "unchanged", "not_found", "held", "granted", "revoked")


def new_run(runtime: Runtime, kind: str, trigger: str, **options: Any) -> Run:
    now = runtime.clock.now()
    run = Run(runtime.clock.unique_id(), kind, trigger, now, now + SILENCE_LIMIT, **options)
    run.token = f"{runtime.clock.random.getrandbits(128):032x}"
    runtime.store.attend(run.id)
    return run


def fail(runtime: Runtime, run: Run, error: Exception) -> None:
    log.error("Run %s failed: %s", run.id, error, extra={"run": run.id, "trigger": run.trigger})
    runtime.observer.metric("FailedRuns", 1)
    stored = runs.read(runtime.store, run.id) or run
    runs.put(runtime.store, replace(stored, state=RunState.FAILED, error=str(error)[:1000]))


def state_of(runtime: Runtime, run: Run, reports: Sequence[Report]) -> RunState:
    if run.state not in UNDER_WAY:
        return RunState(run.state)
    settled = {
        user
        for report in reports
        for user, outcome in report.outcomes.items()
        if report.settled or outcome != Outcome.FAILED
    }
    if run.state == RunState.SYNCING and len(settled) >= run.queued:
        has_failed = Outcome.FAILED in _outcomes(reports).values()
        return RunState.FAILED if has_failed else RunState.COMPLETED
    if runtime.store.is_abandoned(run.id):
        return RunState.DIED
    now = runtime.clock.now()
    alive_until = max([run.alive_until, *(report.at + SILENCE_LIMIT for report in reports)])
    if run.state == RunState.SYNCING and now > alive_until:
        alive_until = _extended_by_other_runs(runtime, alive_until)
    return RunState(run.state) if now <= alive_until else RunState.DIED


def _outcomes(reports: Sequence[Report]) -> dict[str, str]:
    """One outcome for each user. A retry or a repeated message reports the same user again."""
    reported = (item for report in reports for item in report.outcomes.items())
    return dict(sorted(reported, key=lambda item: _PRECEDENCE.index(item[1])))


def _extended_by_other_runs(runtime: Runtime, alive_until: float) -> float:
    """Extends a run's deadline while other runs make progress, as its jobs may be queued behind
    theirs.
    """
    others = [run for run in runs.latest(runtime.store, _RUNS_AHEAD) if run.queued]
    for at in sorted(r.at for run in others for r in runs.reports(runtime.store, run.id)):
        if at <= alive_until:
            alive_until = max(alive_until, at + SILENCE_LIMIT)
    return alive_until


def note_if_full_run_died(runtime: Runtime) -> None:
    """Records that the current full run has died, if so.

    Its request still stands, so another follows.
    """
    store, run_id = runtime.store, current_full_run.read(runtime.store).full_run
    run = runs.read(store, run_id) if run_id else None
    if run and run.state in UNDER_WAY and _has_died(runtime, run):
        log.warning("Run %s has died; later runs do its work", run.id, extra={"run": run.id})
        runtime.observer.metric("DeadRuns", 1)
        runs.put(store, replace(run, state=RunState.DIED))


def _has_died(runtime: Runtime, run: Run) -> bool:
    return state_of(runtime, run, runs.reports(runtime.store, run.id)) is RunState.DIED


def dead_runs(runtime: Runtime) -> list[str]:
    """The ids of the runs that died before they had queued their users, and that no later run
    replaced.
    """
    mark, now = watermark.read(runtime.store), runtime.clock.now()
    made_up_at = mark.full_at if mark.full_run_owed else mark.reconciled_at or 0
    recent = (
        r for r in runs.latest(runtime.store, _LATEST_RUNS) if made_up_at <= r.started_at <= now
    )
    # A full run whose start is `full_at` has queued all of its users, so it does not count.
    return [run.id for run in recent if run.started_at != mark.full_at and _has_died(runtime, run)]


def failed_full_run(runtime: Runtime) -> Run | None:
    """The last full run, if one is needed and it has failed."""
    store, mark = runtime.store, watermark.read(runtime.store)
    recent = runs.latest(store, _LATEST_RUNS) if mark.full_run_owed else []
    failed = (run for run in recent if run.kind == "full" and run.state == RunState.FAILED)
    return next((run for run in failed if run.started_at > mark.full_at), None)


def status(runtime: Runtime, run_id: str) -> Status:
    run = runs.read(runtime.store, run_id)
    if run is None:
        raise NotFound(f"there is no run {run_id}")
    reports = runs.reports(runtime.store, run_id)
    reported = Counter(_outcomes(reports).values())
    return {
        "id": run.id,
        "kind": run.kind,
        "trigger": run.trigger,
        "state": str(state_of(runtime, run, reports)),
        "started_at": iso_time(run.started_at),
        "counts": {str(o): run.counts.get(o, 0) + reported[o] for o in Outcome},
        "queued": run.queued,
        "pending": max(0, run.queued - reported.total()),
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
