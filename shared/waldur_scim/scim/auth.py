"""The ways to authenticate to a SCIM service."""

import base64
import math
import re
import threading
from collections import deque
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from waldur_scim.errors import ScimError, TokenError
from waldur_scim.http.client import Http, Network
from waldur_scim.http.credentials import Credential, Headers
from waldur_scim.http.failures import Service
from waldur_scim.http.limits import RequestLimits
from waldur_scim.http.tls import ClientCertificate
from waldur_scim.scim.resources import lower_keys
from waldur_scim.settings.names import Settings
from waldur_scim.settings.secrets import label_advice, without_bearer

_KEY = "SCIM_API_KEY"
_TOKEN_SERVICE = Service(
    "SCIM token",
    ScimError,
    "SCIM_TOKEN_URL",
    "SCIM_TIMEOUT_SECONDS",
    "application/json",
    "SCIM_CA_BUNDLE",
)
_RENEW_EARLY_BY = 60
# The reasons of RFC 6749 §5.2. Nothing else in the token service's replies is ever quoted.
_SETTING_AT_FAULT = {
    "invalid_client": _KEY,
    "unauthorized_client": _KEY,
    "invalid_scope": "SCIM_TOKEN_SCOPE",
    "unsupported_grant_type": "SCIM_TOKEN_URL",
}


def _basic(pair: str) -> Headers:
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def _bearer(token: str) -> Headers:
    return {"Authorization": f"Bearer {without_bearer(token)}"}


def client_certificate(settings: Settings) -> ClientCertificate:
    return ClientCertificate("SCIM", settings.scim_client_cert, settings.scim_client_key)


def credential(
    settings: Settings, network: Network, limits: Callable[[], RequestLimits]
) -> Credential:
    """`limits` gives the limits of the work that needs a token."""
    if settings.auth_scheme == "oauth2":
        return _AccessToken(settings, network, limits)
    schemes = {"api_key": lambda key: {"X-API-Key": key}, "bearer": _bearer, "basic": _basic}
    key = Credential(_KEY, settings.scim_key, schemes[settings.auth_scheme], network.reload_secret)
    key.advice = label_advice(settings.scim_key, settings.auth_scheme)
    return key


def _name_and_secret(pair: str) -> tuple[str, str]:
    """Splits at the first colon. A colon within the name is written as %3A."""
    name, _, secret = pair.partition(":")
    return re.sub("%3[Aa]", ":", name), secret


class _Client(Credential):
    """An OAuth client's name and secret. Token services take them in a header or in the form."""

    def __init__(self, pair: str, reload: Callable[[str], str] | None) -> None:
        def encoded(pair: str) -> Headers:
            return _basic(":".join(quote(part, safe="") for part in _name_and_secret(pair)))

        super().__init__(_KEY, pair, encoded, reload)
        self.in_form = False

    def headers(self) -> Headers:
        return {} if self.in_form else super().headers()

    def form(self) -> dict[str, str]:
        name, secret = _name_and_secret(self.secret)
        return {"client_id": name, "client_secret": secret} if self.in_form else {}


class _AccessToken(Credential):
    """OAuth 2 client credentials (RFC 6749 §4.4)."""

    def __init__(
        self, settings: Settings, network: Network, limits: Callable[[], RequestLimits]
    ) -> None:
        super().__init__(f"{_KEY} and SCIM_TOKEN_SCOPE", "", _bearer)
        self._client = _Client(settings.scim_key, network.reload_secret)
        self._http = Http(
            _TOKEN_SERVICE,
            settings.token_url,
            self._client,
            settings.scim_ca,
            client_certificate(settings),
            network,
            settings.scim_timeout,
        )
        self._scope, self._limits = settings.token_scope, limits
        self._renew_at = -math.inf
        self._renewing = threading.Lock()
        #: A request under way may still get an echo of a token that was just replaced.
        self._recent: deque[str] = deque(maxlen=16)

    def headers(self) -> Headers:
        with self._renewing:
            if self._http.clock.now() >= self._renew_at:
                self._fetch()
            return super().headers()

    def renew(self, refused: Headers, status: int) -> bool:
        with self._renewing:
            if status == 401 and super().headers() == refused:
                self._renew_at = -math.inf
        return status == 401

    def secrets(self) -> set[str]:
        return {*self._recent} | self._client.secrets()

    def close(self) -> None:
        self._http.close()

    def _fetch(self) -> None:
        asked_at = self._http.clock.now()
        try:
            fields = lower_keys(self._ask_both_ways())
        except ScimError as error:
            reason = str(lower_keys(error.body).get("error"))
            setting = _SETTING_AT_FAULT.get(reason, "SCIM_TOKEN_URL")
            cause = f"{error} ({reason})" if reason in _SETTING_AT_FAULT else str(error)
            advice = "" if error.stops_run else f"; check {setting}"
            if self._client.secret.count(":") > 1 and _KEY in cause + advice:
                advice += "; a colon in the client's name must be written as %3A"
            raise TokenError(cause + advice) from None
        token, lifetime = fields.get("access_token"), str(fields.get("expires_in"))
        if not (isinstance(token, str) and re.fullmatch("[!-~]+", token)):
            raise TokenError("the token service's reply has no access_token; check SCIM_TOKEN_URL")
        self._recent.append(token)
        self.secret, self._renew_at = token, math.inf
        if re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", lifetime) and (seconds := float(lifetime)):
            self._renew_at = asked_at + max(seconds / 2, seconds - _RENEW_EARLY_BY)

    def _ask_both_ways(self) -> Any:
        self._http.limits = self._limits()
        # Try the header first each time: only its refusal makes us reload a rotated secret.
        self._client.in_form = False
        try:
            return self._ask()
        except ScimError as error:
            about_scope = lower_keys(error.body).get("error") == "invalid_scope"
            if about_scope or error.status not in (400, 401, 403):
                raise
        self._client.in_form = True
        return self._ask()

    def _ask(self) -> Any:
        form = {"grant_type": "client_credentials", **self._client.form()}
        if self._scope:
            form["scope"] = self._scope
        return self._http.request("POST", "", form=form, confidential=True).json()
