"""Finds, reads and patches users, and learns the server's dialect on the way.

No request for one account has the `attributes` parameter. Some servers save the partial view that
they were asked to show, and others leave out a list that they were asked for.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from waldur_scim.errors import ScimError
from waldur_scim.http.client import Http, Network
from waldur_scim.http.failures import Service
from waldur_scim.http.reply import Reply
from waldur_scim.scim import auth, resources
from waldur_scim.scim.damage import WriteKind
from waldur_scim.scim.dialect import Dialect
from waldur_scim.scim.health import DISCOVERY, ServiceHealth
from waldur_scim.scim.lookup import Lookup
from waldur_scim.scim.resources import Account, lower_keys, user_path
from waldur_scim.settings.names import Settings

SERVICE = Service(
    "SCIM",
    ScimError,
    "SCIM_API_URL",
    "SCIM_TIMEOUT_SECONDS",
    "application/scim+json",
    "SCIM_CA_BUNDLE",
)


class ScimService:
    def __init__(self, settings: Settings, network: Network) -> None:
        url, base_path = settings.scim_url, settings.base_path
        has_path = base_path == "/" or urlsplit(url).path.lower().endswith(base_path.lower())
        self.http: Http = Http(
            SERVICE,
            url if has_path else url + base_path,
            auth.credential(settings, network, lambda: self.http.limits),
            settings.scim_ca,
            auth.client_certificate(settings),
            network,
            settings.scim_timeout,
        )
        self.user_lookup = user_lookup = settings.user_lookup
        self.use_etags = settings.use_etags
        self.remove_method = WriteKind(settings.remove_method)
        self.dialect = Dialect("filter" if user_lookup == "filter" else "path")
        self._health = ServiceHealth(self.http)
        self.lookup = Lookup(self.http, user_lookup, self.dialect, self._health)
        self._features: dict[str, Any] | None = None

    def ping(self) -> None:
        body = self.http.request("GET", DISCOVERY).json()
        if not isinstance(body, dict):
            raise ScimError("the SCIM service's reply is not JSON; check SCIM_API_URL")
        self._features = lower_keys(body)

    def announced(self, feature: str) -> dict[str, Any]:
        """What discovery, which many servers lack, says of a feature. Keys are in lower case."""
        if self._features is None:
            try:
                self.ping()
            except ScimError as error:
                # A bad key or URL will show in the next request, which cannot be done without.
                if not error.transient:
                    self._features = {}
        return lower_keys((self._features or {}).get(feature))

    def check_usable(self, failure: ScimError) -> None:
        """After one user failed: stops the run if the cause is the service or the key."""
        self._health.check_usable(failure)

    def find(self, name: str, *, granting: bool = False) -> Account | None:
        """The account that the name means; None if there is none.

        `granting` says that a write follows, which will show whatever a search left out.
        """
        dialect = self.dialect
        with self._watching_health():
            found = self.lookup.find(name)
            if found is None:
                return None
            account = resources.account(found.resource, from_list=found.from_list)
            if found.from_list and account.certain:
                dialect.lists_entitlements = True
            if account.certain or dialect.lists_entitlements:
                return account._replace(certain=True)
            if granting and dialect.lists_entitlements is None:
                return account
            return self.read(account)

    def by_id(self, user_id: str) -> Account | None:
        """The account as it is now; None only if the service is seen not to have it."""
        with self._watching_health():
            try:
                return self.read(Account(user_id, "", ()))
            except ScimError as error:
                if error.status == 400:
                    self._health.check_address()
                if error.status != 404:
                    raise
            self._health.check_address()
            return None

    @contextmanager
    def _watching_health(self) -> Iterator[None]:
        try:
            yield
        except ScimError as error:
            self.check_usable(error)
            raise

    def resource(self, user_id: str) -> Any:
        path = user_path(user_id)
        body = self.http.request("GET", path).json()
        if resources.identity(body).id != user_id:
            raise ScimError(f"the SCIM service answered with another user than {user_id}")
        self._health.found_user(path)
        return body

    def read(self, account: Account) -> Account:
        """The account as it is now."""
        dialect = self.dialect
        fresh = resources.account(self.resource(account.id))
        if fresh.entitlements and not (account.certain or account.entitlements):
            dialect.lists_entitlements = dialect.lists_entitlements or False
        return fresh

    def read_whole(self, user_id: str) -> tuple[Account, list[Any]]:
        """The account as it is now, and its entitlements with all that the server keeps on them."""
        resource = self.resource(user_id)
        return resources.account(resource), lower_keys(resource).get("entitlements") or []

    def removal_advice(self) -> str:
        """What to try after a removal was refused or ignored."""
        if self.remove_method == "filter":
            return "if no removal works on this service, set SCIM_REMOVE_METHOD=replace"
        return "if no removal works with SCIM_REMOVE_METHOD=replace, set it to filter"

    def patch(self, account: Account, body: dict[str, Any]) -> Account | None:
        """The account as the reply shows it; None where the reply does not show it."""
        headers = {}
        if self.use_etags and account.version and self.announced("etag").get("supported") is True:
            headers["If-Match"] = account.version
        reply = self._patch(account.id, body, headers)
        try:
            shown = resources.account(reply.json())
        except ScimError:
            return None
        return shown if shown.id == account.id else None

    def send_patch(self, user_id: str, body: dict[str, Any]) -> Any:
        """The reply's JSON, or None if it is empty."""
        reply = self._patch(user_id, body, {})
        if reply.text.strip() and reply.json() is None:
            raise ScimError("the SCIM service's reply is not JSON; check SCIM_API_URL")
        return reply.json()

    def _patch(self, user_id: str, body: dict[str, Any], headers: dict[str, str]) -> Reply:
        try:
            return self.http.request("PATCH", user_path(user_id), body=body, headers=headers)
        except ScimError as error:
            if error.status in (405, 501):
                raise ScimError(
                    f"the SCIM service does not support PATCH [{error.status}]; "
                    "PUT is never used, because it can clear other attributes",
                    status=error.status,
                    stops_run=True,
                ) from None
            raise
