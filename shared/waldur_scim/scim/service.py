"""Finds, reads and patches users, and learns the server's dialect on the way."""

import threading
from typing import Any
from urllib.parse import quote

from waldur_scim.errors import ScimError
from waldur_scim.http import Http, Network, Params, Service
from waldur_scim.scim import resources
from waldur_scim.scim.resources import Account, lower_keys

SERVICE = Service("SCIM", ScimError, "SCIM_API_URL", "SCIM_API_KEY", 10, "application/scim+json")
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

        has_path = base_path == "/" or url.lower().endswith(base_path.lower())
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
        self._has_answered = False
        self._ids_are_names = False
        self._refusals_in_a_row = 0
        self._features: dict[str, Any] | None = None

    def ping(self) -> None:
        body = self.http.request("GET", "/ServiceProviderConfig").json()
        if not isinstance(body, dict):
            raise ScimError("the SCIM service's reply is not JSON; check SCIM_API_URL")
        self._features = lower_keys(body)

    def supports(self, feature: str, flag: str = "supported") -> bool:
        """Whether discovery, which many servers lack, announces a feature."""
        if self._features is None:
            try:
                self.ping()
            except ScimError as error:
                if error.stops_run:
                    raise
                if not error.transient:
                    self._features = {}
        return lower_keys((self._features or {}).get(feature)).get(flag) is True

    def lookup(self, name: str, params: Params | None = None) -> tuple[Any, bool] | None:
        """The user's resource and whether it came in a list; None if there is no such user."""
        path = _user_path(name)
        other = {"path": "filter", "filter": "path"}[first := self.last_lookup]
        for way in (first, other) if self.user_lookup == "auto" else (first,):
            by_filter = way == "filter"
            found = self.by_filter(name, params) if by_filter else self._by_path(path, name, params)
            if found is not None:
                self.last_lookup, self._has_answered, self._refusals_in_a_row = way, True, 0
                self._ids_are_names |= not by_filter
                return found, by_filter
        self._check_address()
        return None

    def _by_path(self, path: str, name: str, params: Params | None) -> Any:
        try:
            body = self.http.request("GET", path, params).json()
        except ScimError as error:
            # Servers with opaque ids may call a username a malformed id.
            if error.status == 404 or (error.status == 400 and self.user_lookup == "auto"):
                return None
            raise
        if not resources.identity(body).answers_to(name):
            raise ScimError(f"the SCIM service answered with another user than {name}")
        return body

    def by_filter(self, name: str, params: Params | None = None) -> Any:
        query = {**(params or {}), "filter": f"userName eq {resources.quoted(name)}"}
        try:
            page = resources.list_page(self.http.request("GET", "/Users", query).json())
        except ScimError as error:
            optional = self.user_lookup == "auto" and self.last_lookup == "path"
            if error.status == 404 or (optional and error.status in _NO_SUCH_FEATURE):
                return None
            raise
        self._has_answered = True
        named = [(resources.identity(found).user_name, found) for found in page.resources]
        matches = [found for user_name, found in named if user_name == name] or [
            found for user_name, found in named if user_name.casefold() == name.casefold()
        ]
        if len(matches) > 1:
            raise ScimError(f"{len(matches)} SCIM users have the userName {name}")
        if not matches and (page.total or 0) > len(named) and not self._ids_are_names:
            raise ScimError("the SCIM service ignored the userName filter, so the user is unknown")
        return matches[0] if matches else None

    def _check_address(self) -> None:
        """A wrong URL gives 404 for everybody, which must not pass for missing users."""
        if self._has_answered:
            return
        errors = [self._probe("/Users"), self._probe("/ServiceProviderConfig")]
        if all(error and error.status == 404 for error in errors):
            raise ScimError(
                "there is no SCIM service at this address; check SCIM_API_URL and SCIM_BASE_PATH",
                status=404,
                stops_run=True,
            )
        self._has_answered = True

    def check_usable(self, failure: ScimError) -> None:
        """After one user failed: stops the run if the cause is the service or the key."""
        probes = (self._probe(path) for path in ("/Users", "/ServiceProviderConfig"))
        if failure.transient and all(error and error.transient for error in probes):
            raise ScimError(f"the SCIM service is down: {failure}", stops_run=True)
        if failure.status == 403:
            # Some gateways answer a bad key with 403, and some servers protect single users.
            self._refusals_in_a_row += 1
            refused = [error is not None and error.status == 403 for error in probes]
            if all(refused) or (refused[0] and self._refusals_in_a_row >= 3):
                raise ScimError(f"{failure}; check SCIM_API_KEY", status=403, stops_run=True)

    def _probe(self, path: str) -> ScimError | None:
        try:
            self.http.request("GET", path, {"count": 1} if path == "/Users" else None)
        except ScimError as error:
            if error.stops_run:
                raise
            return error
        return None

    def find(self, name: str) -> Account | None:
        found = self.lookup(name, self.projection)
        if found is None:
            return None
        account = resources.account(found[0], from_list=found[1])
        if found[1] and account.certain:
            self.lists_entitlements = True
        return account._replace(certain=account.certain or self.lists_entitlements is True)

    def read(self, account: Account) -> Account:
        """The account as it is now."""
        body = self.http.request("GET", _user_path(account.id), self.projection).json()
        fresh = resources.account(body)
        if fresh.id != account.id:
            raise ScimError(f"the SCIM service answered with another user than {account.id}")
        if fresh.entitlements and not (account.certain or account.entitlements):
            self.lists_entitlements = self.lists_entitlements or False
        return fresh

    def patch(self, account: Account, body: dict[str, Any]) -> Account | None:
        """The account as the reply shows it; None where the reply does not show it."""
        headers = {}
        if self.use_etags and account.version and self.supports("etag"):
            headers["If-Match"] = account.version
        reply = self.send_patch(account.id, body, self.projection, headers)
        try:
            shown = resources.account(reply)
        except ScimError:
            return None
        # A bare acknowledgement, with an id alone, must not read as "no entitlements".
        is_user = shown.user_name or shown.entitlements
        return shown if is_user and shown.id == account.id else None

    def send_patch(
        self,
        user_id: str,
        body: dict[str, Any],
        params: Params | None = None,
        headers: dict[str, str] | None = None,
    ) -> Any:
        try:
            reply = self.http.request(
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
        return reply.json()
