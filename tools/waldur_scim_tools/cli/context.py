"""What every command shares: its options, where it acts, and how it ends."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import Annotated, Any

import typer
from botocore import exceptions as aws
from pynamodb.exceptions import PynamoDBException

from waldur_scim.aws.clients import client
from waldur_scim.aws.runtime import stack_runtime
from waldur_scim.errors import NotConfigured, NotFound, SettingError, SyncError
from waldur_scim.sync import queries
from waldur_scim.sync.local import local_runtime
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Services
from waldur_scim.text import as_uuid
from waldur_scim_tools.cli import terminal
from waldur_scim_tools.cli.aws_environment import check_aws_environment, describe_aws_error
from waldur_scim_tools.cli.terminal import Json
from waldur_scim_tools.stack import Stack


def _stack_option(text: str) -> Any:
    return typer.Option("--stack", metavar="NAME", envvar="WALDUR_SCIM_STACK", help=text)


AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
MaybeStack = Annotated[str | None, _stack_option("Use this deployed stack and its settings.")]
StackName = Annotated[str, _stack_option("The deployed stack.")]
_SETUP_HINTS = {
    aws.NoCredentialsError: "set AWS_PROFILE, or log in to AWS",
    aws.NoRegionError: "set AWS_DEFAULT_REGION",
    aws.ProfileNotFound: "check AWS_PROFILE",
    NotConfigured: "`waldur-scim doctor` says how to set it",
}


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    HELD = 3


class Context:
    def __init__(self, stack_name: str | None, as_json: bool) -> None:
        self.stack_name = stack_name
        self.watcher = terminal.Watcher()
        self.resources = ExitStack()
        self._as_json = as_json

    @functools.cached_property
    def stack(self) -> Stack:
        check_aws_environment()
        return Stack(str(self.stack_name))

    @functools.cached_property
    def runtime(self) -> Runtime:
        if not self.stack_name:
            return self.resources.enter_context(
                local_runtime(os.environ, self.watcher, remember=True)
            )
        # Alone, because taking a share of the stack's caps would be a write.
        return stack_runtime(self.stack.names, self.watcher, alone=True)

    @contextmanager
    def reading(self) -> Iterator[Services]:
        """Works with the master switch off."""
        with queries.reading(self.runtime) as services:
            yield services

    @property
    def person(self) -> str:
        return str(client("sts").get_caller_identity()["Arn"])

    def finish(self, data: Json, show: Callable[[Json], None], code: Exit = Exit.DONE) -> None:
        self.watcher.stop()
        if self._as_json:
            terminal.print_json(data)
        else:
            show(data)
        raise typer.Exit(code)

    def say(self, detail: str, **data: object) -> None:
        self.finish({"detail": detail, **data}, lambda _: terminal.prose("", detail))


@contextmanager
def command(stack_name: str | None, as_json: bool) -> Iterator[Context]:
    """Turns every expected error into one line and an exit code."""
    terminal.start_logging()
    context = Context(stack_name, as_json)
    try:
        yield context
    except (SyncError, aws.BotoCoreError, aws.ClientError, PynamoDBException) as error:
        context.watcher.stop()
        message = str(error) if isinstance(error, SyncError) else describe_aws_error(error)
        if hint := _SETUP_HINTS.get(type(error)):
            message = f"{message.rstrip('.')}; {hint}"
        terminal.complain(message)
        if as_json:
            terminal.print_json({"error": message})
        misconfigured = hint or isinstance(error, SettingError)
        raise typer.Exit(Exit.USAGE if misconfigured else Exit.FAILED) from None
    finally:
        context.watcher.stop()
        context.resources.close()


def find_user(services: Services, name_or_uuid: str) -> str | None:
    """The UUID of a user whom Waldur or our records know. A username may look like a UUID."""
    uuid = as_uuid(name_or_uuid)
    if uuid and (services.waldur.user(uuid) or queries.record_of(services.runtime, uuid)):
        return uuid
    return services.waldur.uuid_of(name_or_uuid.strip())


def require_user(services: Services, name_or_uuid: str) -> str:
    uuid = find_user(services, name_or_uuid)
    if uuid is None:
        raise NotFound(f"Waldur has no user '{name_or_uuid}'; usernames are case-sensitive")
    return uuid
