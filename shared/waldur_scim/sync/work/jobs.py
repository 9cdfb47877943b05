"""A job wakes a worker for some entries of the work list. The entries say what is to be done.

A dispatcher delivers the jobs: by SQS on a stack, by a signal under `watch`, or by a plain call.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol, Self

from waldur_scim.errors import InputError
from waldur_scim.sync.state.older_releases import marks_of_job
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.stored import FORMAT

__all__ = ["APPROVAL", "Dispatcher", "Job", "Lane", "Queue"]

#: The trigger of approved removals.
APPROVAL = "approval"


class Queue(Enum):
    #: Messages from outside, named users who may gain access, groups who may lose it, and
    #: removals that have failed.
    ROLE = "role"
    #: A named leaver's first try, and finding a changed project's members. All other work could
    #: fill its workers for minutes.
    REMOVAL = "removal"
    #: Grants to many users.
    BULK = "bulk"

    @classmethod
    def of(cls, lane: Lane) -> "Queue":
        if lane in (Lane.NAMED_REMOVAL, Lane.PROJECT):
            return cls.REMOVAL
        return cls.ROLE if lane <= Lane.RETRY_REMOVAL else cls.BULK


@dataclass(frozen=True)
class Job:
    users: Sequence[str]
    lane: Lane
    #: The run that sent it, and that waits for every user's outcome.
    run: str | None = None
    #: It was sent because its entries are due. If they fail, the list brings them back, not SQS.
    is_retry: bool = False
    #: Proves that the run sent this job. It is checked only on the role queue.
    run_token: str = ""
    #: This field and the following ones are not sent in a message. These marks are put on the work
    #: list before the work begins.
    marks: Mapping[str, WorkEntry] = field(default_factory=dict)
    #: It asks for a full run, and has no users.
    wants_full_run: bool = False
    #: SQS will not deliver it again, so a failure is reported as final.
    last_try: bool = True
    #: SQS has delivered it before, so its users have had their turn as urgent work.
    is_redelivered: bool = False
    #: The queue that delivered it, if any.
    queue: Queue | None = None

    @property
    def is_leavers_first_try(self) -> bool:
        is_leaver = self.lane is Lane.NAMED_REMOVAL and not self.run
        return self.queue is Queue.REMOVAL and is_leaver and not self.is_retry

    @classmethod
    def marking(cls, marks: Mapping[str, WorkEntry], run: str | None = None) -> Self:
        lane = min((mark.lane for mark in marks.values()), default=Lane.NAMED_GRANT)
        return cls(list(marks), lane, run, marks=marks)

    def encode(self) -> str:
        fields = {"users": list(self.users), "lane": self.lane, "run": self.run}
        fields |= {"is_retry": self.is_retry, "run_token": self.run_token}
        return json.dumps({"format": FORMAT, **fields})

    @classmethod
    def decode(cls, text: str, now: float) -> Self:
        try:
            data = json.loads(text)
            if data["format"] != FORMAT:
                raise InputError("the message was written by a later release")
            if "items" in data:
                return cls.marking(marks_of_job(data, now), data["run"])
            users = [user.strip() for user in data["users"]]
            run = str(data["run"]) if data["run"] else None
            return cls(users, Lane(data["lane"]), run, data["is_retry"], data.get("run_token", ""))
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("the message is not one of the stack's own") from None


class Dispatcher(Protocol):
    def send(self, queue: Queue, jobs: Sequence[Job]) -> None:
        """The jobs are of one lane and one run."""

    def has_backlog(self, queue: Queue) -> bool:
        """Whether jobs wait there. More jobs for the same entries would then only pile up."""

    def scan_for(self, run_id: str, hop: int) -> None:
        """Has an invocation start or continue a full run. `hop` counts the chain so far."""

    def recover_dead_letters(self) -> None:
        """Queues the dead letters again, except the malformed ones."""
