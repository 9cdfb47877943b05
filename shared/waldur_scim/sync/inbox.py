"""Works through the messages of one invocation, and says which of them failed."""

from collections.abc import Sequence
from dataclasses import replace

from waldur_scim.errors import InputError, NotConfigured
from waldur_scim.sync.gathering import sync_or_gather
from waldur_scim.sync.results import Result
from waldur_scim.sync.runs.full_run import want_full_run
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.sources.group_changes import mark_members
from waldur_scim.sync.state import runs
from waldur_scim.sync.state.work_entry import Lane, WorkEntry, merged
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Job, Queue
from waldur_scim.sync.work.work_list import ChangedProject
from waldur_scim.sync.worker.job_runner import do_job, log_skip

# Work begun with less time than this would fail, and use up one of its message's tries.
_SECONDS_TO_BEGIN = 25
# A batch reads all of its users before it writes, so a larger one could time out with nothing done.
_MOST_USERS_TOGETHER = 20


def work_on(runtime: Runtime, job: Job) -> list[Result]:
    """The result of each user who needed a sync, and of each project that failed."""
    projects = {key: project for key in job.users if (project := ChangedProject.from_key(key))}
    if not projects:
        return do_job(runtime, job)
    settings = runtime.settings(writing=True)
    work_list.mark(runtime.store, job.marks)
    return [r for project in projects.values() if (r := mark_members(runtime, settings, project))]


def handle_deliveries(runtime: Runtime, deliveries: Sequence[Delivery]) -> list[Exception | None]:
    """Returns each message's error, or None for a message that can be deleted."""
    errors: dict[int, Exception | None] = {}
    jobs: dict[int, Job] = {}
    for position, delivery in enumerate(deliveries):
        try:
            if (job := delivery.job(runtime.clock.now())).users or job.wants_full_run:
                jobs[position] = job
        except InputError as error:
            errors[position] = error
    for number, group in enumerate(_in_groups(jobs)):
        has_time = not number or runtime.seconds_left >= _SECONDS_TO_BEGIN
        errors |= _errors_of(runtime, group, has_time)
    return [errors.get(position) for position in range(len(deliveries))]


def _in_groups(jobs: dict[int, Job]) -> list[dict[int, Job]]:
    """Groups the jobs, the most urgent first.

    Jobs that name users are joined, to share their reads.
    """
    groups: list[dict[int, Job]] = []
    room, last_kind = 0, None
    for position, job in sorted(jobs.items(), key=lambda item: _kind(item[1])):
        can_share = job.marks and job.lane <= Lane.NAMED_GRANT
        kind = _kind(job) if can_share else None
        if kind is None or kind != last_kind or len(job.users) > room:
            groups.append({})
            room = _MOST_USERS_TOGETHER
        groups[-1][position] = job
        room, last_kind = room - len(job.users), kind
    return groups


def _kind(job: Job) -> tuple[Lane, bool, bool, bool]:
    # A new leaver has marks, and goes before the job of an earlier burst, which has none.
    return job.lane, not job.marks, job.is_redelivered, job.last_try


def _as_one(jobs: Sequence[Job]) -> Job:
    marks: dict[str, WorkEntry] = {}
    for user, mark in (item for job in jobs for item in job.marks.items()):
        marks[user] = merged(marks.get(user), mark) or mark
    return replace(jobs[0], users=list(marks), marks=marks) if marks else jobs[0]


def _errors_of(
    runtime: Runtime, group: dict[int, Job], has_time: bool
) -> dict[int, Exception | None]:
    job = _as_one(list(group.values()))
    try:
        if job.queue is Queue.ROLE and not _has_its_runs_token(runtime, job):
            # Anybody may write to the role queue, and a forged job must not complete a run.
            job = replace(job, run=None)
        if job.wants_full_run:
            want_full_run(runtime, "offerings were merged", "webhook")
            return {}
        if not has_time or _is_long_list(runtime, group):
            _hand_back(runtime, job)
            return {}
        is_first_try = job.is_leavers_first_try
        results = sync_or_gather(runtime, job, work_on) if is_first_try else work_on(runtime, job)
        failed = {result.user: result.error for result in results if result.error}
        if failed and is_first_try:
            runtime.dispatcher.send(Queue.ROLE, [Job(list(failed), Lane.RETRY_REMOVAL)])
            return {}
    except NotConfigured as cause:
        log_skip(cause)
        return {}
    except Exception as error:
        return dict.fromkeys(group, error)
    return {
        position: next((failed[user] for user in own.users if user in failed), None)
        for position, own in group.items()
        if not own.is_retry
    }


def _has_its_runs_token(runtime: Runtime, job: Job) -> bool:
    run = runs.read(runtime.store, job.run) if job.run and job.run_token else None
    return run is not None and run.token == job.run_token


def _is_long_list(runtime: Runtime, group: dict[int, Job]) -> bool:
    lists = (job.users for job in group.values() if job.marks and len(job.users) > 1)
    return any(len(users) > runtime.settings(writing=True).batch_size for users in lists)


def _hand_back(runtime: Runtime, job: Job) -> None:
    if not job.marks:
        runtime.dispatcher.send(Queue.of(job.lane), [job])
        return
    size, marks = runtime.settings(writing=True).batch_size, job.marks
    if len(marks) > max(size, _MOST_USERS_TOGETHER) and job.lane is Lane.NAMED_REMOVAL:
        # A long list of users must not keep a single leaver waiting.
        marks = {user: replace(mark, lane=Lane.GROUP_REMOVAL) for user, mark in marks.items()}
    work_list.submit(runtime.store, runtime.dispatcher, marks, size)
