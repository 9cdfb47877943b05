"""Does a job of users, and tells the runs and the observer how it went."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from waldur_scim.errors import NotConfigured, SyncError
from waldur_scim.sync.results import Outcome, Result
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Priority, services_for_worker
from waldur_scim.sync.state import runs
from waldur_scim.sync.state.runs import Report
from waldur_scim.sync.state.users import UserRecord
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.jobs import Job
from waldur_scim.sync.worker.batch import sync_batch
from waldur_scim.sync.worker.steps import Batch

log = logging.getLogger(__name__)

_METRICS = {
    Outcome.GRANTED: "Granted",
    Outcome.REVOKED: "Revoked",
    Outcome.NOT_FOUND: "NotFound",
}


def log_skip(cause: NotConfigured) -> None:
    log.info("SCIM sync skipped: %s", cause)


def sync_users(
    runtime: Runtime, users: Sequence[str], trigger: str, former_name: str | None = None
) -> list[Result]:
    """In the order given. `former_name` is a name to clean up that no record has."""
    size, users = runtime.settings(writing=True).batch_size, list(dict.fromkeys(users))
    mark = WorkEntry.new(
        Lane.NAMED_REMOVAL,
        runtime.clock.now(),
        trigger,
        may_remove=None,
        former_names=(former_name,) if former_name else (),
    )
    batches = (
        dict.fromkeys(users[start : start + size], mark) for start in range(0, len(users), size)
    )
    results = {r.user: r for marks in batches for r in do_job(runtime, Job.marking(marks))}
    return [results[user] for user in users]


def do_job(runtime: Runtime, job: Job) -> list[Result]:
    """Returns a result for each user who needed a sync."""
    try:
        settings = runtime.settings(writing=True)
    except NotConfigured:
        # The entries stay on the list, but the run cannot wait for the switch.
        _tell_run(runtime, job.run, dict.fromkeys(job.users, Outcome.FAILED), settled=True)
        raise
    job = _with_open_entries(runtime, job)
    if not job.users:
        return []
    batch = None
    try:
        with services_for_worker(runtime, settings, len(job.users), _priority(job)) as services:
            results = sync_batch(batch := Batch(services, job))
    except SyncError as error:
        log.warning("Sync failed: %s", error, extra={"run": job.run})
        results = [Result(user, "", Outcome.FAILED, error=error) for user in job.users]
        batch = None
    report(runtime, job, results, batch)
    if batch and batch.follow_ups:
        # The follow-ups stay on the work list even if they fail here, so they do not fail this job.
        with suppress(SyncError):
            work_list.submit(
                runtime.store, runtime.dispatcher, batch.follow_ups, settings.batch_size
            )
    return results


def _with_open_entries(runtime: Runtime, job: Job) -> Job:
    """Marks the job's users or, if it only wakes a worker, leaves out those who are done."""
    if job.marks:
        work_list.mark(runtime.store, job.marks)
        return job
    records, now = runtime.store.records(job.users), runtime.clock.now()
    done = {}
    for user in job.users:
        record = records.get(user) or UserRecord(user)
        if not _is_open(record.work, job, now):
            # Report the user anyway: the worker that synced them may have died before its own
            # report.
            done[user] = record.outcome if record.run == job.run else Outcome.UNCHANGED
    _tell_run(runtime, job.run, done, settled=True)
    return replace(job, users=[user for user in job.users if user not in done])


def _is_open(entry: WorkEntry | None, job: Job, now: float) -> bool:
    if entry is None or (entry.lane.is_waiting and entry.lane is not job.lane):
        return False
    return entry.next_try <= now or not job.is_retry


def _priority(job: Job) -> Priority:
    # A single grant is quick, so it may use the slot that is kept free for removals.
    is_single_grant = job.lane is Lane.NAMED_GRANT and len(job.users) == 1
    if (job.lane is Lane.NAMED_REMOVAL or is_single_grant) and not job.is_redelivered:
        return Priority.URGENT
    return Priority.USUAL if job.lane <= Lane.RETRY_REMOVAL else Priority.BULK


def report(runtime: Runtime, job: Job, results: list[Result], batch: Batch | None) -> None:
    entries, observer = batch.entries if batch else {}, runtime.observer
    by_run: dict[tuple[str, bool], dict[str, str]] = defaultdict(dict)
    metrics: Counter[str] = Counter()
    for result in results:
        entry = entries.get(result.user)
        is_final = batch.is_last_try(entry) if batch and entry else job.last_try
        if result.error:
            # A failure that will soon be retried is not yet a reason to wake anybody.
            metrics["FailedSyncs" if is_final else "RetriedSyncs"] += 1
        elif result.outcome in _METRICS:
            metrics[_METRICS[result.outcome]] += 1
        for run in filter(None, {job.run, *(entry.runs if entry else ())}):
            by_run[run, is_final or not result.error][result.user] = result.outcome
    observer.results(results)
    for name, count in metrics.items():
        observer.metric(name, count)
    changed = (entries[result.user] for result in results if result.added or result.removed)
    if times := [entry.changed_at for entry in changed if entry.changed_at]:
        observer.metric("SyncDelay", max(0, runtime.clock.now() - min(times)))
    for (run, settled), outcomes in sorted(by_run.items()):
        _tell_run(runtime, run, outcomes, settled=settled)


def _tell_run(
    runtime: Runtime, run: str | None, outcomes: Mapping[str, str], settled: bool
) -> None:
    if run and outcomes:
        new = Report(runtime.clock.now(), dict(outcomes), settled)
        runs.put_report(runtime.store, run, runtime.clock.unique_id(), new)
