"""What `doctor` checks. Each check only reads."""

import difflib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from waldur_scim.aws import queues
from waldur_scim.errors import ScimError, SettingError, WaldurError
from waldur_scim.scim import resources
from waldur_scim.settings import SETTINGS, SWITCH
from waldur_scim.sync import holds
from waldur_scim.sync.session import Session
from waldur_scim.waldur.client import USERS
from waldur_scim.waldur.paging import read_page
from waldur_scim_tools.cli.context import Context
from waldur_scim_tools.cli.terminal import count
from waldur_scim_tools.cli.webhook import find_hook, is_in_order

OK, WARN, FAIL, SKIP = "ok", "warn", "fail", "skip"
_ADDRESS_FIX = "check SCIM_API_URL, SCIM_BASE_PATH, and SCIM_CA_BUNDLE for a private CA"
_KEY_FIX = "check SCIM_API_KEY and SCIM_AUTH_SCHEME"
_SAMPLE = 10
_OVERDUE_SECONDS = 3 * 3600


class Check(NamedTuple):
    name: str
    status: str
    detail: str
    fix: str = ""


def settings(raw: Mapping[str, str], in_stack: bool) -> Iterator[Check]:
    def how_to_set(name: str) -> str:
        return (
            f"run `waldur-scim config set {name}`" if in_stack else f"set {name} in the environment"
        )

    problems = []
    for name, setting in SETTINGS.items():
        try:
            if not setting.parse(raw.get(name)) and setting.default is None:
                problems.append(Check("settings", FAIL, f"{name} is not set", how_to_set(name)))
        except SettingError as error:
            problems.append(Check("settings", FAIL, str(error), how_to_set(name)))
    yield from problems or [Check("settings", OK, f"all {len(SETTINGS)} are valid")]
    for name in sorted(raw.keys() - SETTINGS.keys()):
        close = difflib.get_close_matches(name.upper(), SETTINGS, n=1, cutoff=0.85)
        if close or in_stack:
            fix = f"rename it to {close[0]}" if close else "delete the parameter"
            yield Check("settings", WARN, f"{name} is not a setting and is ignored", fix)
    if not problems:
        if SETTINGS[SWITCH].parse(raw.get(SWITCH)):
            yield Check("switch", OK, "the sync is on")
        else:
            yield Check("switch", WARN, "the sync is off", f"set {SWITCH} to true when ready")


def waldur(session: Session) -> Iterator[Check]:
    client = session.waldur
    try:
        caller = client.caller()
    except WaldurError as error:
        fix = "check WALDUR_API_URL, the network, and WALDUR_CA_BUNDLE for a private CA"
        if error.status in (401, 403):
            fix = "set WALDUR_API_TOKEN to a live token of the Waldur at WALDUR_API_URL"
        yield Check("Waldur", FAIL, str(error), fix)
        return
    yield Check("Waldur", OK, f"reachable at {session.settings.waldur_url}")
    if not (caller.is_staff or caller.is_support):
        fix = "set WALDUR_API_TOKEN to the token of a support or staff account"
        yield Check("Waldur token", FAIL, f"{caller.username} cannot see all users", fix)
        return
    rights = "staff" if caller.is_staff else "support"
    yield Check("Waldur token", OK, f"{caller.username} has {rights} rights")
    yield from _token_lifetime(session)
    yield from _offerings(session)
    yield _built_in_sync(session)


def _token_lifetime(session: Session) -> Iterator[Check]:
    if session.settings.waldur_token.startswith("w_"):
        return
    params = {"field": ("uuid", "token_lifetime")}
    me = session.waldur.http.request("GET", "/users/me/", params, confidential=True).json()
    if seconds := me.get("token_lifetime"):
        detail = f"WALDUR_API_TOKEN expires after {seconds} s without use"
        yield Check("Waldur token", WARN, detail, "clear the account's token lifetime in Waldur")


def _offerings(session: Session) -> Iterator[Check]:
    offerings = session.waldur.offerings().values()
    hosts = {offering: session.rules.hosts(offering) for offering in offerings}
    named = sorted(offering.name for offering, found in hosts.items() if found.usable)
    if named:
        shown = ", ".join(named[:5]) + (", ..." if len(named) > 5 else "")
        yield Check("offerings", OK, f"{len(named)} of {len(hosts)} with login hosts: {shown}")
    else:
        fix = "add an ssh:// endpoint to an offering in Waldur"
        if session.rules.opted_in_only:
            fix = "opt an offering in and list its login nodes, or set SCIM_OFFERINGS to all"
        yield Check("offerings", FAIL, f"none of {len(hosts)} has a login host", fix)
    for offering, found in hosts.items():
        if offering.unreadable:
            fix = "give the account of WALDUR_API_TOKEN staff rights, or repair the offering"
            yield Check("offerings", FAIL, f"{offering.name}: {offering.unreadable}", fix)
        for entry in found.refused:
            detail = f"{offering.name}: {entry!r} is not a usable host"
            yield Check("offerings", WARN, detail, "correct it in Waldur")


