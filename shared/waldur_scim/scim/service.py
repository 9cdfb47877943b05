"""Finds, reads and patches users, and learns the server's dialect on the way."""

import threading
from typing import Any
from urllib.parse import quote, urlsplit

from waldur_scim.errors import ScimError
from waldur_scim.http import Http, Network, Params, Reply, Service
from waldur_scim.scim import resources
from waldur_scim.scim.health import DISCOVERY, Health
from waldur_scim.scim.resources import Account, lower_keys

SERVICE = Service(
    "SCIM", ScimError, "SCIM_API_URL", "SCIM_API_KEY", 10, "application/scim+json", "SCIM_CA_BUNDLE"
)
_NO_SUCH_FEATURE = (400, 403, 404, 405, 501)


def _user_path(user_id: str) -> str:
    if user_id in ("", ".", ".."):
        raise ScimError(f"'{user_id}' cannot name a SCIM user")
    return "/Users/" + quote(user_id, safe="")


class ScimService:
    def __init__(
        self,
        url: str,
        key: str,
        *,
        base_path: str,
        auth_scheme: str,
        user_lookup: str,
        use_etags: bool,
        ca_bundle: str,
        network: Network,
    ) -> None:
        def auth_header(key: str) -> dict[str, str]:
            bearer = auth_scheme == "bearer"
            return {"Authorization": f"Bearer {key}"} if bearer else {"X-API-Key": key}

        has_path = base_path == "/" or urlsplit(url).path.lower().endswith(base_path.lower())
        base_url = url if has_path else url + base_path
        self.http = Http(SERVICE, base_url, key, auth_header, ca_bundle, network)
        self.user_lookup = user_lookup
        self.use_etags = use_etags
        # Without `userName`, one server fails the PATCH and others cannot be checked.
        self.projection = {"attributes": "userName,entitlements" + (",meta" if use_etags else "")}
        #: The lookup that found the last user; `auto` tries it first.
        self.last_lookup = "filter" if user_lookup == "filter" else "path"
        #: None until a list has shown entitlements, or been caught leaving them out.
        self.lists_entitlements: bool | None = None
        #: True once an `add` was seen to keep the values already there.
        self.add_keeps_values = False
        self.unproven_add = threading.Lock()
        self.max_changes = 100
        self._health = Health(self.http)
        self._ids_are_names = False
        self._patch_shows_entitlements = True
        self._features: dict[str, Any] | None = None

    def ping(self) -> None:
        body = self.http.request("GET", DISCOVERY).json()
        if not isinstance(body, dict):
            raise ScimError("the SCIM service's reply is not JSON; check SCIM_API_URL")
        self._features = lower_keys(body)

    def supports(self, feature: str, flag: str = "supported") -> bool:
        """Whether discovery, which many servers lack, announces a feature."""
        if self._features is None:
            try:
                self.ping()
            except ScimError as error:
                # A bad key or URL will show in the next request, which cannot be done without.
                if not error.transient:
                    self._features = {}
        return lower_keys((self._features or {}).get(feature)).get(flag) is True

    def lookup(self, name: str, params: Params | None = None) -> tuple[Any, bool] | None:
        """The user's resource and whether it came in a list; None if there is no such user."""
        path = _user_path(name)
        other = {"path": "filter", "filter": "path"}[first := self.last_lookup]
        refusals: dict[str, ScimError] = {}
        ways = (first, other) if self.user_lookup == "auto" else (first,)
        for way in ways:
            by_filter = way == "filter"
            try:
                found = (
                    self._search(name, params) if by_filter else self._by_path(path, name, params)
                )
            except ScimError as error:
                if error.status not in self._may_refuse_with(way):
                    raise
                refusals[way] = error
                continue
            if found is not None:
                self.last_lookup = way
                self._ids_are_names |= not by_filter
                self._health.found_user(_user_path(resources.identity(found).id))
                return found, by_filter
        if "filter" not in ways or "filter" in refusals:
            self._confirm_absence(refusals)
        return None

    def _may_refuse_with(self, way: str) -> tuple[int, ...]:
        if self.user_lookup != "auto":
            return (404,)
        # Servers with opaque ids may call a username a malformed id.
        return _NO_SUCH_FEATURE if way == "filter" else (400, 404)

    def _confirm_absence(self, refusals: dict[str, ScimError]) -> None:
        """No search said that the user is absent, so the refusals must be seen to mean it."""
        self._health.check_address()
        by_path, by_filter = refusals.get("path"), refusals.get("filter")
        if by_path and by_path.status != 404:
            raise by_path
        if not (by_path and by_filter) or by_filter.status == 404 or self._ids_are_names:
            return
        if self.last_lookup == "filter" or self._health.has_opaque_ids():
            raise by_filter

    def _by_path(self, path: str, name: str, params: Params | None) -> Any:
        body = self.http.request("GET", path, params).json()
        if not resources.identity(body).answers_to(name):
            raise ScimError(f"the SCIM service answered with another user than {name}")
        return body

    def _search(self, name: str, params: Params | None) -> Any:
        query = {**(params or {}), "filter": f"userName eq {resources.quoted(name)}"}
        page = resources.list_page(self.http.request("GET", "/Users", query).json())
        named = [(resources.identity(found).user_name, found) for found in page.resources]
        matches = [found for user_name, found in named if user_name == name] or [
            found for user_name, found in named if user_name.casefold() == name.casefold()
        ]
        if len(matches) > 1:
            raise ScimError(f"{len(matches)} SCIM users have the userName {name}")
        if matches or self._ids_are_names:
            return matches[0] if matches else None
        if not all(user_name for user_name, _ in named):
            raise ScimError("the SCIM service's search results have no userName to check")
        if page.next_cursor or (page.total or 0) != len(named):
            raise ScimError("the SCIM service ignored the userName filter, so the user is unknown")
        return None

    def check_usable(self, failure: ScimError) -> None:
        """After one user failed: stops the run if the cause is the service or the key."""
        self._health.check_usable(failure)

    def find(self, name: str) -> Account | None:
        found = self.lookup(name, self.projection)
        if found is None:
            return None
        account = resources.account(found[0], from_list=found[1])
        if found[1] and account.certain:
            self.lists_entitlements = True
        return account._replace(certain=account.certain or self.lists_entitlements is True)

    def resource(self, user_id: str, params: Params | None = None) -> Any:
        path = _user_path(user_id)
        body = self.http.request("GET", path, params).json()
        if resources.identity(body).id != user_id:
            raise ScimError(f"the SCIM service answered with another user than {user_id}")
        self._health.found_user(path)
        return body

    def read(self, account: Account) -> Account:
        """The account as it is now."""
        fresh = resources.account(self.resource(account.id, self.projection))
        if fresh.entitlements and not (account.certain or account.entitlements):
            self.lists_entitlements = self.lists_entitlements or False
        return fresh

    def patch(self, account: Account, body: dict[str, Any]) -> Account | None:
        """The account as the reply shows it; None where the reply does not show it."""
        headers = {}
        if self.use_etags and account.version and self.supports("etag"):
            headers["If-Match"] = account.version
        reply = self._patch(account.id, body, self.projection, headers)
        try:
            shown = resources.account(reply.json())
        except ScimError:
            return None
        # A bare acknowledgement, with an id alone, must not read as "no entitlements".
        is_user = shown.entitlements or (shown.user_name and self._patch_shows_entitlements)
        return shown if is_user and shown.id == account.id else None

    def distrust_empty_patch_replies(self) -> None:
        self._patch_shows_entitlements = False

    def send_patch(
        self,
        user_id: str,
        body: dict[str, Any],
        params: Params | None = None,
        headers: dict[str, str] | None = None,
    ) -> Any:
        """The reply's JSON, or None if it is empty."""
        reply = self._patch(user_id, body, params, headers)
        if reply.text.strip() and reply.json() is None:
            raise ScimError("the SCIM service's reply is not JSON; check SCIM_API_URL")
        return reply.json()

    def _patch(
        self,
        user_id: str,
        body: dict[str, Any],
        params: Params | None,
        headers: dict[str, str] | None,
    ) -> Reply:
        try:
            return self.http.request(
                "PATCH", _user_path(user_id), params, body=body, headers=headers
            )
        except ScimError as error:
            if error.status in (405, 501):
                raise ScimError(
                    f"the SCIM service does not support PATCH [{error.status}]; "
                    "PUT is never used, because it can clear other attributes",
                    status=error.status,
                    stops_run=True,
                ) from None
            raise
