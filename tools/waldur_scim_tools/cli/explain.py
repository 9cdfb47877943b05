"""`waldur-scim explain`: the chain from a user to each host, and where it breaks."""

from typing import Annotated

import typer

from waldur_scim.clock import iso_time
from waldur_scim.entitlements.facts import Facts, Role
from waldur_scim.entitlements.rules import Assessment, Condition, Rules, Verdict, assess
from waldur_scim.errors import NotFound, ScimError, SyncError
from waldur_scim.settings import SWITCH
from waldur_scim.sync import queries
from waldur_scim.sync.queries import UserAccount
from waldur_scim.sync.results import ORPHAN_PREFIX
from waldur_scim.sync.services import Services
from waldur_scim.waldur.direct import DirectReader
from waldur_scim_tools.cli.context import AsJson, Exit, MaybeStack, command, find_user
from waldur_scim_tools.cli.terminal import Json, count, line, prose

_OFFERING_LINKS = (Condition.RESOURCE, Condition.OFFERING_USER, Condition.HOST)


def explain(
    name: Annotated[str, typer.Argument(metavar="USER", help="A username or UUID.")],
    stack: MaybeStack = None,
    as_json: AsJson = False,
) -> None:
    """Show why a user can or cannot log in. Writes nothing."""
    with command(stack, as_json) as context, context.reading() as services:
        uuid = find_user(services, name)
        reader = DirectReader(services.waldur, services.rules, thorough=True)
        facts = reader.read([uuid])[uuid] if uuid else None
        if isinstance(facts, SyncError):
            raise facts
        # A name that Waldur does not know may still be a leaver's, with access.
        user = uuid or ORPHAN_PREFIX + name.strip()
        record = queries.record_of(services.runtime, user)
        targets, error = [], None
        try:
            targets = queries.scim_accounts(services, user, facts)
        except ScimError as failure:
            error = str(failure)
        if not (uuid or error or targets[0].account):
            raise NotFound(f"neither Waldur nor the SCIM service has a user '{name}'")

        now = services.runtime.clock.now()
        assessment = assess(facts, services.rules, now) if facts else None
        data: Json = {
            "user_uuid": uuid,
            "username": facts.user.username
            if facts
            else min((t.name for t in targets), default=name),
            **_chain(facts, assessment, services.rules, now),
            "accounts": [_account(target) for target in targets],
            "warnings": list(assessment.warnings) if assessment else [],
            "last_error": record.error if record else None,
            "error": error,
        }
        data["verdict"] = _verdict(services, user, assessment, targets, error)
        context.finish(data, _show, Exit.FAILED if error else Exit.DONE)


def _link(condition: Condition, holds: bool | None, actual: str) -> Json:
    """`holds` is None for a link that comes after the one that failed."""
    return {"condition": str(condition), "holds": holds, "actual": actual}


def _role(role: Role, now: float) -> str:
    if role.expires_at is None:
        return role.project_name
    tense = "expires" if role.expires_at > now else "expired"
    return f"{role.project_name} ({tense} {iso_time(role.expires_at)})"


def _chain(facts: Facts | None, assessment: Assessment | None, rules: Rules, now: float) -> Json:
    if facts is None or assessment is None:
        return {"chain": [_link(Condition.USER, False, "not in Waldur")], "offerings": []}
    active = facts.user.active
    roles = ", ".join(_role(role, now) for role in facts.user.roles) or "no project role"
    with_account = {entry.offering for entry in facts.offering_users}
    # Offerings with neither a host nor an account, such as cloud VMs, only matter if all are so.
    relevant = [
        verdict
        for verdict in assessment.verdicts
        if verdict.offering.uuid in with_account or any(rules.hosts(verdict.offering))
    ]
    return {
        "chain": [
            _link(Condition.USER, active, "active" if active else "inactive"),
            _link(Condition.ROLE, assessment.failed is None if active else None, roles),
        ],
        "offerings": [_offering(v, facts, rules) for v in relevant or assessment.verdicts],
    }


