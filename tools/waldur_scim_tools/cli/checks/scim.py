"""Checks the SCIM service and its key."""

from collections.abc import Iterator

from waldur_scim.errors import ScimError
from waldur_scim.scim import resources
from waldur_scim.sync.services import Services
from waldur_scim.waldur.client import USERS
from waldur_scim.waldur.paging import read_page
from waldur_scim_tools.cli.checks.check import FAIL, OK, SKIP, WARN, Check
from waldur_scim_tools.cli.terminal import count

_ADDRESS_FIX = "check SCIM_API_URL, SCIM_BASE_PATH, and SCIM_CA_BUNDLE for a private CA"
_KEY_FIX = "check SCIM_API_KEY and SCIM_AUTH_SCHEME"
_SAMPLE = 10


def check_scim(session: Services, waldur_works: bool) -> Iterator[Check]:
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


def _scim_users(session: Services, discovered: bool, waldur_works: bool) -> Iterator[Check]:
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


def _lookup(session: Services, names: list[str], known_to_exist: bool) -> Check:
    service, mode = session.scim, session.settings.user_lookup
    fix = "set SCIM_USER_LOOKUP to " + ("filter" if mode == "auto" else "auto")
    try:
        if any(map(service.find, names)):
            return Check("SCIM lookup", OK, f"{mode}: users are found by {service.dialect.lookup}")
    except ScimError as error:
        return Check("SCIM lookup", FAIL, str(error), fix)
    if not names:
        return Check("SCIM lookup", SKIP, "there is no user to try it on")
    detail = f"{mode} finds none of {count(len(names), 'user')} tried"
    return Check("SCIM lookup", FAIL if known_to_exist else WARN, detail, fix)
