"""A store that lasts as long as the process."""

import pickle
import threading
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeVar, cast

from waldur_scim.errors import SyncError
from waldur_scim.sync.state import BatchReport, Change, Control, Hold, Run, UserRecord

T = TypeVar("T")


def _copy(value: T) -> T:
    # Several times faster than copy.deepcopy.
    return cast(T, pickle.loads(pickle.dumps(value)))


class MemoryStore:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._records: dict[str, UserRecord] = {}
        self._leases: dict[str, tuple[str, float]] = {}
        self._changes: dict[str, dict[str, Change]] = defaultdict(dict)
        self._control = Control()
        self._runs: dict[str, Run] = {}
        self._reports: dict[str, dict[int, BatchReport]] = defaultdict(dict)
        self._holds: dict[str, Hold] = {}
        self._journal: dict[tuple[str, int], bytes] = {}

    def lease(self, user: str, owner: str, now: float, until: float) -> UserRecord | None:
        with self._lock:
            holder, expiry = self._leases.get(user, (owner, 0))
            if holder != owner and expiry > now:
                return None
            self._leases[user] = owner, until
            return _copy(self._records.get(user)) or UserRecord(user)

    def save(self, records: Sequence[UserRecord], owner: str) -> None:
        with self._lock:
            self._put(records, owner)

    def release(
        self, records: Sequence[UserRecord], owner: str, changes: Sequence[Change], keep: float
    ) -> None:
        with self._lock:
            self._put(records, owner)
            for record in records:
                del self._leases[record.user]
            for change in changes:
                self._changes[change.user][change.id] = _copy(change)

    def _put(self, records: Sequence[UserRecord], owner: str) -> None:
        if any(self._leases.get(record.user, ("", 0))[0] != owner for record in records):
            raise SyncError("a user's lease has passed to another worker")
        self._records |= {record.user: _copy(record) for record in records}

    def records(self, users: Collection[str] | None = None) -> dict[str, UserRecord]:
        with self._lock:
            wanted = self._records if users is None else users
            return _copy({user: self._records[user] for user in wanted if user in self._records})

    def due_times(self) -> dict[str, float]:
        with self._lock:
            return {user: r.due_at for user, r in self._records.items() if r.due_at is not None}

    def mark_due(self, users: Collection[str], now: float) -> None:
        with self._lock:
            for user in users:
                self._records.setdefault(user, UserRecord(user)).due_at = now

    def history(self, user: str) -> list[Change]:
        return sorted(_copy(self._changes[user]).values(), key=lambda change: change.at)

    def users_once_named(self, username: str) -> set[str]:
        changes = (change for trail in self._changes.values() for change in trail.values())
        return {c.user for c in changes if c.username.casefold() == username.casefold()}

    def control(self) -> Control:
        return _copy(self._control)

    def swap_control(self, control: Control) -> bool:
        with self._lock:
            if control.version != self._control.version:
                return False
            self._control = replace(_copy(control), version=control.version + 1)
            return True

    def run(self, run_id: str) -> Run | None:
        return _copy(self._runs.get(run_id))

    def latest_runs(self, count: int) -> list[Run]:
        return [_copy(self._runs[run_id]) for run_id in sorted(self._runs, reverse=True)[:count]]

    def put_run(self, run: Run) -> None:
        self._runs[run.id] = _copy(run)

    def report(self, run_id: str, number: int) -> BatchReport | None:
        return _copy(self._reports[run_id].get(number))

    def reports(self, run_id: str) -> list[BatchReport]:
        with self._lock:
            return _copy(list(self._reports[run_id].values()))

    def put_report(self, report: BatchReport) -> None:
        with self._lock:
            earlier = self._reports[report.run].get(report.number)
            if not (earlier and earlier.succeeded):
                self._reports[report.run][report.number] = _copy(report)

    def holds(self) -> dict[str, Hold]:
        with self._lock:
            return _copy(self._holds)

    def put_holds(self, holds: Sequence[Hold]) -> None:
        with self._lock:
            self._holds |= {hold.user: _copy(hold) for hold in holds}

    def drop_holds(self, users: Collection[str]) -> None:
        with self._lock:
            for user in users:
                self._holds.pop(user, None)

    def journal_part(self, run_id: str, number: int) -> bytes:
        return self._journal[run_id, number]

    def put_journal_part(self, run_id: str, number: int, data: bytes) -> None:
        self._journal[run_id, number] = data
