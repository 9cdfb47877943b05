"""How often a request is tried, and how long a server may make us wait."""

from typing import NamedTuple

import tenacity

from waldur_scim.errors import ServiceError
from waldur_scim.http.dates import http_date

ATTEMPTS = 5
ATTEMPTS_WHEN_THROTTLED = 10


class Pause(NamedTuple):
    """A time for which a service has asked us to wait."""

    start: float = 0
    end: float = 0

    def left(self, now: float) -> float:
        """Nothing if the clock has been set back to before its start, beyond a second's skew."""
        return max(0, self.end - now) if now >= self.start - 1 else 0


def is_last_attempt(
    state: tenacity.RetryCallState, out_of_patience: bool, others_got_through: bool
) -> bool:
    error = state.outcome.exception() if state.outcome else None
    status = error.status if isinstance(error, ServiceError) else None
    if status == 429:
        return state.attempt_number >= ATTEMPTS_WHEN_THROTTLED
    most = ATTEMPTS_WHEN_THROTTLED if status == 503 and others_got_through else ATTEMPTS
    return out_of_patience or state.attempt_number >= most


def retry_after(header: str, now: float) -> float:
    """Seconds that the header asks for. Capped, so that one bad header cannot stall the stack."""
    try:
        seconds = float(header)
    except ValueError:
        seconds = (http_date(header) or now) - now
    return min(seconds, 3600) if seconds > 0 else 0
