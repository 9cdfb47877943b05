"""Does what a queue message or a direct request asks, and reports the outcome."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from waldur_scim.errors import NotConfigured, SyncError
from waldur_scim.settings import Settings
from waldur_scim.sync.queue.jobs import Job, Removals, job_for
from waldur_scim.sync.queue.messages import Request
from waldur_scim.sync.results import Outcome, Result
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Services, services_for_worker
from waldur_scim.sync.state import runs
from waldur_scim.sync.worker.batch import sync_batch
from waldur_scim.waldur.direct import ssh_offerings
from waldur_scim.waldur.offerings import read_offerings

log = logging.getLogger(__name__)

_METRICS = {
    Outcome.GRANTED: "Granted",
    Outcome.REVOKED: "Revoked",
    Outcome.NOT_FOUND: "NotFound",
}


def log_skip(cause: NotConfigured) -> None:
    log.info("SCIM sync skipped: %s", cause)


def sync_users(runtime: Runtime, users: Sequence[str], trigger: str) -> list[Result]:
    settings = runtime.settings(writing=True)
    jobs = job_for(users, trigger).split(settings.batch_size)
    return [result for job in jobs for result in _sync(runtime, settings, job, True, True)]


def handle_request(runtime: Runtime, request: Request, *, last_try: bool) -> list[Result]:
    """A message from the role-change queue. Large ones move to the bulk queue."""
    if request.is_empty:
        return []
    settings = runtime.settings(writing=True)
    if request.project:
        members = _members(runtime, settings, request.project, request.offering)
        job = job_for(members, "resource_change", changed_at=request.changed_at, metered=True)
    else:
        job = job_for(request.users, "role_change", changed_at=request.changed_at)
    if len(job.entries) > settings.batch_size:
        runtime.dispatcher.send(job.split(settings.batch_size))
        return []
    return _sync(runtime, settings, job, True, last_try)


def handle_job(runtime: Runtime, job: Job, *, last_try: bool) -> list[Result]:
    """A message from the bulk queue. Users whom an earlier delivery finished are left out."""
    store = runtime.store
    earlier = runs.report(store, job.run, job.number) if job.run else None
    done = {u: o for u, o in earlier.outcomes.items() if o != Outcome.FAILED} if earlier else {}
    job = replace(job, entries=[entry for entry in job.entries if entry.user not in done])

    def report(outcomes: dict[str, str], settled: bool) -> None:
        if job.run:
            now = runtime.clock.now()
            runs.put_report(
                store, runs.JobReport(job.run, job.number, now, done | outcomes, settled)
            )

    try:
        settings = runtime.settings(writing=True)
    except NotConfigured:
        # The watermark has passed these users, so only their records can bring them back.
        store.mark_due(job.users, runtime.clock.now())
        report(dict.fromkeys(job.users, Outcome.FAILED), settled=True)
        raise
    results = _sync(runtime, settings, job, False, last_try)
    failed = any(result.error for result in results)
    report({result.user: result.outcome for result in results}, settled=last_try or not failed)
    return results


def _members(runtime: Runtime, settings: Settings, project: str, offering: str | None) -> list[str]:
    with services_for_worker(runtime, settings, 1, urgent=True) as services:
        waldur = services.waldur
        matters = not offering or ssh_offerings(read_offerings(waldur, {offering}), services.rules)
        members = waldur.members(project) if matters else []
        # A weak token would have seen neither the offering nor the members.
        waldur.check_rights()
        return members


def _with_late_removals(services: Services, job: Job, results: list[Result]) -> list[Result]:
    """Removals that arose after a run's survey have not met its brake, so they are metered."""
    unheld = {entry.user for entry in job.entries if entry.removals is not Removals.HELD}
    late = [r.user for r in results if r.outcome is Outcome.HELD and r.user in unheld]
    if job.metered or not late:
        return results
    again = {r.user: r for r in sync_batch(services, job_for(late, "late_removal", metered=True))}
    return [first.followed_by(again.get(first.user)) for first in results]


def _sync(
    runtime: Runtime, settings: Settings, job: Job, urgent: bool, last_try: bool
) -> list[Result]:
    if not job.entries:
        return []
    try:
        with services_for_worker(runtime, settings, len(job.entries), urgent=urgent) as services:
            results = _with_late_removals(services, job, sync_batch(services, job))
    except SyncError as error:
        log.warning("Sync failed: %s", error, extra={"run": job.run, "trigger": job.trigger})
        results = [Result(user, "", Outcome.FAILED, error=error) for user in job.users]

    observer = runtime.observer
    observer.results(results)
    for outcome, count in Counter(result.outcome for result in results).items():
        if outcome in _METRICS:
            observer.metric(_METRICS[outcome], count)
        elif outcome is Outcome.FAILED:
            # A failure that the queue will retry is not yet a reason to wake anybody.
            observer.metric("FailedSyncs" if last_try else "RetriedSyncs", count)
    if job.changed_at and any(result.added or result.removed for result in results):
        observer.metric("SyncDelay", max(0, runtime.clock.now() - job.changed_at))
    return results
