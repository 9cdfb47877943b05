"""`waldur-scim status`."""

import time
from typing import Annotated

import typer

from waldur_scim.aws import queues
from waldur_scim.clock import iso_time
from waldur_scim.settings import SETTINGS, SWITCH
from waldur_scim.sync import queries
from waldur_scim_tools.cli import report
from waldur_scim_tools.cli.context import AsJson, Context, Exit, StackName, command
from waldur_scim_tools.cli.terminal import Json, count, line, prose

_RUNS_SHOWN = 5
_FAILURES_SHOWN = 10


def status(
    stack: StackName,
    run: Annotated[str | None, typer.Argument(metavar="RUN", help="A run's id.")] = None,
    wait: Annotated[
        bool, typer.Option("--follow", help="Wait until the run, or the latest run, has ended.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show how the stack, or one run, is doing."""
    with command(stack, as_json) as context:
        if wait and not run:
            run = next((latest["id"] for latest in queries.latest_runs(context.runtime, 1)), None)
        if not run:
            context.finish(overview(context), _show_overview)
            return
        data = (
            follow(context, run.strip())
            if wait
            else queries.run_status(context.runtime, run.strip())
        )
        code = report.exit_code(data["counts"], data["state"]) if wait else Exit.DONE
        if code is Exit.HELD and data["decision"]:
            code = Exit.DONE
        context.finish(data, _show_one_run, code)


def follow(context: Context, run_id: str) -> Json:
    progress = context.watcher.progress(f"Run {run_id}")
    pause = 0.2
    while (run := queries.run_status(context.runtime, run_id))["state"] in queries.UNDER_WAY:
        progress(run["queued"] - run["pending"], run["queued"])
        time.sleep(pause)
        pause = min(pause * 1.2, 5)
    return run


def overview(context: Context) -> Json:
    runtime, names = context.runtime, context.stack.names
    health = queries.health(runtime)
    return {
        "enabled": SETTINGS[SWITCH].parse(runtime.source(False).get(SWITCH)),
        "halted": health.halted,
        "reconciled_at": health.reconciled_at and iso_time(health.reconciled_at),
        "queued": sum(map(queues.depth, {names.role_queue, names.removal_queue, names.bulk_queue})),
        "dead_letters": sum(map(queues.depth, (names.role_dead_letters, names.bulk_dead_letters))),
        "held": len(queries.held_removals(runtime)),
        "not_found": health.not_found,
        "failing": health.failing,
        "runs": queries.latest_runs(runtime, _RUNS_SHOWN),
    }


def _show_overview(data: Json) -> None:
    def row(label: str, value: str, alarming: object = False) -> None:
        prose(f"{label:<21}", (value, "red" if alarming else ""))

    row("Sync", "on" if data["enabled"] else "off", not data["enabled"])
    if data["halted"]:
        row("Writing halted", data["halted"], True)
    row("Last reconciliation", data["reconciled_at"] or "never")
    row("Queued", count(data["queued"], "message"))
    row("Dead letters", count(data["dead_letters"], "message"), data["dead_letters"])
    row("Held removals", count(data["held"], "user"), data["held"])
    row("Not in SCIM", count(len(data["not_found"]), "user"))
    row("Failing", count(len(data["failing"]), "user"), data["failing"])
    for name, error in sorted(data["failing"].items())[:_FAILURES_SHOWN]:
        prose(("  ! ", "red"), f"{name}: {error}")
    if data["runs"]:
        line()
    for run in data["runs"]:
        report.show_run(run)


def _show_one_run(run: Json) -> None:
    report.show_run(run)
    report.show_notes(run)
