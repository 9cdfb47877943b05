"""A service's reply, and what its status and headers mean."""

import re
from typing import Any, NamedTuple

import httpx

from waldur_scim import json_text
from waldur_scim.http.dates import http_date
from waldur_scim.http.retrying import retry_after


class Reply(NamedTuple):
    status: int
    headers: httpx.Headers
    text: str

    @property
    def throttled(self) -> bool:
        # Some gateways throttle with 403, and only the header tells that from a refused key.
        return self.status == 429 or (self.status == 403 and "Retry-After" in self.headers)

    @property
    def date(self) -> float | None:
        return http_date(self.headers.get("Date", ""))

    @property
    def cached(self) -> bool:
        return re.match(r"0*[1-9]", self.headers.get("Age", "")) is not None

    def asked_wait(self, now: float) -> float:
        """The seconds in Retry-After, where the status gives that header a meaning."""
        if not (self.throttled or self.status == 503):
            return 0
        return retry_after(self.headers.get("Retry-After", ""), self.date or now)

    def json(self) -> Any:
        """The parsed body, or None where it is empty or not JSON."""
        try:
            return json_text.parse(self.text)
        except (ValueError, RecursionError):
            return None
