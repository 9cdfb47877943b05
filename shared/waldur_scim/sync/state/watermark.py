"""How far the runs have got, and the one request for a full run."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from waldur_scim.sync.state.shared_record import SharedRecord
from waldur_scim.sync.state.store import Store

#: The spec's look back of the hourly run.
LOOKBACK = 2 * 3600
#: A run also looks back this far before the last one began, for changes that committed late.
OVERLAP = 5 * 60
# The clocks of two invocations may differ by a little.
_SLACK = 5


@dataclass(frozen=True)
class Watermark:
    #: Every change before this time, by Waldur's clock, has been dealt with or queued.
    watermark: float | None = None
    #: When a run last succeeded.
    reconciled_at: float | None = None
    #: When the last full run that saw everything started.
    full_at: float = 0
    #: When the first run of any kind was tried.
    first_at: float = 0
    #: When a full run was last asked for, and why.
    full_wanted_at: float = 0
    full_reason: str = "an earlier run did not finish"
    #: The same moment as `full_at`, by Waldur's clock.
    scanned_at: float = 0

    @property
    def full_run_owed(self) -> bool:
        return self.full_wanted_at > self.full_at

    def look_back_to(self, waldur_time: float) -> float:
        return min((self.watermark or math.inf) - OVERLAP, waldur_time - LOOKBACK)

    def is_ahead(self, now: float, waldur_time: float) -> bool:
        """Whether any stored time is in the future.

        A clock was then wrong, and none can be trusted.
        """
        ours = max(self.reconciled_at or 0, self.full_at, self.full_wanted_at, self.first_at)
        return ours > now + _SLACK or (self.watermark or 0) > waldur_time + _SLACK


_RECORD = SharedRecord(Watermark, ("state", "watermark"))


def read(store: Store) -> Watermark:
    return _RECORD.read(store)


def begin(store: Store, now: float) -> Watermark:
    """Sets the watermark on the first run ever, so that an outage from the start loses nothing."""

    def start(mark: Watermark) -> Watermark:
        watermark = now - LOOKBACK + OVERLAP if mark.watermark is None else mark.watermark
        return replace(mark, watermark=watermark, first_at=mark.first_at or now)

    return _RECORD.update(store, start)


def note_success(store: Store, now: float) -> None:
    """For a run that ended well but may have missed somebody, so that the watermark stays."""
    _RECORD.update(store, lambda mark: replace(mark, reconciled_at=now))


class Moment(NamedTuple):
    ours: float
    waldurs: float


def advance(store: Store, start: Moment, now: Moment, *, full: bool) -> Watermark:
    """`start` is when the run's survey began. A full run also replaces what a wrong clock wrote."""

    def change(mark: Watermark) -> Watermark:
        if full and mark.is_ahead(*now):
            mark = Watermark()
        elif mark.is_ahead(*now):
            return mark
        return replace(
            mark,
            watermark=max(mark.watermark or 0, start.waldurs),
            reconciled_at=now.ours,
            full_at=max(mark.full_at, start.ours) if full else mark.full_at,
            scanned_at=start.waldurs if full else mark.scanned_at,
        )

    return _RECORD.update(store, change)


def want_full_run(store: Store, at: float, reason: str) -> None:
    """The request stands until a full run that began at or after this time has succeeded."""

    def ask(mark: Watermark) -> Watermark:
        # A full run that a wrong clock dated in the future must not count as serving the request.
        if mark.full_at > at + _SLACK:
            mark = replace(mark, full_at=at - _SLACK)
        if at <= mark.full_wanted_at:
            return mark
        return replace(mark, full_wanted_at=at, full_reason=reason)

    _RECORD.update(store, ask)
