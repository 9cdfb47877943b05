"""`waldur-scim sync`."""

from typing import Annotated

import typer

from waldur_scim.errors import InputError, NotConfigured
from waldur_scim.sync import operations, queries
from waldur_scim.sync.local import finish_run
from waldur_scim.sync.results import Outcome
from waldur_scim_tools.cli import report, selection
from waldur_scim_tools.cli.context import AsJson, Context, Exit, MaybeStack, command, require_user
from waldur_scim_tools.cli.status import follow
from waldur_scim_tools.cli.terminal import Json, count, line, prose

_TRIGGER = "command line"


def sync(
    everybody: selection.Everybody = False,
    recent: selection.Recent = False,
    users: selection.Users = None,
    allow_mass_removal: Annotated[
        bool, typer.Option("--allow-mass-removal", help="Make the removals that the brake holds.")
    ] = False,
    remove_orphans: selection.RemoveOrphans = False,
    stack: MaybeStack = None,
    as_json: AsJson = False,
) -> None:
    """Make the SCIM service match Waldur, and verify it."""
    selection.check(everybody, recent, users, remove_orphans)
    with command(stack, as_json) as context:
        context.runtime.settings(writing=True)
        options = {"allow_mass_removal": allow_mass_removal, "remove_orphans": remove_orphans}
        if users:
            data = _sync_users(context, users)
        elif stack:
            data = _run_in_stack(context, recent, options)
        else:
            run = operations.sync_recent if recent else operations.sync_everybody
            run_id = run(context.runtime, _TRIGGER, **options)
            data = {**finish_run(context.runtime, run_id), "users": _local_entries(context)}
        context.finish(data, lambda data: _show(data, stack), _exit_code(context, data))


def _sync_users(context: Context, names: list[str]) -> Json:
    with context.reading() as services:
        users = list(dict.fromkeys(require_user(services, name) for name in names))
    if context.stack_name:
        entries = [_sync_user_in_stack(context, user) for user in users]
    else:
        operations.sync_users(context.runtime, users, _TRIGGER)
        entries = _local_entries(context)
    return {"users": entries, "counts": report.counts_of(entries)}


def _sync_user_in_stack(context: Context, user: str) -> Json:
    result = context.stack.invoke("sync-user", {"user_uuid": user})
    if result["outcome"] == "skipped":
        raise NotConfigured(result["reason"])
    # The function names the values; the audit trail has their reasons.
    history = queries.history(context.runtime, [user])
    gained = {value: why for change in history for value, why in change.added.items()}
    lost = {value: why for change in history for value, why in change.removed.items()}
    add = {value: gained.get(value, "") for value in result["added"]}
    remove = {value: lost.get(value, "") for value in result["removed"]}
    return report.user_entry(
        user, result["username"], result["outcome"], add, remove, result["error"]
    )


def _run_in_stack(context: Context, recent: bool, options: dict[str, bool]) -> Json:
    trigger = f"requested by {context.person}"
    if recent:
        request = {"command_line": {"trigger": trigger, "options": options}}
        run_id = context.stack.invoke("reconcile", request)["id"]
    else:
        run_id = operations.request_full_run(context.runtime, trigger, **options)
    has = queries.options_of(context.runtime, run_id)
    for option, wanted in options.items():
        if wanted and option not in has:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"run {run_id} is under way without {flag}; try again after it")
    return follow(context, run_id)


def _local_entries(context: Context) -> list[Json]:
    entries = {
        r.user: report.user_entry(r.user, r.username, r.outcome, r.added, r.removed, r.error)
        for r in context.watcher.seen
    }
    for hold in queries.held_removals(context.runtime):
        held = report.user_entry(hold.user, hold.username, Outcome.HELD, {}, {})
        entries.setdefault(hold.user, held)
    return report.in_order(entries.values())


def _exit_code(context: Context, data: Json) -> Exit:
    # Rows went missing from Waldur's lists. A stack repeats such a run; here nobody would.
    if "state" in data and not context.stack_name and queries.health(context.runtime).full_run_owed:
        return Exit.FAILED
    return report.exit_code(data["counts"], data.get("state", "completed"))


def _show(data: Json, stack: str | None) -> None:
    if "users" in data:
        shown = [u for u in data["users"] if u["outcome"] != Outcome.HELD or u["add"]]
        report.show_users(shown)
        if any(user["outcome"] != Outcome.UNCHANGED for user in shown):
            line()
        if any(data["counts"].values()) or not data.get("error"):
            prose(("Users: ", "bold"), report.totals(data["counts"]), ".")
        if data.get("error"):
            prose(("Stopped: ", "bold red"), data["error"])
    else:
        report.show_run(data)
    if "warnings" in data:
        report.show_notes(data)
    if held := data["counts"][Outcome.HELD]:
        way_out = "`plan` lists them; `sync --allow-mass-removal` makes them."
        if stack:
            way_out = "`waldur-scim held` lists them, and the run to approve."
        prose(("Brake: ", "yellow"), f"the removals of {count(held, 'user')} are held. {way_out}")
