"""Turns a failed request into an error that names the cause and the setting to check."""

from dataclasses import dataclass
from typing import NamedTuple

import httpx

from waldur_scim.clock import Clock
from waldur_scim.errors import ServiceError, excerpt
from waldur_scim.http import environment
from waldur_scim.http.credentials import Credential
from waldur_scim.http.reply import Reply
from waldur_scim.http.retrying import LONGEST_PAUSE
from waldur_scim.http.tls import ClientCertificate

_PROXY_FAULTS = (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError)


class Service(NamedTuple):
    name: str
    error: type[ServiceError]
    url_setting: str
    timeout_setting: str
    media_type: str
    ca_setting: str = ""
    #: A reply with one of these keys holds somebody's credential, and is never quoted.
    secret_keys: tuple[str, ...] = ()
    #: If so, each GET gets a unique URL, because nginx's cache ignores `no-cache` and sends no
    #: `Age`.
    ignores_unknown_parameters: bool = False


@dataclass(frozen=True, repr=False)
class Failures:
    """Makes the errors for one service. Each also says whether another try could help."""

    service: Service
    base_url: str
    credential: Credential
    certificate: ClientCertificate
    proxy: environment.Proxy | None
    clock: Clock

    def certificate_refusal(self, said: str) -> ServiceError | None:
        cause = self.certificate.refusal(said, self.clock.now())
        message = f"{self.service.name} request failed: {self.base_url} {cause}"
        return self.service.error(message, stops_run=True) if cause else None

    def without_reply(self, error: httpx.HTTPError) -> ServiceError:
        service, proxy = self.service, self.proxy
        cause = f"{type(error).__name__} ({self.quote(str(error), 200)})"
        # TLS with the service, inside the proxy's tunnel, also fails as a ConnectError.
        if proxy and isinstance(error, _PROXY_FAULTS) and "[SSL" not in str(error):
            return service.error(
                f"the proxy in {proxy.variable} gave no connection to {self.base_url}: {cause}; "
                f"check {proxy.variable} and NO_PROXY",
                transient=True,
                stops_run=True,
            )
        route = f" through the proxy in {proxy.variable}" if proxy else ""
        untrusted, advice = "CERTIFICATE_VERIFY_FAILED" in str(error), ""
        if untrusted:
            suspects = filter(None, (environment.trust_variable(), service.url_setting))
            advice = f"; check {', '.join(suspects)} and {service.ca_setting}"
        elif isinstance(error, httpx.ReadTimeout):
            advice = f"; a slow service needs a higher {service.timeout_setting}"
        return service.error(
            f"{service.name} request failed: {cause} at {self.base_url}{route}{advice}",
            transient=not untrusted,
            stops_run=untrusted,
        )

    def stale(self) -> ServiceError:
        return self.service.error(
            f"{self.service.name} request was answered from a cache, so the answer may be out of "
            f"date; switch caching off for {self.base_url}",
            transient=True,
        )

    def refusal(self, reply: Reply, detail: str) -> ServiceError:
        service, status = self.service, reply.status
        if status < 400:
            detail = f"redirects are not followed; check {service.url_setting}"
        elif status == 401:
            detail = f"the credential was refused; check {self.credential.setting}"
            detail += f": {self.credential.advice}" if self.credential.advice else ""
        elif status == 407 and self.proxy:
            detail = f"the proxy wants a name and password; check {self.proxy.variable}"
        elif status in (502, 504) and self.proxy:
            detail = f"through the proxy in {self.proxy.variable}. {detail}".strip()
        if (asked := reply.asked_wait(self.clock.now())) > LONGEST_PAUSE:
            detail = f"it asks for a wait of {asked:.0f} s. {detail}".strip()
        return service.error(
            f"{service.name} request failed [{status}]" + (f": {detail}" if detail else ""),
            status=429 if reply.throttled else status,
            body=reply.json(),
            transient=reply.throttled or status == 408 or (status >= 500 and status != 501),
            stops_run=status < 400 or status in (401, 407),
            retry_after=asked,
        )

    def quote(self, text: str, length: int) -> str:
        return excerpt(self.credential.hide(text), length)
