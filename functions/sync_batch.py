"""SQS: syncs the users of each message, and reports only the failed messages for retry."""

from typing import Any

from aws_lambda_powertools.utilities.batch import (
    BatchProcessor,
    EventType,
    process_partial_response,
)
from aws_lambda_powertools.utilities.batch.types import PartialItemFailureResponse
from aws_lambda_powertools.utilities.data_classes.sqs_event import SQSRecord
from aws_lambda_powertools.utilities.typing import LambdaContext

from waldur_scim.aws import queues
from waldur_scim.aws.invocation import begin_invocation
from waldur_scim.aws.logs import logger
from waldur_scim.aws.names import MAX_RECEIVES, Names
from waldur_scim.errors import InputError, OutOfTime, SyncError
from waldur_scim.sync import operations
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Queue

# Raising when every message failed would hide them all for the whole visibility timeout.
processor = BatchProcessor(EventType.SQS, raise_on_entire_batch_failure=False)


def handler(event: dict[str, Any], context: LambdaContext) -> PartialItemFailureResponse:
    runtime, names = begin_invocation(context), Names.from_environment()
    records = [SQSRecord(record) for record in event["Records"]]
    outcomes = operations.handle_deliveries(runtime, [_delivery(names, r) for r in records])
    errors = dict(zip((record.message_id for record in records), outcomes, strict=True))

    def acknowledge(record: SQSRecord) -> None:
        if error := errors[record.message_id]:
            _schedule_retry(names, record, error)
            raise error

    return process_partial_response(event, acknowledge, processor, context)


def _queue_of(names: Names, record: SQSRecord) -> Queue:
    name = record.event_source_arn.rpartition(":")[2]
    return next((q for q in Queue if names.queue_url(q.value).endswith(f"/{name}")), Queue.ROLE)


def _delivery(names: Names, record: SQSRecord) -> Delivery:
    sent_at = int(record.attributes.sent_timestamp) / 1000
    receives = int(record.attributes.approximate_receive_count)
    queue = _queue_of(names, record)
    return Delivery(queue, record.body, sent_at, receives >= MAX_RECEIVES, receives > 1)


def _schedule_retry(names: Names, record: SQSRecord, error: Exception) -> None:
    receives = int(record.attributes.approximate_receive_count)
    delay: float = names.retry_seconds * 2 ** min(receives - 1, MAX_RECEIVES)
    fields = {"message_id": record.message_id}
    if isinstance(error, InputError):
        logger.error("Malformed message: %s", error, extra=fields)
        # Its tries are used up quickly, which moves it to the dead-letter queue.
        delay = 0
    elif isinstance(error, SyncError):
        logger.warning("Message failed: %s", error, extra=fields)
        delay = max(delay, error.retry_after if isinstance(error, OutOfTime) else 0)
    else:
        logger.error("Message failed", exc_info=error, extra=fields)
    queue = names.queue_url(_queue_of(names, record).value)
    queues.retry_after(queue, record.receipt_handle, delay)
