"""Checks with Waldur whether an HTTP caller is staff."""

import re

from waldur_scim.errors import NotConfigured, SyncError, WaldurError
from waldur_scim.http.client import Network
from waldur_scim.http.limits import RequestLimits
from waldur_scim.settings.names import SETTINGS
from waldur_scim.sync.runtime import Runtime
from waldur_scim.waldur.client import WaldurClient

_PATIENCE_SECONDS = 10
_CONNECTION = ("WALDUR_API_URL", "WALDUR_CA_BUNDLE", "WALDUR_CLIENT_CERT", "WALDUR_CLIENT_KEY")


class NotAuthenticated(SyncError):
    pass


class NotStaff(SyncError):
    pass


def require_staff(runtime: Runtime, authorization: str) -> str:
    """The caller's username."""
    match = re.fullmatch(r"(?:token|bearer) +([!-~]{1,512})", authorization.strip(), re.I | re.A)
    if not match:
        raise NotAuthenticated("Send a Waldur token as 'Authorization: Token <token>'.")
    raw = runtime.source(False)
    url, ca, cert, key = (SETTINGS[name].parse(raw.get(name)) for name in _CONNECTION)
    if not url:
        raise NotConfigured("WALDUR_API_URL is not set")
    # Use a new `Network`. The stack's own would retry a 401 with the stack's token.
    waldur = WaldurClient(url, match[1], ca, Network(), client_cert=cert, client_key=key)
    waldur.http.limits = RequestLimits(deadline=runtime.clock.now() + _PATIENCE_SECONDS)
    try:
        caller = waldur.caller()
    except WaldurError as error:
        if error.status == 401:
            raise NotAuthenticated("Waldur does not accept this token.") from None
        if error.status == 403:
            raise NotStaff("Waldur refuses this account.") from None
        raise
    finally:
        waldur.http.close()
    if not caller.is_staff:
        raise NotStaff("Only Waldur staff may do this.")
    return caller.username
