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
from waldur_scim.aws.invocation import begin_invocation, lambda_runtime
from waldur_scim.aws.logs import logger
from waldur_scim.aws.names import MAX_RECEIVES, Names
from waldur_scim.errors import InputError, NotConfigured, OutOfTime, SyncError
from waldur_scim.sync import operations
from waldur_scim.sync.queue import messages
from waldur_scim.sync.queue.jobs import Job
from waldur_scim.sync.results import Result

# Raising when every message failed would hide them all for the whole visibility timeout.
processor = BatchProcessor(EventType.SQS, raise_on_entire_batch_failure=False)


def handler(event: dict[str, Any], context: LambdaContext) -> PartialItemFailureResponse:
    begin_invocation(context)
    return process_partial_response(event, _handle, processor, context)


def _handle(record: SQSRecord) -> None:
    names = Names.from_environment()
    is_bulk = record.event_source_arn.split(":")[-1] == names.bulk_queue.split("/")[-1]
    receives = int(record.attributes.approximate_receive_count)
    try:
        errors = [r.error for r in _sync(record, is_bulk, receives >= MAX_RECEIVES) if r.error]
        if errors:
            raise errors[0]
    except NotConfigured as cause:
        operations.log_skip(cause)
    except Exception as error:
        delay: float = names.retry_seconds * 2 ** min(receives - 1, MAX_RECEIVES)
        if isinstance(error, InputError):
            logger.error("Malformed message: %s", error, extra={"message_id": record.message_id})
            # Its tries are used up quickly, which moves it to the dead-letter queue.
            delay = 0
        elif isinstance(error, SyncError):
            logger.warning("Message failed: %s", error, extra={"message_id": record.message_id})
            delay = max(delay, error.retry_after if isinstance(error, OutOfTime) else 0)
        else:
            logger.exception("Message failed", extra={"message_id": record.message_id})
        queue = names.bulk_queue if is_bulk else names.role_queue
        queues.retry_after(queue, record.receipt_handle, delay)
        raise


def _sync(record: SQSRecord, is_bulk: bool, last_try: bool) -> list[Result]:
    # Only the stack writes to the bulk queue, so only there may a message carry more than names.
    if is_bulk:
        return operations.handle_job(lambda_runtime(), Job.decode(record.body), last_try=last_try)
    request = messages.parse(record.body)
    if request.changed_at is None:
        request = request._replace(changed_at=int(record.attributes.sent_timestamp) / 1000)
    return operations.handle_request(lambda_runtime(), request, last_try=last_try)
