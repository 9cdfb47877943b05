"""A message as a worker receives it, and the marks that it stands for."""

from dataclasses import replace
from typing import NamedTuple

from waldur_scim.errors import InputError
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.work import messages
from waldur_scim.sync.work.jobs import Job, Queue
from waldur_scim.sync.work.messages import SyncRequest
from waldur_scim.sync.work.work_list import ChangedProject

_ROLE_CHANGE, _RESOURCE_CHANGE = "role_change", "resource_change"


class Delivery(NamedTuple):
    queue: Queue
    body: str
    sent_at: float
    #: If it fails again, it becomes a dead letter.
    last_try: bool = False
    is_redelivered: bool = False

    def job(self, now: float) -> Job:
        """Raises InputError if the message is malformed."""
        if self.queue is not Queue.ROLE and self.body.startswith('{"format"'):
            job = Job.decode(self.body, now)
        elif self.body.startswith('{"format": 1, "users"'):
            # Anybody may write to the role queue, so a job there can do no more than wake a worker.
            # The inbox checks whether the job really comes from the run that the job names.
            job = Job.decode(self.body, now)
            if job.marks or len(job.users) > messages.MAX_USERS:
                raise InputError("the message is not one of the stack's own")
        else:
            request = messages.parse(self.body)
            request = replace(request, changed_at=request.changed_at or self.sent_at)
            job = replace(Job.marking(marks_for(request, now)), wants_full_run=request.everybody)
        job = replace(job, queue=self.queue, is_redelivered=self.is_redelivered)
        has_more_tries = job.is_retry or job.is_leavers_first_try
        return replace(job, last_try=self.last_try and not has_more_tries)


def marks_for(request: SyncRequest, now: float) -> dict[str, WorkEntry]:
    """An event that can only grant allows no removal, so the brake judges any that is found."""
    may_lose, changed_at = not request.only_grants, request.changed_at
    details = {"removal_since": now if may_lose else None, "changed_at": changed_at}
    if request.project:
        key = ChangedProject(request.project, request.offering).key
        return {key: WorkEntry.new(Lane.PROJECT, now, _RESOURCE_CHANGE, **details)}
    lane = Lane.NAMED_REMOVAL if may_lose else Lane.NAMED_GRANT
    allowed = None if may_lose else ()
    mark = WorkEntry.new(
        lane, now, _ROLE_CHANGE, may_remove=allowed, username=request.username, **details
    )
    return dict.fromkeys(request.users, mark)
