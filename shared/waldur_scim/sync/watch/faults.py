"""Logs a fault when it starts and when it ends, and not on every try."""

import logging
import threading
import time

from waldur_scim.errors import SyncError

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 10_000


class Faults:
    """Also a filter for the log's handler, which keeps each try from repeating its warnings."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._began: dict[str, float] = {}
        self._said: set[str] = set()

    def begin(self, work: str, error: Exception) -> None:
        with self._lock:
            self._began.setdefault(work, time.monotonic())
        unexpected = None if isinstance(error, SyncError) else error
        log.warning("%s fails, and is tried again: %s", work, error, exc_info=unexpected)

    def end(self, work: str) -> None:
        with self._lock:
            began = self._began.pop(work, None)
            if not self._began:
                self._said.clear()
            elif began is not None:
                self._said = {text for text in self._said if not text.startswith(work)}
        if began is not None:
            log.warning("%s works again, after %.0f s", work, time.monotonic() - began)

    def filter(self, record: logging.LogRecord) -> bool:
        run = getattr(record, "run", None)
        if record.levelno != logging.WARNING and not (record.levelno == logging.ERROR and run):
            return True
        text = record.getMessage().replace(run or "", "")
        with self._lock:
            if len(self._said) > _MOST_REMEMBERED:
                self._said.clear()
            is_new = text not in self._said
            self._said.add(text)
        return is_new
