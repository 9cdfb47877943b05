"""`waldur-scim block` and `waldur-scim unblock`."""

from typing import Annotated

import typer
from botocore.exceptions import BotoCoreError, ClientError

from waldur_scim.errors import InputError, NotFound, SyncError
from waldur_scim.sync import operations, queries
from waldur_scim.sync.queries import Block
from waldur_scim.sync.results import ORPHAN_PREFIX, Outcome, Result, is_orphan
from waldur_scim.sync.services import Services
from waldur_scim_cli import one_user
from waldur_scim_cli.context import AsJson, Context, Exit, MaybeStack, command
from waldur_scim_cli.output import report
from waldur_scim_cli.output.terminal import Json, line, prose
from waldur_scim_cli.standing import Standing, examine
from waldur_scim_cli.users import USER_HELP, SeveralUsers, User, every_match, find_only_user
from waldur_scim_cli.verdict import judge

Name = Annotated[str, typer.Argument(metavar="USER", help=USER_HELP)]
# A block cannot wait for a Waldur that hangs.
_WALDUR_PATIENCE = 3
_FAILURES = (SyncError, BotoCoreError, ClientError)


def block(
    name: Name,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the audit trail.")],
    stack: MaybeStack = None,
    as_json: AsJson = False,
) -> None:
    """Take a user's access away at once, until `unblock`."""
    with command(stack, as_json) as context:
        runtime = context.require_state()
        context.if_interrupted("Nobody was blocked.")
        one_user.require_blocks(context)
        with context.reading() as services:
            user = _whom_to_block(_impatient(services), name)
        person = context.person
        context.if_interrupted("The block may be stored and its values remain. Run this again.")
        try:
            stored = operations.block(runtime, user.key, user.name, reason, person)
        except InputError as error:
            raise typer.BadParameter(str(error)) from None
        try:
            result = one_user.enforce_block(context, user.key)
        except _FAILURES as error:
            result = Result(user.key, user.name, Outcome.FAILED, error=SyncError(str(error)))
        with context.reading() as services:
            standing = examine(_impatient(services), user)
        doubt = _doubt(standing, result)
        data = {
            **report.block_entry(stored),
            "matched_by": user.matched_by,
            "removed": result.removed,
            "remaining": standing.unwanted,
            "verified": not doubt,
            "error": doubt,
            "warnings": _warnings(standing),
            "remedy": judge(context, standing).remedy if standing.unwanted else (),
            "state_file": runtime.state_file and str(runtime.state_file),
        }
        context.finish(data, _show_block, Exit.FAILED if doubt else Exit.DONE)


def _impatient(services: Services) -> Services:
    services.waldur.http.limits.patience = _WALDUR_PATIENCE
    return services


def _whom_to_block(services: Services, text: str) -> User:
    try:
        return find_only_user(services, text)
    except NotFound as error:
        raise NotFound(
            f"{error}. Nobody was blocked; to block a name all the same, give {ORPHAN_PREFIX}NAME"
        ) from None


def _doubt(standing: Standing, result: Result) -> str | None:
    """Why the values cannot be called gone."""
    if result.error:
        return str(result.error)
    if standing.scim_error:
        # A stack may reach the service where this machine does not, and it verifies a removal.
        return None if result.removed else str(standing.scim_error)
    if standing.unwanted:
        return "the SCIM service still holds the values below"
    if not standing.found:
        return f"the SCIM service has no user named {standing.name}, so nothing could be checked"
    return None


def _warnings(standing: Standing) -> list[str]:
    warnings = []
    if error := standing.waldur_error:
        how = "by name, until a run learns whose it is" if is_orphan(standing.user.key) else ""
        warnings.append(
            f"Waldur could not be asked ({error}), so the user is blocked "
            f"{how or 'by the UUID in our records'}."
        )
    elif is_orphan(standing.user.key):
        warnings.append("Waldur has no such user, so the block is on the name.")
    if standing.strays_unseen or standing.scim_error:
        warnings.append("Other SCIM users could not all be searched for this user's logins.")
    return warnings


def _show_block(data: Json) -> None:
    report.show_heading(data)
    report.show_diff({}, data["removed"])
    line()
    for warning in data["warnings"]:
        prose(("Warning: ", "yellow"), warning)
    if data["verified"]:
        prose("", ("Blocked. The SCIM service holds none of our values for this user.", "bold"))
    else:
        prose(("The block is stored, but access may remain.", "bold red"))
        prose(("  ! ", "red"), data["error"])
    for name, values in data["remaining"].items():
        line("Still held by the SCIM user ", (name, "bold"))
        for value in values:
            line((f"  {value}", "red"))
    report.show_remedy(data["remedy"])
    prose("", "Open connections and certificates already issued are not ended by a block.")
    if data["state_file"]:
        line("It binds only the syncs that use this state file:")
        line(f"  {data['state_file']}")


def unblock(name: Name, stack: MaybeStack = None, as_json: AsJson = False) -> None:
    """Lift a block, and give the user what Waldur implies."""
    with command(stack, as_json) as context:
        runtime = context.require_state()
        context.if_interrupted("No block was lifted.")
        with context.reading() as services:
            user, blocks = _whom_to_unblock(_impatient(services), name)
        person = context.person
        context.if_interrupted("The block may be lifted, and the user not synced; see `explain`.")
        for lifted in blocks:
            operations.unblock(runtime, lifted, person)
        entries, error = _sync_after(context, user)
        data = {
            "unblocked": list(map(report.block_entry, blocks)),
            "users": entries,
            "error": error,
        }
        context.finish(data, _show_unblock, Exit.FAILED if error else Exit.DONE)


def _whom_to_unblock(services: Services, text: str) -> tuple[User, list[Block]]:
    """The one blocked user whom the text can mean. They may be blocked by name as well."""
    stored, blocked = queries.blocks(services.runtime).all, {}
    for user in every_match(services, text):
        names = {user.name, *queries.known_names(queries.record_of(services.runtime, user.key))}
        own = [each for each in stored if queries.Blocks([each]).of(user.key, names)]
        if own:
            blocked[user] = own
    if len(blocked) > 1:
        raise SeveralUsers(text, blocked)
    if not blocked:
        raise NotFound(f"'{text}' is not blocked; `waldur-scim status` lists those who are")
    return blocked.popitem()


def _sync_after(context: Context, user: User) -> tuple[list[Json], str | None]:
    if is_orphan(user.key):
        return [], str(user.waldur_error) if user.waldur_error else None
    try:
        [result] = one_user.sync_users(context, [user])
    except _FAILURES as error:
        return [], str(error)
    return [report.result_entry(result)], str(result.error) if result.error else None


def _show_unblock(data: Json) -> None:
    report.show_users({**entry, "error": None} for entry in data["users"] if entry["add"])
    line(f"Unblocked {data['unblocked'][0]['username']}.")
    if data["error"]:
        prose(("  ! ", "red"), f"the sync failed, and a later run will retry: {data['error']}")
    elif not any(entry["add"] for entry in data["users"]):
        line("Nothing was granted; `waldur-scim explain` says why.")
