"""`waldur-scim sync`."""

from functools import partial
from typing import Annotated

import typer

from waldur_scim.errors import InputError
from waldur_scim.sync import operations, queries
from waldur_scim.sync.results import Outcome
from waldur_scim_cli.context import AsJson, Context, Exit, MaybeStack, command
from waldur_scim_cli.options import selection
from waldur_scim_cli.output import report
from waldur_scim_cli.output.leftovers import report_problems, warn_of_orphans
from waldur_scim_cli.output.terminal import Json, count, line, prose
from waldur_scim_cli.running import one_user
from waldur_scim_cli.running.following import STOPPED_HERE, follow, how_to_stop
from waldur_scim_cli.running.one_user import TRIGGER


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
        context.if_interrupted("Nothing was changed.")
        removing = context.runtime.settings(writing=True).remove_orphans or remove_orphans
        options = {"allow_mass_removal": allow_mass_removal, "remove_orphans": remove_orphans}
        if users:
            data = _sync_users(context, users, remove_orphans)
            # It answers only for the users who were named.
            report_problems(context, code := _exit_code(context, data))
        else:
            data = _run(context, recent, options)
            code = report_problems(context, _exit_code(context, data))
            if data["kind"] != "full" and not data["followed_by"]:
                warn_of_orphans(context)
        remembers = context.runtime.remembers
        context.finish(data, lambda data: _show(data, remembers, removing), code)


def _sync_users(context: Context, names: list[str], remove_orphans: bool) -> Json:
    with context.reading() as services:
        users = queries.chosen_users(services, names, remove_orphans)
    in_stack = "The stack finishes the user that it was given, and starts no other."
    context.if_interrupted(in_stack if context.stack_name else STOPPED_HERE)
    entries = list(map(report.result_entry, one_user.sync_users(context, users)))
    if not context.stack_name:
        entries = report.in_order(entries)
    return {"users": entries, "counts": report.counts_of(entries)}


def _run(context: Context, recent: bool, options: dict[str, bool]) -> Json:
    if context.stack_name:
        run_id = _start_in_stack(context, recent, options)
    else:
        context.if_interrupted(STOPPED_HERE)
        start = operations.sync_recent if recent else operations.sync_everybody
        run_id = start(context.runtime, TRIGGER, **options)
    has = queries.options_of(context.runtime, run_id)
    for option, wanted in options.items():
        if wanted and option not in has:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"run {run_id} is under way without {flag}; try again after it")
    run = queries.with_follower(follow(context, run_id), partial(follow, context))
    return run if context.stack_name else {**run, "users": _local_entries(context)}


def _start_in_stack(context: Context, recent: bool, options: dict[str, bool]) -> str:
    trigger = f"requested by {context.person}"
    context.if_interrupted(f"The run may have begun in the stack. {how_to_stop(context)}")
    if recent:
        request = {"command_line": {"trigger": trigger, "options": options}}
        return str(context.stack.invoke("reconcile", request)["id"])
    return operations.request_full_run(context.runtime, trigger, **options)


def _local_entries(context: Context) -> list[Json]:
    entries = {result.user: report.result_entry(result) for result in context.watcher.seen}
    for hold in queries.held_removals(context.runtime):
        held = report.user_entry(hold.user, hold.username, Outcome.HELD, {}, {})
        entries.setdefault(hold.user, held)
    return report.in_order(entries.values())


def _exit_code(context: Context, data: Json) -> Exit:
    # Rows went missing from Waldur's lists. A stack repeats such a run; here nobody would.
    alone = not context.stack_name
    if alone and data.get("state") == "completed" and queries.full_run_is_owed(context.runtime):
        context.watcher.warn("Some users may have been missed. Run `waldur-scim sync --all` again.")
        return Exit.FAILED
    return report.exit_code(data["counts"], data.get("state", "completed"))


def _show(data: Json, remembers: bool, removing_orphans: bool) -> None:
    if follower := data.get("followed_by"):
        prose(f"An earlier run did not finish, so this also covers the full run {follower}.")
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
        report.show_notes(data, removing_orphans=removing_orphans)
    if held := data["counts"][Outcome.HELD]:
        way_out = "`plan` lists them; `sync --allow-mass-removal` makes them."
        if remembers:
            way_out = (
                "`waldur-scim held` lists them, and the run to approve; "
                "`sync --allow-mass-removal` makes them unseen."
            )
        prose(("Brake: ", "yellow"), f"the removals of {count(held, 'user')} are held. {way_out}")
