"""`waldur-scim plan`."""

from collections import Counter
from contextlib import suppress

from waldur_scim.journal import Journal
from waldur_scim.sync import holds
from waldur_scim.sync.full_survey import survey_everybody
from waldur_scim.sync.recent import NeedsFullRun, look_back_to, survey_recent
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Outcome
from waldur_scim.sync.survey import Survey, survey_users
from waldur_scim_tools.cli import report, selection
from waldur_scim_tools.cli.context import AsJson, MaybeStack, command, require_user
from waldur_scim_tools.cli.terminal import Json, count, line, prose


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
    with command(stack, as_json) as context, context.reading() as session:
        survey = _survey(session, recent, users, remove_orphans)
        held = set() if users else holds.to_hold(survey, session.runtime.store, session.settings)
        entries = report.in_order(
            report.user_entry(
                user,
                found.username,
                Outcome.HELD if user in held else found.outcome,
                found.add,
                found.remove,
                found.error,
            )
            for user, found in survey.findings.items()
        )
        counts = Counter(entry["outcome"] for entry in entries)
        counts[Outcome.UNCHANGED] = len(survey.unchanged)
        data: Json = {
            "users": entries,
            "counts": {str(outcome): counts[outcome] for outcome in Outcome},
            "orphans": len(survey.orphans),
            "orphan_names": sorted(orphan.username for orphan in survey.orphans),
            "warnings": survey.warnings,
        }
        state = "completed" if survey.complete else "failed"
        context.finish(data, _show, report.exit_code(data["counts"], state))


def _survey(session: Session, recent: bool, users: list[str] | None, orphans: bool) -> Survey:
    now = session.runtime.clock.now()
    if users:
        return survey_users(session, {require_user(session, user) for user in users}, {}, now)
    if recent:
        with suppress(NeedsFullRun):
            return survey_recent(session, now)
    since = look_back_to(session.runtime.store.control(), now)
    orphans = orphans or session.settings.remove_orphans
    return survey_everybody(session, Journal(), now, since, remove_orphans=orphans)


def _show(data: Json) -> None:
    report.show_users(data["users"])
    if data["users"]:
        line()
    added, removed = (sum(len(user[key]) for user in data["users"]) for key in ("add", "remove"))
    line(("Plan: ", "bold"), f"{count(added, 'value')} to add, {removed:,} to remove.")
    prose(
        ("Users: ", "bold"), report.totals(data["counts"], granted="gaining", revoked="losing"), "."
    )
    report.show_notes(data)
    if held := data["counts"][Outcome.HELD]:
        prose(
            ("Brake: ", "yellow"),
            f"a sync would hold the removals of {count(held, 'user')} and make the grants.",
        )
