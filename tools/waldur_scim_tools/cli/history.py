"""`waldur-scim history`: the audit trail."""

from typing import Annotated

import typer

from waldur_scim.clock import iso_time
from waldur_scim.sync import queries
from waldur_scim.text import as_uuid
from waldur_scim_tools.cli import report
from waldur_scim_tools.cli.context import AsJson, StackName, command
from waldur_scim_tools.cli.terminal import Json, line, prose


def history(
    user: Annotated[
        str, typer.Argument(metavar="USER", help="A username, past or present, or UUID.")
    ],
    stack: StackName,
    as_json: AsJson = False,
) -> None:
    """Show what a user gained and lost, when and why."""
    with command(stack, as_json) as context:
        users = queries.users_once_named(context.runtime, user.strip()) if user.strip() else set()
        if uuid := as_uuid(user):
            users.add(uuid)
        changes = queries.history(context.runtime, users)
        entries = [
            {
                "at": iso_time(change.at),
                "user_uuid": as_uuid(change.user),
                "username": change.username,
                "trigger": change.trigger,
                "run": change.run,
                "added": change.added,
                "removed": change.removed,
                "confirmed": change.confirmed,
            }
            for change in changes
        ]
        context.finish({"changes": entries}, lambda data: _show_history(data, user))


def _show_history(data: Json, user: str) -> None:
    if not data["changes"]:
        prose("", f"No change is on record for {user}.")
    for change in data["changes"]:
        run = f", run {change['run']}" if change["run"] else ""
        prose(
            (f"{change['at']}  ", "bold"),
            change["username"],
            (f"  {change['trigger']}{run}", "dim"),
        )
        if not change["confirmed"]:
            line(("  This write was attempted; whether it landed is not known.", "yellow"))
        report.show_diff(change["added"], change["removed"])
