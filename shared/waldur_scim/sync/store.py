"""Where the state is kept: DynamoDB in the stack, memory on the command line."""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol, TypeVar

from waldur_scim.errors import SyncError
from waldur_scim.sync.state import BatchReport, Change, Control, Hold, Run, UserRecord

T = TypeVar("T")
_SWAP_ATTEMPTS = 50


class Store(Protocol):
    def lease(self, user: str, owner: str, now: float, until: float) -> UserRecord | None:
        """The user's record, or None while another owner's lease runs."""

    def save(self, records: Sequence[UserRecord], owner: str) -> None:
        """Fails unless `owner` still has the leases."""

    def release(
        self, records: Sequence[UserRecord], owner: str, changes: Sequence[Change], keep: float
    ) -> None:
        """Saves and ends the leases, each record at once with its changes, kept until `keep`."""

    def records(self, users: Collection[str] | None = None) -> dict[str, UserRecord]:
        """Those of the given users, or all."""

    def due_times(self) -> dict[str, float]: ...

    def mark_due(self, users: Collection[str], now: float) -> None: ...

    def history(self, user: str) -> list[Change]:
        """Oldest first."""

    def users_once_named(self, username: str) -> set[str]: ...

    def control(self) -> Control: ...

    def swap_control(self, control: Control) -> bool:
        """Stores it as the next version, unless another version was stored since it was read."""

    def run(self, run_id: str) -> Run | None: ...

    def latest_runs(self, count: int) -> list[Run]: ...

    def put_run(self, run: Run) -> None: ...

    def report(self, run_id: str, number: int) -> BatchReport | None: ...

    def reports(self, run_id: str) -> list[BatchReport]: ...

    def put_report(self, report: BatchReport) -> None:
        """Leaves a report that succeeded as it is."""

    def holds(self) -> dict[str, Hold]: ...

    def put_holds(self, holds: Sequence[Hold]) -> None: ...

    def drop_holds(self, users: Collection[str]) -> None: ...

    def journal_part(self, run_id: str, number: int) -> bytes: ...

    def put_journal_part(self, run_id: str, number: int, data: bytes) -> None: ...


def change_control(store: Store, change: Callable[[Control], T]) -> T:
    """Applies `change`, which may run more than once, and returns what it returned."""
    for _ in range(_SWAP_ATTEMPTS):
        control = store.control()
        before = repr(control)
        result = change(control)
        if repr(control) == before or store.swap_control(control):
            return result
    raise SyncError("too many invocations are changing the stack's shared state")
