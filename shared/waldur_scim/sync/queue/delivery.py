"""A message as a worker receives it."""

from dataclasses import replace
from typing import NamedTuple

from waldur_scim.sync.queue import messages
from waldur_scim.sync.queue.dispatcher import Queue
from waldur_scim.sync.queue.jobs import Job
from waldur_scim.sync.queue.messages import Request


class Delivery(NamedTuple):
    queue: Queue
    body: str
    sent_at: float
    #: If it fails again, it becomes a dead letter.
    last_try: bool = False

    def content(self) -> Job | Request:
        # Anybody may write to the role queue, so a message there can do no more than name users.
        message = messages.parse(self.body) if self.queue is Queue.ROLE else parse_own(self.body)
        if isinstance(message, Request) and message.changed_at is None:
            return replace(message, changed_at=self.sent_at)
        return message


def parse_own(body: str) -> Job | Request:
    """A message on the removal or the bulk queue, which only the stack writes to."""
    return Job.decode(body) if body.startswith('{"format"') else messages.parse(body)
