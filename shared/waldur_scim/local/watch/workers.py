"""The workers of `watch` take their entries straight from the work list."""

import threading
from collections.abc import Sequence
from queue import SimpleQueue

from waldur_scim.sync import operations
from waldur_scim.sync.results import Result
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state.older_releases import QUEUED_MESSAGES
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Job, Lane, Queue

#: The lanes that each worker serves. Nothing slow or failing shares a worker with a named user.
WORKERS = (
    # A burst of leavers can span three polls. If all three batches fail, one worker is still free.
    *[(Lane.NAMED_REMOVAL,)] * 4,
    (Lane.NAMED_GRANT, Lane.NO_ACCOUNT),
    (Lane.PROJECT, Lane.GROUP_REMOVAL),
    (Lane.GROUP_REMOVAL, Lane.GROUP_GRANT, Lane.RUN_GRANT),
    (Lane.GROUP_GRANT, Lane.RUN_GRANT),
    (Lane.RETRY_REMOVAL, Lane.RETRY_GRANT),
)
# More entries than the workers of this process, and of one command beside it, can have leased.
_ENTRIES_LOOKED_AT = 200


class Workers:
    """What the workers share. It is also the dispatcher, as a job only has to wake them."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._being_synced: set[str] = set()
        #: How often the workers have been woken.
        self.wake_count = 0
        #: Full runs to scan for, each with its hop.
        self.scans = SimpleQueue[tuple[str, int]]()

    def work(self, runtime: Runtime, lanes: Sequence[Lane]) -> list[Result] | None:
        """Does one batch from the most urgent of these lanes. None if nothing is due."""
        job = next(filter(None, (self._take(runtime, lane) for lane in lanes)), None)
        if job is None:
            return None
        try:
            return operations.work_on(runtime, job)
        finally:
            with self._changed:
                self._being_synced.difference_update(job.users)

    def _take(self, runtime: Runtime, lane: Lane) -> Job | None:
        store, now = runtime.store, runtime.clock.now()
        due = [
            u
            for u in work_list.due(store, lane, now, _ENTRIES_LOOKED_AT)
            if u not in self._being_synced
        ]
        if not due:
            return None
        size = 1 if lane is Lane.PROJECT else runtime.settings(writing=True).batch_size
        leased = store.leased(due, now)
        with self._changed:
            users = [u for u in due if u not in leased and u not in self._being_synced][:size]
            self._being_synced.update(users)
        return Job(users, lane, is_retry=True) if users else None

    def wait(self, wake_count: int, seconds: float) -> None:
        """Waits until the workers are woken again, or for this many seconds."""
        with self._changed:
            self._changed.wait_for(lambda: self.wake_count != wake_count, seconds)

    def send(self, queue: Queue, jobs: Sequence[Job]) -> None:
        with self._changed:
            self.wake_count += 1
            self._changed.notify_all()

    def has_backlog(self, queue: Queue) -> bool:
        return False

    def scan_for(self, run_id: str, hop: int) -> None:
        self.scans.put((run_id, hop))

    def recover_dead_letters(self) -> None:
        """Nothing to do: without SQS there are no dead letters."""


def take_over_queued_messages(runtime: Runtime) -> None:
    """Puts on the work list what the `watch` of an earlier release left undone."""
    store = runtime.store
    for left in store.documents(QUEUED_MESSAGES):
        delivery = Delivery(Queue(left["queue"]), left["body"], left["sent_at"])
        work_list.mark(store, delivery.job(runtime.clock.now()).marks)
        store.delete_documents(QUEUED_MESSAGES, [left["key"]])
