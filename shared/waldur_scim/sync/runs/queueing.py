"""Turns a survey into jobs for the workers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from waldur_scim.settings.names import Settings
from waldur_scim.sync.queue.dispatcher import send_jobs
from waldur_scim.sync.queue.jobs import Job, JobEntry
from waldur_scim.sync.results import Outcome, is_orphan
from waldur_scim.sync.runs.progress import SILENCE_LIMIT
from waldur_scim.sync.runs.survey import Difference, Survey
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import account_ids, fingerprints, runs
from waldur_scim.sync.state.runs import Run, RunState
from waldur_scim.sync.state.users import known_names

_LEASE_SECONDS = 30


class Work(NamedTuple):
    #: The users for the workers.
    entries: list[JobEntry]
    #: The outcomes of all the others.
    counts: dict[str, int]


def divide(survey: Survey, held: set[str]) -> Work:
    due = {user for user, at in survey.due_times.items() if at <= survey.started_at}
    entries: list[JobEntry] = []
    counts: Counter[str] = Counter()
    for user, found in survey.differences.items():
        if user in held and not (found.add or found.former_name or user in due):
            counts[Outcome.HELD] += 1
        elif found.outcome is Outcome.NOT_FOUND and user in survey.due_times and user not in due:
            counts[Outcome.NOT_FOUND] += 1
        else:
            entries.append(_entry(found, is_held=user in held))
    # Users who are due but in order still need a worker, to settle their records.
    in_order = due - survey.differences.keys() if survey.everybody else due & survey.unchanged
    entries += [JobEntry(user, []) for user in sorted(in_order)]
    counts[Outcome.UNCHANGED] = len(survey.unchanged - in_order)
    return Work(entries, {str(outcome): count for outcome, count in counts.items()})


def _entry(found: Difference, *, is_held: bool) -> JobEntry:
    may_remove = [] if is_held else list(found.remove)
    entry = JobEntry(found.user, may_remove, found.former_name, found.grant)
    if not found.grant:
        entry.account_ids, entry.username = found.account_ids, found.username
    return entry


def remember_former_names(
    runtime: Runtime, settings: Settings, entries: Sequence[JobEntry]
) -> bool:
    """Only an event tells a deleted user's name, so it must not be lost with a queue message.

    False if a worker's lease kept a name from being saved.
    """
    store, clock = runtime.store, runtime.clock
    names = {e.user: e.former_name for e in entries if e.former_name and not is_orphan(e.user)}
    if not names:
        return True
    records, owner, all_saved = store.records(names), clock.unique_id(), True
    for user, name in names.items():
        if name in known_names(records.get(user)):
            continue
        now = clock.now()
        if record := store.lease([user], owner, now, now + _LEASE_SECONDS).get(user):
            record.written.setdefault(name, [])
            store.release([record], owner, [], keep=now + settings.retention_seconds)
        else:
            all_saved = False
    return all_saved


def queue_work(
    runtime: Runtime, settings: Settings, run: Run, survey: Survey, entries: list[JobEntry]
) -> Run:
    if survey.ids_are_made_up is not None:
        account_ids.note(runtime.store, made_up=survey.ids_are_made_up)
    fingerprints.note_use(runtime.store, survey.fingerprint, runtime.clock.now())
    job = Job(
        entries, run.trigger, run.id, scanned_at=survey.started_at, fresh_until=survey.fresh_until
    )
    return queue_job(runtime, settings, run, job)


def queue_job(runtime: Runtime, settings: Settings, run: Run, job: Job) -> Run:
    jobs = job.split(settings.batch_size)
    run = replace(
        run,
        state=RunState.SYNCING,
        queued=len(job.entries),
        batches=len(jobs),
        alive_until=runtime.clock.now() + SILENCE_LIMIT,
    )
    runs.put(runtime.store, run)
    send_jobs(runtime.dispatcher, jobs)
    return run
