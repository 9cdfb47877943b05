"""Requests to one service: credentials, limits, retries and logging."""

import functools
import json
import logging
import math
import re
import ssl
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import httpx
import tenacity

from waldur_scim.clock import Clock
from waldur_scim.errors import OutOfTime, ServiceError
from waldur_scim.retrying import is_last_attempt, retry_after
from waldur_scim.text import excerpt

log = logging.getLogger(__name__)

MAX_REPLY_BYTES = 32 * 1024 * 1024
LONGEST_WAIT = 300
# A request given less time than this would only add an uncertain write.
_SHORTEST_REQUEST = 1.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)

Params = Mapping[str, str | int | Sequence[str]]


class Service(NamedTuple):
    name: str
    error: type[ServiceError]
    url_setting: str
    secret_setting: str
    timeout: float
    media_type: str
    ca_setting: str = ""
    #: A reply with one of these keys holds somebody's credential, and is never quoted.
    secret_keys: tuple[str, ...] = ()


@dataclass
class Allowance:
    """What one piece of work may ask of a service."""

    concurrency: int = 8
    deadline: float = math.inf
    paused_until: float = 0
    on_pause: Callable[[float], None] = lambda until: None
    #: How long one request may go on failing. A single try gets twice this at most.
    patience: float = math.inf
    slots: threading.Semaphore = field(init=False)

    def __post_init__(self) -> None:
        self.slots = threading.Semaphore(self.concurrency)


class Reply(NamedTuple):
    status: int
    headers: httpx.Headers
    text: str

    def json(self) -> Any:
        """The parsed body, or None where it is empty or not JSON."""
        try:
            return json.loads(self.text)
        except (ValueError, RecursionError):
            return None


@dataclass(frozen=True)
class Network:
    """How requests leave the process."""

    clock: Clock = field(default_factory=Clock)
    transport: httpx.BaseTransport | None = None
    #: Reads a secret setting again, past any cache.
    reload_secret: Callable[[str], str] | None = None


