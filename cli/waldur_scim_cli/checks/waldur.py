"""Checks Waldur, its token and its offerings."""

from collections.abc import Iterable, Iterator

from waldur_scim.entitlements.facts import Offering
from waldur_scim.errors import WaldurError
from waldur_scim.settings.names import SWITCH
from waldur_scim.sync.services import Services
from waldur_scim_cli.checks.check import FAIL, OK, SKIP, WARN, Check
from waldur_scim_cli.checks.logins import check_logins
from waldur_scim_cli.checks.waldur_requests import check_requests

_CLOCKS_MAY_DIFFER_BY = 120


def check_waldur(services: Services) -> Iterator[Check]:
    client = services.waldur
    try:
        caller = client.caller()
    except WaldurError as error:
        fix = "check WALDUR_API_URL, the network, and WALDUR_CA_BUNDLE for a private CA"
        if error.status in (401, 403):
            fix = "set WALDUR_API_TOKEN to a live token of the Waldur at WALDUR_API_URL"
        yield Check("Waldur", FAIL, str(error), fix)
        return
    yield Check("Waldur", OK, f"reachable at {services.settings.waldur_url}")
    yield from _clock(client.http.clock_offset or 0)
    if not (caller.is_staff or caller.is_support):
        fix = "set WALDUR_API_TOKEN to the token of a support or staff account"
        yield Check("Waldur token", FAIL, f"{caller.username} cannot see all users", fix)
        return
    rights = "staff" if caller.is_staff else "support"
    yield Check("Waldur token", OK, f"{caller.username} has {rights} rights")
    yield from _token_lifetime(services)
    catalogue = client.offerings()
    yield from _offerings(services, catalogue.values())
    yield from check_requests(client, services.rules, catalogue)
    yield _built_in_sync(services)
    yield from check_logins(services, catalogue)


def _clock(offset: float) -> Iterator[Check]:
    if abs(offset) > _CLOCKS_MAY_DIFFER_BY:
        side = "behind" if offset > 0 else "ahead of"
        detail = f"this host's clock is {abs(offset) / 60:,.0f} minutes {side} Waldur's"
        yield Check("clock", WARN, detail, "set the wrong one by NTP; the sync goes by Waldur's")


def _token_lifetime(services: Services) -> Iterator[Check]:
    if services.settings.waldur_token.startswith("w_"):
        return
    params = {"field": ("uuid", "token_lifetime")}
    me = services.waldur.http.request("GET", "/users/me/", params, confidential=True).json()
    if seconds := me.get("token_lifetime"):
        detail = f"WALDUR_API_TOKEN expires after {seconds} s without use"
        yield Check("Waldur token", WARN, detail, "clear the account's token lifetime in Waldur")


def _offerings(services: Services, offerings: Iterable[Offering]) -> Iterator[Check]:
    hosts = {offering: services.rules.hosts(offering) for offering in offerings}
    named = sorted(offering.name for offering, found in hosts.items() if found.usable)
    if named:
        shown = ", ".join(named[:5]) + (", ..." if len(named) > 5 else "")
        yield Check("offerings", OK, f"{len(named)} of {len(hosts)} with login hosts: {shown}")
    else:
        fix = "add an ssh:// endpoint to an offering in Waldur"
        if services.rules.opted_in_only:
            fix = "opt an offering in and list its login nodes, or set SCIM_OFFERINGS to all"
        yield Check("offerings", FAIL, f"none of {len(hosts)} has a login host", fix)
    for offering, found in hosts.items():
        if offering.unreadable:
            fix = "give the account of WALDUR_API_TOKEN staff rights, or repair the offering"
            yield Check("offerings", FAIL, f"{offering.name}: {offering.unreadable}", fix)
        for entry in found.refused:
            detail = f"{offering.name}: {entry!r} is not a usable host"
            yield Check("offerings", WARN, detail, "correct it in Waldur")


def _built_in_sync(services: Services) -> Check:
    name = "Waldur's sync"
    try:
        # The reply holds all of Waldur's own secrets.
        body = services.waldur.http.request("GET", "/override-settings/", confidential=True).json()
    except WaldurError as error:
        why = "only a staff token can see it" if error.status == 403 else str(error)
        return Check(name, SKIP, f"make sure that it is off; {why}")
    if isinstance(body, dict) and body.get(SWITCH):
        fix = f"switch {SWITCH} off in Waldur's own settings"
        status = FAIL if services.settings.enabled else WARN
        return Check(name, status, "it is on, and the two would undo each other's work", fix)
    return Check(name, OK, "it is off")
