"""`waldur-scim plan`."""

from waldur_scim.sync import queries
from waldur_scim.sync.results import Outcome
from waldur_scim.sync.services import Services
from waldur_scim_cli.context import AsJson, MaybeStack, command
from waldur_scim_cli.options import selection
from waldur_scim_cli.output import report
from waldur_scim_cli.output.terminal import Json, count, line, prose


def plan(
    everybody: selection.Everybody = False,
    recent: selection.Recent = False,
    users: selection.Users = None,
    remove_orphans: selection.RemoveOrphans = False,
    stack: MaybeStack = None,
    as_json: AsJson = False,
) -> None:
    """Show what a sync would change, and why. Writes nothing."""
    selection.check(everybody, recent, users, remove_orphans)
    with command(stack, as_json) as context, context.reading() as services:
        context.if_interrupted("Nothing was changed.")
        survey, held = _preview(services, recent, users, remove_orphans)
        entries = report.in_order(
            report.user_entry(
                user,
                found.username,
                Outcome.HELD if user in held else found.outcome,
                found.add,
                found.remove,
                found.error,
            )
            for user, found in survey.differences.items()
        )
        data: Json = {
            "users": entries,
            "counts": report.counts_of(entries) | {"unchanged": len(survey.unchanged)},
            "orphans": len(survey.orphans),
            "orphan_names": sorted(orphan.username for orphan in survey.orphans),
            "warnings": survey.warnings,
        }
        state = "completed" if survey.complete else "failed"
        removing = remove_orphans or services.settings.remove_orphans
        code = report.exit_code(data["counts"], state)
        context.finish(data, lambda data: _show(data, removing), code)


def _preview(
    services: Services, recent: bool, users: list[str] | None, orphans: bool
) -> queries.Preview:
    if users:
        chosen = queries.chosen_users(services, users, orphans)
        former = {user.key: user.former_name for user in chosen if user.former_name}
        return queries.preview_users(services, [user.key for user in chosen], former)
    if recent:
        return queries.preview_recent(services)
    return queries.preview_everybody(services, remove_orphans=orphans)


def _show(data: Json, removing_orphans: bool) -> None:
    report.show_users(data["users"])
    if data["users"]:
        line()
    added, removed = (sum(len(user[key]) for user in data["users"]) for key in ("add", "remove"))
    line(("Plan: ", "bold"), f"{count(added, 'value')} to add, {removed:,} to remove.")
    prose(
        ("Users: ", "bold"), report.totals(data["counts"], granted="gaining", revoked="losing"), "."
    )
    report.show_notes(data, removing_orphans=removing_orphans)
    if held := data["counts"][Outcome.HELD]:
        prose(
            ("Brake: ", "yellow"),
            f"a sync would hold the removals of {count(held, 'user')} and make the grants.",
        )
