"""Direct invoke: syncs the user in `{"user_uuid": "..."}` and returns what changed."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from waldur_scim import tasks
from waldur_scim.aws.invocation import begin_invocation
from waldur_scim.errors import InputError
from waldur_scim.waldur.events import uuid_field


def handler(event: object, context: LambdaContext) -> dict[str, Any]:
    begin_invocation(context)
    if not isinstance(event, dict):
        raise InputError('the event must be {"user_uuid": "..."}')
    return tasks.sync_user_entitlements(uuid_field(event, "user_uuid"))