def _built_in_sync(session: Session) -> Check:
    name = "Waldur's sync"
    try:
        # The reply holds all of Waldur's own secrets.
        body = session.waldur.http.request("GET", "/override-settings/", confidential=True).json()
    except WaldurError as error:
        why = "only a staff token can see it" if error.status == 403 else str(error)
        return Check(name, SKIP, f"make sure that it is off; {why}")
    if isinstance(body, dict) and body.get(SWITCH):
        fix = f"switch {SWITCH} off in Waldur's own settings"
        status = FAIL if session.settings.enabled else WARN
        return Check(name, status, "it is on, and the two would undo each other's work", fix)
    return Check(name, OK, "it is off")


def scim(session: Session, waldur_works: bool) -> Iterator[Check]:
    service = session.scim
    discovered = False
    try:
        service.ping()
        discovered = True
        yield Check("SCIM ping", OK, f"reachable at {session.settings.scim_url}")
    except ScimError as error:
        if error.status in (401, 403):
            yield Check("SCIM key", FAIL, str(error), _KEY_FIX)
            return
        if error.status not in (404, 405, 501):
            yield Check("SCIM ping", FAIL, str(error), _ADDRESS_FIX)
            return

    yield from _scim_users(session, discovered, waldur_works)


def _scim_users(session: Session, discovered: bool, waldur_works: bool) -> Iterator[Check]:
    service, listed = session.scim, True
    try:
        page = resources.list_page(service.http.request("GET", "/Users", {"count": _SAMPLE}).json())
        names = [resources.identity(user).user_name for user in page.resources[:_SAMPLE]]
        if not discovered:
            yield Check("SCIM ping", OK, "reachable, though it has no ServiceProviderConfig")
        yield Check("SCIM key", OK, "it may list users")
    except ScimError as error:
        if not discovered and error.status in (None, 404):
            yield Check("SCIM ping", FAIL, "no SCIM service answers at this address", _ADDRESS_FIX)
            return
        if error.stops_run:
            yield Check("SCIM key", FAIL, str(error), _KEY_FIX)
            return
        fix = "let SCIM_API_KEY list users, so that a full sync need not read them one by one"
        yield Check("SCIM key", WARN, f"it cannot list users: {error}", fix)
        listed, names = False, []
        if waldur_works:
            rows = read_page(session.waldur.http, USERS, {"field": "username"}, 1).rows
            names = [row["username"] for row in rows[:_SAMPLE]]
    names = [name for name in names if name]
    yield _lookup(session, names, listed)
    if listed and names and waldur_works and not any(map(session.waldur.uuid_of, names)):
        detail = f"none of {count(len(names), 'SCIM user')} tried has a Waldur username"
        yield Check("usernames", WARN, detail, "make each SCIM userName the Waldur username")


def _lookup(session: Session, names: list[str], known_to_exist: bool) -> Check:
    service, mode = session.scim, session.settings.user_lookup
    fix = "set SCIM_USER_LOOKUP to " + ("filter" if mode == "auto" else "auto")
    try:
        if any(map(service.find, names)):
            return Check("SCIM lookup", OK, f"{mode}: users are found by {service.last_lookup}")
    except ScimError as error:
        return Check("SCIM lookup", FAIL, str(error), fix)
    if not names:
        return Check("SCIM lookup", SKIP, "there is no user to try it on")
    detail = f"{mode} finds none of {count(len(names), 'user')} tried"
    return Check("SCIM lookup", FAIL if known_to_exist else WARN, detail, fix)


def webhook(context: Context, session: Session) -> Iterator[Check]:
    url = context.stack.webhook_url()
    hook = find_hook(session.waldur, url)
    # Behind a custom domain the address differs, but the secret must not.
    same_secret = hook and hook["destination_url"].endswith(url[url.rindex("/") :])
    fix = "run `waldur-scim webhook register`"
    if hook is None:
        yield Check("webhook", WARN, "not registered, so changes wait for the hourly run", fix)
    elif same_secret and is_in_order(hook, hook["destination_url"]):
        yield Check("webhook", OK, "registered and active")
    else:
        yield Check("webhook", FAIL, "it is inactive, lacks events or has an old secret", fix)


def stack(context: Context, enabled: bool) -> Iterator[Check]:
    names, runtime = context.stack.names, context.runtime
    control = runtime.store.control()
    if control.halted:
        fix = "restore the values, repair the SCIM service, then run `waldur-scim resume`"
        yield Check("writing", FAIL, f"halted: {control.halted}", fix)
    if dead := queues.depth(names.role_dead_letters) + queues.depth(names.bulk_dead_letters):
        fix = "fix what `waldur-scim status` shows as failing, then run `waldur-scim redrive`"
        yield Check("dead letters", FAIL, count(dead, "message"), fix)
    else:
        yield Check("dead letters", OK, "none")
    if waiting := holds.waiting(runtime.store):
        detail = (
            f"{count(len(waiting), 'user')} in run {', '.join(sorted({h.run for h in waiting}))}"
        )
        yield Check("held removals", FAIL, detail, "review them with `waldur-scim held`")
    else:
        yield Check("held removals", OK, "none")
    if control.reconciled_at is None:
        fix = "run `waldur-scim sync --all`" if enabled else ""
        yield Check("reconciler", WARN if enabled else SKIP, "no run has succeeded yet", fix)
        return
    age = runtime.clock.now() - control.reconciled_at
    detail = f"last success {count(int(age // 60), 'minute')} ago"
    if enabled and age > _OVERDUE_SECONDS:
        yield Check("reconciler", FAIL, detail, "read the runs' errors in `waldur-scim status`")
    else:
        yield Check("reconciler", OK, detail)