def _offering(verdict: Verdict, facts: Facts, rules: Rules) -> Json:
    offering = verdict.offering
    projects = {role.project: role.project_name for role in facts.user.roles}
    resources = [
        f"{resource.state} in {projects[resource.project]}"
        for resource in facts.resources
        if resource.offering == offering.uuid
    ]
    accounts = [
        f"{entry.username or 'no username'}, state {entry.state}"
        for entry in facts.offering_users
        if entry.offering == offering.uuid
    ]
    order = list(Condition)
    failed_at = order.index(verdict.failed) if verdict.failed else len(order)
    found = (resources, accounts, rules.hosts(offering).usable)
    chain = [
        _link(
            condition,
            None if order.index(condition) > failed_at else order.index(condition) < failed_at,
            ", ".join(actual) or "none",
        )
        for condition, actual in zip(_OFFERING_LINKS, found, strict=True)
    ]
    return {"name": offering.name, "uuid": offering.uuid, "chain": chain, "reason": verdict.reason}


def _account(target: UserAccount) -> Json:
    expected = target.goal.assessment.expected
    held = target.account.entitlements if target.account else ()
    return {
        "username": target.name,
        "found": target.account is not None,
        "entitlements": [
            {"value": v, "expected": v in expected, "held": v in held, "ours": target.goal.owns(v)}
            for v in sorted({*expected, *held})
        ],
    }


def _verdict(
    services: Services,
    user: str,
    assessment: Assessment | None,
    targets: list[UserAccount],
    error: str | None,
) -> str:
    if error:
        return f"The SCIM service could not be read: {error}"
    expected = assessment.expected if assessment else {}
    if expected and targets and targets[0].account is None:
        return (
            f"Waldur gives access, but the SCIM service has no user named {targets[0].name}. "
            "Create it there; a later run then grants the values."
        )
    cause = "Waldur has no such user, and its usernames are case-sensitive"
    if assessment:
        reasons = [verdict.reason for verdict in assessment.verdicts if verdict.failed]
        cause = assessment.reason or "; ".join(reasons) or "the user's projects have no resources"
    missing = sum(len(target.plan().add) for target in targets)
    stale = sum(len(target.plan().remove) for target in targets)
    if not (missing or stale):
        return "The user has access, as Waldur says." if expected else f"No access: {cause}."
    state = f"{count(missing, 'value')} missing, {stale} to remove"
    if not expected:
        state = f"the user still has {count(stale, 'value')} and should have none ({cause})"
    return f"Out of step: {state}. {_way_out(services, user, targets[0].name)}"


def _way_out(services: Services, user: str, username: str) -> str:
    hold = next((h for h in queries.held_removals(services.runtime) if h.user == user), None)
    if hold:
        return f"The removal waits for the approval of run {hold.run}; see `waldur-scim held`."
    if not services.settings.enabled:
        return f"Nothing is written while {SWITCH} is off."
    if user.startswith(ORPHAN_PREFIX):
        return "`sync --all` removes what we granted; add --remove-orphans for the rest."
    return f"`sync --user {username}` puts it right."


def _show_chain(chain: list[Json]) -> None:
    marks = {True: ("ok", "green"), False: ("FAIL", "bold red"), None: ("-", "dim")}
    for link in chain:
        mark, style = marks[link["holds"]]
        prose((f"  {mark:<6}{link['condition'].replace('_', ' '):<15}", style), link["actual"])


def _show(data: Json) -> None:
    line((data["username"], "bold"), (f"  {data['user_uuid'] or ''}".rstrip(), "dim"))
    _show_chain(data["chain"])
    for offering in data["offerings"]:
        line("Offering ", (offering["name"], "bold"))
        _show_chain(offering["chain"])
    for account in data["accounts"]:
        line("SCIM user ", (account["username"], "bold"))
        if not account["found"]:
            line(("  FAIL  not found", "bold red"))
        if account["entitlements"]:
            line(("  expected  held  entitlement", "dim"))
        elif account["found"]:
            line(("  nothing expected, nothing held", "dim"))
        for entry in account["entitlements"]:
            expected = "yes" if entry["expected"] else "no" if entry["ours"] else "not ours"
            style = "dim" if not entry["ours"] else "red" * (entry["expected"] != entry["held"])
            held = "yes" if entry["held"] else "no"
            line((f"  {expected:<10}{held:<6}{entry['value']}", style))
    line()
    for warning in data["warnings"]:
        prose(("Warning: ", "yellow"), warning)
    if data["last_error"]:
        prose(("Last sync failed: ", "red"), data["last_error"])
    prose("", (data["verdict"], "bold"))