@functools.cache
def _tls_context(ca_bundle: str) -> ssl.SSLContext:
    context = httpx.create_ssl_context()
    if ca_bundle:
        context.load_verify_locations(cadata=ca_bundle)
        # Python 3.13 refuses a CA without a key usage extension, as openssl makes them by default.
        # `doctor` on an older Python would then pass while the functions fail.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class Http:
    def __init__(
        self,
        service: Service,
        base_url: str,
        secret: str,
        auth_header: Callable[[str], dict[str, str]],
        ca_bundle: str,
        network: Network,
    ) -> None:
        self.allowance = Allowance()
        self.clock = network.clock
        self._service = service
        self._base_url = base_url
        self._secret = secret
        self._every_secret = [secret]
        self._auth_header = auth_header
        self._reload_secret = network.reload_secret
        # Redirects stay off: one would turn a PATCH into a GET and take the key to another host.
        self._client = httpx.Client(
            verify=_tls_context(ca_bundle),
            transport=network.transport,
            limits=httpx.Limits(max_keepalive_connections=64),
            headers={"Accept": service.media_type, "User-Agent": "waldur-scim-sync"},
        )

    def close(self) -> None:
        self._client.close()

    def request(
        self,
        method: str,
        path: str,
        params: Params | None = None,
        *,
        body: object = None,
        headers: Mapping[str, str] | None = None,
        confidential: bool = False,
    ) -> Reply:
        """A 2xx reply, or the service's error. A write is resent only if it cannot have landed.

        The reply to a confidential request appears in no log and no error.
        """

        # Not httpx's own encoding: only form decoders read its "+" as a space.
        query = urlencode(params or {}, doseq=True, quote_via=quote)
        url = self._base_url + path + (f"?{query}" if query else "")

        def quoted(reply: Reply, length: int) -> str:
            secret = any(f'"{key}"' in reply.text for key in self._service.secret_keys)
            return "(withheld)" if confidential or secret else self._quote(reply.text, length)

        def send() -> Reply:
            reply = self._send(method, url, body, headers or {})
            if log.isEnabledFor(logging.DEBUG):
                log.debug("%s %s -> %d %s", method, url, reply.status, quoted(reply, 2000))
            return reply

        def attempt() -> Reply:
            secret, reply = self._secret, send()
            if reply.status in (401, 403) and self._secret_was_rotated(secret):
                reply = send()
            if reply.status >= 300:
                raise self._refusal(reply, "" if confidential else quoted(reply, 200))
            return reply

        def may_resend(error: BaseException) -> bool:
            if not isinstance(error, ServiceError) or not error.transient:
                return False
            unsent = error.status == 429 or isinstance(error.__cause__, _NEVER_SENT)
            return method == "GET" or unsent

        give_up_at = max(self.clock.now(), self.allowance.paused_until) + self.allowance.patience
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(may_resend),
            stop=lambda state: is_last_attempt(state, self.clock.now() >= give_up_at),
            wait=lambda state: self.clock.backoff(state.attempt_number),
            sleep=self.wait,
            reraise=True,
        )(attempt)

    def wait(self, seconds: float) -> None:
        """Sleeps, unless that would leave no time for another request."""
        left = self.allowance.deadline - self.clock.now() - _SHORTEST_REQUEST
        if seconds > min(left, LONGEST_WAIT):
            waiting = f"to wait {seconds:.0f} s for" if seconds >= 1 else "for another request to"
            raise OutOfTime(f"no time is left {waiting} {self._service.name}", seconds)
        if seconds > 0:
            self.clock.sleep(seconds)

    def _send(self, method: str, url: str, body: object, headers: Mapping[str, str]) -> Reply:
        allowance = self.allowance
        headers = {**headers, **self._auth_header(self._secret)}
        content = None
        if body is not None:
            headers["Content-Type"] = self._service.media_type
            content = json.dumps(body, ensure_ascii=False).encode()
        with allowance.slots:
            self.wait(max(0, allowance.paused_until - self.clock.now()))
            left = allowance.deadline - self.clock.now()
            timeout = min(self._service.timeout, 2 * allowance.patience, left)
            try:
                with self._client.stream(
                    method, url, content=content, headers=headers, timeout=timeout
                ) as response:
                    reply = self._read(response)
            except httpx.HTTPError as error:
                log.debug("%s %s -> %s", method, url, type(error).__name__)
                raise self._failure(error) from error
            self._pause_if_asked(reply)
        return reply

    def _failure(self, error: httpx.HTTPError) -> ServiceError:
        service = self._service
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        advice = f"; check {service.url_setting} and {service.ca_setting}" if untrusted else ""
        return service.error(
            f"{service.name} request failed: {type(error).__name__} "
            f"({self._quote(str(error), 200)}) at {self._base_url}{advice}",
            transient=not untrusted,
            stops_run=untrusted,
        )

    def _read(self, response: httpx.Response) -> Reply:
        # httpx times each read alone, so a reply that trickles in needs a limit of its own.
        give_up_at = min(self.clock.now() + 2 * self._service.timeout, self.allowance.deadline)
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
        if reply.status not in (429, 503):
            return
        now = self.clock.now()
        seconds = retry_after(reply.headers.get("Retry-After", ""), now)
        if reply.status == 429:
            seconds = seconds or self.clock.backoff(2)
        if seconds and now + seconds > self.allowance.paused_until:
            self.allowance.paused_until = now + seconds
            self.allowance.on_pause(now + seconds)

    def _secret_was_rotated(self, refused: str) -> bool:
        if self._reload_secret and self._secret == refused:
            self._secret = self._reload_secret(self._service.secret_setting) or refused
            if self._secret not in self._every_secret:
                self._every_secret.append(self._secret)
        return self._secret != refused

    def _refusal(self, reply: Reply, detail: str) -> ServiceError:
        service, status = self._service, reply.status
        if status < 400:
            detail = f"redirects are not followed; check {service.url_setting}"
        elif status == 401:
            detail = f"the credential was refused; check {service.secret_setting}"
        return service.error(
            f"{service.name} request failed [{status}]" + (f": {detail}" if detail else ""),
            status=status,
            body=reply.json(),
            transient=status in (408, 429) or (status >= 500 and status != 501),
            stops_run=status < 400 or status == 401,
        )

    def _quote(self, text: str, length: int) -> str:
        # Some servers echo the credential that they were sent.
        for secret in sorted(self._every_secret, key=len, reverse=True):
            text = _spellings(secret).sub("[secret]", text)
        return excerpt(text, length)


def _spellings(secret: str) -> re.Pattern[str]:
    """Matches the secret as it is, and as JSON, a URL or HTML would escape it."""

    def escaped(c: str) -> str:
        return rf"(?:\\{{0,3}}{re.escape(c)}|(?:%|\\{{1,2}}u00){ord(c):02x}|&#?\w{{2,6}};|\+)"

    return re.compile("".join(c if c.isalnum() else escaped(c) for c in secret), re.IGNORECASE)
