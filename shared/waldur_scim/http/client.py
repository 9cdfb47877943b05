"""Requests to one service: credentials, limits, retries and logging."""

import json
import logging
import secrets
import ssl
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from http.cookiejar import CookieJar, DefaultCookiePolicy
from urllib.parse import quote, urlencode

import httpx
import tenacity

from waldur_scim.clock import Clock
from waldur_scim.errors import OutOfTime, ServiceError
from waldur_scim.http import environment
from waldur_scim.http.connect_timeout import sharing_the_timeout
from waldur_scim.http.credentials import Credential, Headers
from waldur_scim.http.dates import revised_offset
from waldur_scim.http.failures import Failures, Service
from waldur_scim.http.limits import RequestLimits
from waldur_scim.http.reply import Reply
from waldur_scim.http.retrying import LONGEST_PAUSE, Pause, is_last_attempt
from waldur_scim.http.tls import ClientCertificate, tls_context
from waldur_scim.settings.names import SETTINGS

log = logging.getLogger(__name__)

MAX_REPLY_BYTES = 32 * 1024 * 1024
UNIQUE_PARAMETER = "_"
# With less time than this a request would time out, and a write might or might not land.
_SHORTEST_REQUEST = 1.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
_EVERY_REQUEST = {
    "User-Agent": "waldur-scim-sync",
    "Cache-Control": "no-cache",
    "Pragma": "no-cache",
}

Params = Mapping[str, str | int | Sequence[str]]


@dataclass(frozen=True)
class Network:
    """How requests leave the process."""

    clock: Clock = field(default_factory=Clock)
    transport: httpx.BaseTransport | None = None
    #: Reads a secret setting again, past any cache.
    reload_secret: Callable[[str], str] | None = None
    #: Called for each try, from any thread, with "Waldur", "SCIM" or "SCIM token".
    count_request: Callable[[str], None] = lambda service: None


def encoded(params: Params) -> str:
    # httpx would send a space as "+", which some servers take literally.
    return urlencode(params, doseq=True, quote_via=quote)


def _transport(
    url: str, ca_bundle: str, certificate: ClientCertificate, proxy: environment.Proxy | None
) -> httpx.BaseTransport:
    def context(address: str, shown: ClientCertificate | None = None) -> ssl.SSLContext | None:
        return tls_context(ca_bundle, shown) if address.lower().startswith("https:") else None

    transport = httpx.HTTPTransport(
        verify=context(url, certificate) or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        proxy=httpx.Proxy(proxy.url, ssl_context=context(proxy.url)) if proxy else None,
        limits=httpx.Limits(max_keepalive_connections=64),
    )
    return sharing_the_timeout(transport)


def _may_resend(method: str, retry: bool, error: BaseException) -> bool:
    if not isinstance(error, ServiceError) or not error.transient:
        return False
    unsent = error.status == 429 or isinstance(error.__cause__, _NEVER_SENT)
    return unsent or (method != "PATCH" and (retry or error.status == 503))


