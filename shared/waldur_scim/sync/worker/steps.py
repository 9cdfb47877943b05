"""What the steps of a batch share, and the values that they hand on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from waldur_scim.errors import SyncError
from waldur_scim.http.parallel import isolated
from waldur_scim.sync.identity.pairing import UserAccount
from waldur_scim.sync.queue.jobs import Job, JobEntry
from waldur_scim.sync.services import Services
from waldur_scim.sync.state.users import UserRecord

T = TypeVar("T")
_HURRIED_PATIENCE = 1


class Mode(Enum):
    USUAL = auto()
    #: The users come from several messages, so nobody must wait for another's slow reads.
    SHARED = auto()
    #: The users are blocked, and lose their values even if Waldur does not answer.
    BLOCKING = auto()


class Leased(NamedTuple):
    entry: JobEntry
    record: UserRecord


class Failure(NamedTuple):
    #: The spec's name for what failed, which the log must keep.
    step: str
    error: SyncError


class Reading(NamedTuple):
    """A user's accounts, each with what it holds and what it should hold."""

    entry: JobEntry
    record: UserRecord
    accounts: tuple[UserAccount, ...] = ()
    failure: Failure | None = None
    #: It rests on what a run's scan saw, and not on the worker's own requests.
    from_scan: bool = False


class Planned(NamedTuple):
    reading: Reading
    #: The accounts again, each with a goal that allows only the removals that may be made.
    allowed: tuple[UserAccount, ...]


class Applied(NamedTuple):
    reading: Reading
    failure: Failure | None = None
    #: Waldur implies removals that this job was not allowed to make.
    removals_wait: bool = False
    #: A PATCH got no clear answer, so the SCIM service may still apply it.
    may_still_land: bool = False


class Batch:
    """One job, while one worker is on it."""

    def __init__(self, services: Services, job: Job, mode: Mode) -> None:
        self.services, self.job, self.mode = services, job, mode
        self.store, self.clock = services.runtime.store, services.runtime.clock
        #: Names this worker in its leases.
        self.owner = self.clock.unique_id()
        self._stopped_by: SyncError | None = None

    def attempt(self, work: Callable[[], T]) -> T | SyncError:
        """The value, or the error. After one that concerns everybody, no more work is started."""
        if self._stopped_by:
            return self._stopped_by
        try:
            return isolated(lambda _: work())(None)
        except SyncError as error:
            self._stopped_by = self._stopped_by or error
            return error

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """Inside, a slow request fails soon, and no failure stops later work."""
        limits = [client.http.limits for client in (self.services.waldur, self.services.scim)]
        patience, stopped_by = limits[0].patience, self._stopped_by
        for limit in limits:
            limit.patience = min(patience, _HURRIED_PATIENCE)
        try:
            yield
        finally:
            for limit in limits:
                limit.patience = patience
            self._stopped_by = stopped_by

    def log_fields(self, record: UserRecord) -> dict[str, str | None]:
        job = self.job
        return {
            "user": record.user,
            "username": record.username,
            "run": job.run,
            "trigger": job.trigger,
        }
