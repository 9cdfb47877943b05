"""Whether Waldur and the SCIM service answer from where the functions run. It only reads."""

from collections.abc import Callable

from waldur_scim.errors import ScimError, SyncError
from waldur_scim.http.client import Http
from waldur_scim.http.limits import RequestLimits
from waldur_scim.scim.service import ScimService
from waldur_scim.settings.names import Settings
from waldur_scim.sync.runtime import Runtime

# An operator is waiting, and a firewall that drops packets answers nothing at all.
_PATIENCE_SECONDS = 5
_LIMIT_SECONDS = 20


def probe(runtime: Runtime) -> dict[str, str | None]:
    """Each service's error, or None where it answered. Works with the master switch off."""
    try:
        # Past the cache, because the operator may just have corrected a setting.
        waldur, scim = runtime.clients(Settings.load(runtime.source(True), writing=False))
    except SyncError as error:
        return {"Waldur": str(error), "SCIM": str(error)}

    def error_of(http: Http, request: Callable[[], object]) -> str | None:
        deadline = runtime.clock.now() + _LIMIT_SECONDS
        http.limits = RequestLimits(deadline=deadline, patience=_PATIENCE_SECONDS)
        try:
            request()
        except SyncError as error:
            return str(error)
        return None

    return {
        "Waldur": error_of(waldur.http, waldur.caller),
        "SCIM": error_of(scim.http, lambda: _reach(scim)),
    }


def _reach(scim: ScimService) -> None:
    try:
        scim.ping()
    except ScimError as error:
        if error.status not in (404, 405, 501):
            raise
        _reach_without_discovery(scim)


def _reach_without_discovery(scim: ScimService) -> None:
    try:
        scim.http.request("GET", "/Users", {"count": 1})
    except ScimError as error:
        # A service that only refuses to list its users has still been reached.
        if error.status not in (400, 403, 405, 501):
            raise