class Http:
    def __init__(
        self,
        service: Service,
        base_url: str,
        credential: Credential,
        ca_bundle: str,
        certificate: ClientCertificate,
        network: Network,
        timeout: float,
    ) -> None:
        self.limits = RequestLimits()
        self.clock = network.clock
        self.certificate = certificate
        #: How far the service's clock is ahead of ours. None until it has answered.
        self.clock_offset: float | None = None
        #: The service's own time at its last answer. A later change of our clock does not affect
        #: it.
        self.answered_at: float | None = None
        self._count_request = network.count_request
        self._service = service
        self._base_url = base_url
        self._credential = credential
        self._timeout = timeout
        self._timeout_was_raised = timeout > SETTINGS[service.timeout_setting].parse(None)
        proxy = None if network.transport else environment.proxy_for(base_url)
        self._failures = Failures(service, base_url, credential, certificate, proxy, self.clock)
        # Redirects stay off: one would turn a PATCH into a GET and take the key to another host.
        self._client = httpx.Client(
            transport=network.transport or _transport(base_url, ca_bundle, certificate, proxy),
            trust_env=False,
            # Some servers take a request with a session cookie for a browser's, and refuse it.
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
            headers={"Accept": service.media_type, **_EVERY_REQUEST},
        )

    def close(self) -> None:
        self._client.close()
        self._credential.close()

    def request(
        self,
        method: str,
        path: str,
        params: Params | None = None,
        *,
        body: object = None,
        form: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        confidential: bool = False,
        retry: bool = True,
    ) -> Reply:
        """A 2xx reply, or the service's error. A PATCH is resent only if it cannot have landed.

        The reply to a confidential request appears in no log and no error.
        Without `retry`, a request is resent only if it was throttled or never sent.
        """

        url = self._url(method, path, params or {})
        headers, content = dict(headers or {}), None
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
            content = urlencode(form).encode()
        elif body is not None:
            headers["Content-Type"] = self._service.media_type
            content = json.dumps(body, ensure_ascii=False).encode()

        def quoted(reply: Reply, length: int) -> str:
            secret = any(f'"{key}"' in reply.text for key in self._service.secret_keys)
            if confidential or secret:
                return "(withheld)"
            return self._failures.quote(reply.text, length)

        def send(proof: Headers) -> Reply:
            reply = self._send(method, url, content, headers | proof)
            if log.isEnabledFor(logging.DEBUG):
                log.debug("%s %s -> %d %s", method, url, reply.status, quoted(reply, 2000))
            return reply

        def attempt() -> Reply:
            reply = send(proof := self._credential.headers())
            refused = reply.status in (401, 403) and not reply.throttled
            if refused and self._credential.renew(proof, reply.status):
                reply = send(self._credential.headers())
            if reply.cached and method == "GET":
                raise self._failures.stale()
            if reply.status >= 300:
                raise self._failures.refusal(reply, "" if confidential else quoted(reply, 200))
            return reply

        return self._retrying(partial(_may_resend, method, retry))(attempt)

    def _retrying(self, may_resend: Callable[[BaseException], bool]) -> tenacity.Retrying:
        now = self.clock.now()
        give_up_at = now + self.limits.pause.left(now) + self.limits.patience
        pace, answered = self.limits.pace, self.limits.pace.answered

        def is_time_to_stop(state: tenacity.RetryCallState) -> bool:
            is_late = self.clock.now() >= give_up_at
            return (is_late and self.limits.dispensable) or is_last_attempt(
                state, self.limits.patience, is_late, pace.answered > answered
            )

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(may_resend),
            stop=is_time_to_stop,
            wait=lambda state: self.clock.backoff(state.attempt_number),
            sleep=self.wait,
            reraise=True,
        )

    def _url(self, method: str, path: str, params: Params) -> str:
        if method == "GET" and self._service.ignores_unknown_parameters:
            params = {**params, UNIQUE_PARAMETER: secrets.token_hex(6)}
        query = encoded(params)
        return self._base_url + path + (f"?{query}" if query else "")

    def wait(self, seconds: float) -> None:
        """Sleeps, unless that would leave no time for another request."""
        left = self.limits.deadline - self.clock.now() - _SHORTEST_REQUEST
        if self.limits.dispensable and seconds > min(left, self.limits.patience):
            message = f"{self._service.name} asks for a wait of {seconds:.0f} s"
            raise self._service.error(message)
        if seconds > left:
            waiting = f"to wait {seconds:.0f} s for" if seconds >= 1 else "for another request to"
            raise OutOfTime(f"no time is left {waiting} {self._service.name}", seconds)
        if seconds > 0:
            self.clock.sleep(seconds)

    def _send(self, method: str, url: str, content: bytes | None, headers: Headers) -> Reply:
        limits, timeout = self.limits, self._timeout
        if limits.dispensable or not self._timeout_was_raised:
            timeout = min(timeout, 2 * limits.patience)
        with limits.slots, self._after_any_pause():
            while seconds := limits.pace.take_turn(self.clock):
                self.wait(seconds)
            sent_at = self.clock.now()
            timeout = min(timeout, limits.deadline - sent_at)
            self._count_request(self._service.name)
            try:
                with self._client.stream(
                    method, url, content=content, headers=headers, timeout=timeout
                ) as response:
                    reply = self._read(response)
            except httpx.HTTPError as error:
                log.debug("%s %s -> %s", method, url, type(error).__name__)
                refusal = self._failures.certificate_refusal(str(error))
                raise refusal or self._failures.without_reply(error) from error
            if reply.status == 400 and (refusal := self._failures.certificate_refusal(reply.text)):
                raise refusal
            self._pause_if_asked(reply)
            self._learn_clock(reply, sent_at)
            if reply.status == 503 and "Retry-After" not in reply.headers:
                limits.pace.note_refusal(sent_at, self.clock.now())
            elif reply.status < 500:
                limits.pace.note_answer()
        return reply

    @contextmanager
    def _after_any_pause(self) -> Iterator[None]:
        """After a pause, waiting requests are sent one at a time: the first may be told to wait
        again.
        """
        limits = self.limits
        if not limits.pause.left(self.clock.now()):
            self.wait(0)
            yield
            return
        with limits.first_after_pause:
            self.wait(limits.pause.left(self.clock.now()))
            yield

    def _learn_clock(self, reply: Reply, sent_at: float) -> None:
        offset = self.clock_offset or 0
        if (date := reply.date) is not None and not reply.cached:
            offset = revised_offset(offset, date, sent_at, self.clock.now())
        self.clock_offset, self.answered_at = offset, sent_at + offset

    def _read(self, response: httpx.Response) -> Reply:
        # httpx times each read alone, so a reply that trickles in needs a limit of its own.
        give_up_at = min(self.clock.now() + 2 * self._timeout, self.limits.deadline)
        declared = response.headers.get("Content-Length", "")
        size = int(declared) if declared.isdecimal() else 0
        content = bytearray()
        for chunk in response.iter_bytes():
            content += chunk
            if max(size, len(content)) > MAX_REPLY_BYTES:
                raise self._service.error(
                    f"{self._service.name} sent a reply over the limit of {MAX_REPLY_BYTES} bytes"
                )
            if self.clock.now() > give_up_at:
                raise httpx.ReadTimeout("the reply came too slowly")
        return Reply(response.status_code, response.headers, content.decode("utf-8-sig", "replace"))

    def _pause_if_asked(self, reply: Reply) -> None:
        now = self.clock.now()
        seconds = min(reply.asked_wait(now), LONGEST_PAUSE)
        if reply.throttled:
            seconds = seconds or self.clock.backoff(2)
        if seconds > self.limits.pause.left(now):
            self.limits.pause = Pause(now, now + seconds)
            self.limits.on_pause(self.limits.pause)
