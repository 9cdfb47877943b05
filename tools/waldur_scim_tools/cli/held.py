"""`waldur-scim held`: the removals that wait for a person."""

from itertools import groupby

from waldur_scim.sync import queries
from waldur_scim_tools.cli import report
from waldur_scim_tools.cli.context import AsJson, Exit, StackName, command
from waldur_scim_tools.cli.terminal import Json, count, line


def held(stack: StackName, as_json: AsJson = False) -> None:
    """List the removals that the brake holds."""
    with command(stack, as_json) as context:
        waiting = [hold.as_json() for hold in queries.held_removals(context.runtime)]
        data = {"count": len(waiting), "held": waiting}
        context.finish(data, _show_held, Exit.HELD if waiting else Exit.DONE)


def _show_held(data: Json) -> None:
    if not data["held"]:
        line("No removals are held.")
    for run, group in groupby(data["held"], key=lambda hold: hold["run"]):
        waiting = list(group)
        for hold in waiting:
            line((hold["username"], "bold"))
            report.show_diff({}, hold["remove"])
        line()
        line(f"Run {run} holds the removals of {count(len(waiting), 'user')}. Decide with:")
        line(f"  waldur-scim approve {run}")
        line(f"  waldur-scim discard {run}")
