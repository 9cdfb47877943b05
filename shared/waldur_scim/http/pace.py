"""Spaces out requests to a service that answers 503 without saying how long to wait.

That is how nginx limits a rate, but also how a service is down. Only the first kind answers some
requests in between, so only then do we go on slowing down.
"""

import threading

from waldur_scim.clock import Clock

_FIRST_GAP = 0.1
_LONGEST_GAP = 2.0
_NEGLIGIBLE = 0.01
_SHRINKS_TO = 0.9


class Pace:
    def __init__(self) -> None:
        #: How many requests the service has let through.
        self.answered = 0
        self._gap = 0.0
        self._last_turn = 0.0
        self._slowed_at = 0.0
        self._answered_when_slowed = 0
        self._lock = threading.Lock()

    def take_turn(self, clock: Clock) -> float:
        """0 if the caller may send now. Otherwise the seconds to wait before asking again."""
        with self._lock:
            now = clock.now()
            waited = now - self._last_turn
            # It is negative after the host's clock was set back.
            if 0 <= waited < self._gap - _NEGLIGIBLE:
                return self._gap - waited
            self._last_turn = now
            return 0

    def note_answer(self) -> None:
        with self._lock:
            self.answered += 1
            self._gap = self._gap * _SHRINKS_TO if self._gap > _NEGLIGIBLE else 0

    def note_refusal(self, sent_at: float, now: float) -> None:
        with self._lock:
            at_present_pace = sent_at >= self._slowed_at
            if not self._gap or (at_present_pace and self.answered > self._answered_when_slowed):
                self._gap = min(max(2 * self._gap, _FIRST_GAP), _LONGEST_GAP)
                self._slowed_at, self._answered_when_slowed = now, self.answered
