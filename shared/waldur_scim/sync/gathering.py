"""Makes one job of a burst of leavers, so that the burst does not take every worker.

Waldur posts one webhook for each leaver, and SQS can hand each to a worker of its own. A sync that
fails keeps its worker for ten seconds or more, and nobody knows beforehand which will fail. So, as
in Nagle's algorithm, the first leaver is synced at once. Those who follow closely are gathered
until a sync ends or the burst pauses, but only for a few seconds, and only enough for one job.
"""

from collections.abc import Callable, Mapping

from waldur_scim.sync.results import Result
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import burst
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.jobs import Job, Queue

_SECONDS_BETWEEN_CHECKS = 0.1


def sync_or_gather(
    runtime: Runtime, job: Job, sync: Callable[[Runtime, Job], list[Result]]
) -> list[Result]:
    """Syncs the job's leavers now, or leaves them to a later job and returns no results."""
    if job.marks and job.is_redelivered:
        # This may be the message of a sender that failed before it had sent its job.
        burst.put_back_unsent(runtime.store)
    # A job without marks comes from a poll or from an earlier burst, so it is synced at once.
    if job.marks and not burst.try_to_go_first(runtime.store, runtime.clock.now()):
        _gather(runtime, job.marks)
        return []
    try:
        return sync(runtime, job)
    finally:
        runtime.clean_up(lambda: burst.note_sync_ended(runtime.store))


def _gather(runtime: Runtime, marks: Mapping[str, WorkEntry]) -> None:
    """The first invocation to join a burst waits and sends the job. Later ones return at once."""
    store, clock = runtime.store, runtime.clock
    size, owner = runtime.settings(writing=True).batch_size, clock.unique_id()
    # Mark first, so that a poll wakes a worker for these users if the job is lost.
    work_list.mark(store, marks)
    leavers = {user: mark.changed_at or 0 for user, mark in marks.items()}
    if not burst.join(store, owner, leavers, clock.now()):
        return
    while (waiting := burst.take_waiting(store, owner, clock.now())) is None:
        clock.sleep(_SECONDS_BETWEEN_CHECKS)
    # If the leavers fill several jobs, those with the newest changes go in the first job.
    users = sorted(waiting, key=waiting.__getitem__, reverse=True)
    batches = work_list.batches(users, Lane.NAMED_REMOVAL, size)
    runtime.dispatcher.send(Queue.REMOVAL, [Job(some, Lane.NAMED_REMOVAL) for some in batches])
    burst.note_sent(store, owner)
