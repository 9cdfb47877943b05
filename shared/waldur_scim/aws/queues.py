"""Sending to SQS, delaying a retry, and taking messages out of a dead-letter queue."""

import itertools
import random
from collections.abc import Callable, Iterable

from waldur_scim.aws.clients import client
from waldur_scim.errors import InputError, SyncError

_PER_REQUEST = 10
_SEND_ATTEMPTS = 3
_LONGEST_DELAY = 15 * 60
_HIDDEN_WHILE_DRAINING = 120


def send(queue_url: str, bodies: Iterable[str]) -> None:
    bodies = iter(bodies)
    while batch := dict(enumerate(itertools.islice(bodies, _PER_REQUEST))):
        for _ in range(_SEND_ATTEMPTS):
            entries = [{"Id": str(number), "MessageBody": body} for number, body in batch.items()]
            # SQS answers 200 even when it refused some of the entries.
            reply = client("sqs").send_message_batch(QueueUrl=queue_url, Entries=entries)
            failed = reply.get("Failed", [])
            batch = {int(entry["Id"]): batch[int(entry["Id"])] for entry in failed}
            if not batch:
                break
        else:
            raise SyncError(f"SQS refused {len(batch)} messages: {failed[0].get('Code')}")


def retry_after(queue_url: str, receipt: str, seconds: float) -> None:
    """Brings a failed message back sooner than the queue's visibility timeout would."""
    delay = min(_LONGEST_DELAY, seconds * random.uniform(1, 1.25))
    client("sqs").change_message_visibility(
        QueueUrl=queue_url, ReceiptHandle=receipt, VisibilityTimeout=round(delay)
    )


def drain(
    queue_url: str, take: Callable[[str], None], may_continue: Callable[[], bool]
) -> tuple[int, int]:
    """Deletes each message that `take` accepts. Returns how many were taken and refused."""
    sqs, taken = client("sqs"), 0
    refused: dict[str, str] = {}
    # Without a bound, messages that fail again at once could keep this going.
    remaining = depth(queue_url)
    try:
        while remaining > 0 and may_continue():
            # A short poll asks only some of SQS's servers, and can miss messages.
            messages = sqs.receive_message(
                QueueUrl=queue_url,
                MaxNumberOfMessages=_PER_REQUEST,
                WaitTimeSeconds=1,
                VisibilityTimeout=_HIDDEN_WHILE_DRAINING,
            ).get("Messages", [])
            remaining = remaining - len(messages) if messages else 0
            for message in messages:
                try:
                    take(message["Body"])
                except InputError:
                    refused[message["MessageId"]] = message["ReceiptHandle"]
                else:
                    sqs.delete_message(QueueUrl=queue_url, ReceiptHandle=message["ReceiptHandle"])
                    taken += 1
    finally:
        for receipt in refused.values():
            retry_after(queue_url, receipt, 0)
    return taken, len(refused)


def depth(queue_url: str) -> int:
    """Roughly how many messages the queue holds, those in flight included."""
    names = ["ApproximateNumberOfMessages", "ApproximateNumberOfMessagesNotVisible"]
    reply = client("sqs").get_queue_attributes(QueueUrl=queue_url, AttributeNames=names)
    return sum(int(reply["Attributes"][name]) for name in names)
