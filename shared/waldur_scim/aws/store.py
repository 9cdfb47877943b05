"""The sync's state in DynamoDB."""

import itertools
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import asdict
from typing import Any

import tenacity
from pynamodb.exceptions import PutError, TransactWriteError, UpdateError
from pynamodb.expressions.condition import Condition
from pynamodb.expressions.update import Action
from pynamodb.models import BatchWrite
from pynamodb.transactions import TransactWrite

from waldur_scim.aws.models import DUE, FORMAT, AuditItem, Item, RunItem, UserItem, connection
from waldur_scim.errors import SyncError
from waldur_scim.sync.state import BatchReport, Change, Control, Hold, Run, Share, UserRecord

_DAY = 86400
_RUNS_KEPT = 90 * _DAY
_BLOB_BYTES = 350_000
# With its audit entries, this many users stay well inside a transaction's 100 actions.
_USERS_PER_TRANSACTION = 20
_ITEMS_PER_BATCH = 25
_CONDITION_FAILED = "ConditionalCheckFailedException"


def _data(item: Item) -> dict[str, Any]:
    if item.format > FORMAT:
        raise SyncError(f"the tables hold format {item.format}, written by a later release")
    return dict(item.data or {})


def _record(item: UserItem) -> UserRecord:
    data = _data(item)
    data["pending"] = {name: Change(**change) for name, change in data.get("pending", {}).items()}
    return UserRecord(**{**data, "user": item.user, "due_at": item.due_at})


def _user_item(record: UserRecord, **attributes: Any) -> UserItem:
    data = asdict(record)
    due_at = data.pop("due_at")
    due = None if due_at is None else DUE
    return UserItem(data.pop("user"), data=data, due=due, due_at=due_at, **attributes)


def _was_contended(error: BaseException) -> bool:
    """A transaction and another worker's try for a lease can collide; botocore retries neither."""
    if isinstance(error, TransactWriteError):
        codes = {reason.code for reason in error.cancellation_reasons if reason}
        return bool(codes) and codes <= {"TransactionConflict", "ThrottlingError"}
    conflict = "TransactionConflictException"
    return isinstance(error, UpdateError) and error.cause_response_code == conflict


_despite_contention = tenacity.retry(
    retry=tenacity.retry_if_exception(_was_contended),
    stop=tenacity.stop_after_attempt(8),
    wait=tenacity.wait_random_exponential(multiplier=0.02, max=0.5),
    reraise=True,
)


class DynamoStore:
    @_despite_contention
    def lease(self, user: str, owner: str, now: float, until: float) -> UserRecord | None:
        item = UserItem(user)
        free = UserItem.lease_until.does_not_exist() | (UserItem.lease_until <= now)
        try:
            item.update(
                actions=[
                    UserItem.lease_owner.set(owner),
                    UserItem.lease_until.set(until),
                    UserItem.format.set(UserItem.format | FORMAT),
                    UserItem.expires_at.remove(),
                ],
                # Our own lease counts as free: botocore may repeat a request that succeeded.
                condition=free | (UserItem.lease_owner == owner),
            )
        except UpdateError as error:
            if error.cause_response_code == _CONDITION_FAILED:
                return None
            raise
        return _record(item)

    def save(self, records: Sequence[UserRecord], owner: str) -> None:
        for start in range(0, len(records), _USERS_PER_TRANSACTION):
            self._save_leased(records[start : start + _USERS_PER_TRANSACTION], owner)

    @_despite_contention
    def _save_leased(self, records: Sequence[UserRecord], owner: str) -> None:
        with TransactWrite(connection=connection()) as transaction:
            for item in map(_user_item, records):
                actions = [UserItem.data.set(item.data)]
                if item.due_at is not None:
                    actions += [UserItem.due.set(DUE), UserItem.due_at.set(item.due_at)]
                transaction.update(item, actions, condition=UserItem.lease_owner == owner)

    def release(
        self, records: Sequence[UserRecord], owner: str, changes: Sequence[Change], keep: float
    ) -> None:
        for start in range(0, len(records), _USERS_PER_TRANSACTION):
            self._release(records[start : start + _USERS_PER_TRANSACTION], owner, changes, keep)

    @_despite_contention
    def _release(
        self, records: Sequence[UserRecord], owner: str, changes: Sequence[Change], keep: float
    ) -> None:
        users = {record.user for record in records}
        with TransactWrite(connection=connection()) as transaction:
            for record in records:
                needed = record.written or record.pending or record.due_at is not None
                item = _user_item(record, expires_at=None if needed else int(keep))
                transaction.save(item, condition=UserItem.lease_owner == owner)
            for change in (change for change in changes if change.user in users):
                name, data = change.username.casefold(), asdict(change)
                transaction.save(
                    AuditItem(
                        change.user, change.id, username=name, data=data, expires_at=int(keep)
                    )
                )

    def records(self, users: Collection[str] | None = None) -> dict[str, UserRecord]:
        if users is None:
            items: Iterable[UserItem] = UserItem.scan(consistent_read=True)
        else:
            items = UserItem.batch_get(users, consistent_read=True)
        return {item.user: _record(item) for item in items}

    def due_times(self) -> dict[str, float]:
        return {item.user: item.due_at for item in UserItem.by_due_time.query(DUE)}

    def mark_due(self, users: Collection[str], now: float) -> None:
        actions: list[Action] = [
            UserItem.due.set(DUE),
            UserItem.due_at.set(now),
            UserItem.format.set(UserItem.format | FORMAT),
            UserItem.expires_at.remove(),
        ]
        for user in users:
            _despite_contention(UserItem(user).update)(actions=actions)

    def history(self, user: str) -> list[Change]:
        # DynamoDB deletes expired items days late.
        kept = AuditItem.expires_at > time.time()
        items = AuditItem.query(user, filter_condition=kept, consistent_read=True)
        return sorted((Change(**_data(item)) for item in items), key=lambda change: change.at)

    def users_once_named(self, username: str) -> set[str]:
        return {item.user for item in AuditItem.by_name.query(username.casefold())}

    def control(self) -> Control:
        data = _get("control", "stack") or {}
        data["shares"] = {owner: Share(**share) for owner, share in data.get("shares", {}).items()}
        return Control(**data)

    def swap_control(self, control: Control) -> bool:
        version = control.version + 1
        data = {**asdict(control), "version": version}
        item = RunItem("control", "stack", data=data, version=version)
        if control.version:
            return _put_if(item, RunItem.version == control.version)
        return _put_if(item, RunItem.version.does_not_exist())

    def run(self, run_id: str) -> Run | None:
        data = _get("run", run_id)
        return Run(**data) if data else None

    def latest_runs(self, count: int) -> list[Run]:
        items = RunItem.query("run", scan_index_forward=False, limit=count, consistent_read=True)
        return [Run(**_data(item)) for item in items]

    def put_run(self, run: Run) -> None:
        RunItem("run", run.id, data=asdict(run), expires_at=int(run.started_at + _RUNS_KEPT)).save()

    def report(self, run_id: str, number: int) -> BatchReport | None:
        data = _get(f"report/{run_id}", str(number))
        return BatchReport(**data) if data else None

    def reports(self, run_id: str) -> list[BatchReport]:
        return [BatchReport(**data) for data in _all(f"report/{run_id}")]

    def put_report(self, report: BatchReport) -> None:
        item = RunItem(
            f"report/{report.run}",
            str(report.number),
            data=asdict(report),
            succeeded=report.succeeded,
            # Outlives its run, which would otherwise look unfinished on its last day.
            expires_at=int(report.at + _RUNS_KEPT + 7 * _DAY),
        )
        _put_if(item, RunItem.id.does_not_exist() | (RunItem.succeeded == False))  # noqa: E712

    def holds(self) -> dict[str, Hold]:
        return {data["user"]: Hold(**data) for data in _all("hold")}

    def put_holds(self, holds: Sequence[Hold]) -> None:
        items = [RunItem("hold", hold.user, data=asdict(hold)) for hold in holds]
        _write_in_batches(items, BatchWrite.save)

    def drop_holds(self, users: Collection[str]) -> None:
        _write_in_batches([RunItem("hold", user) for user in users], BatchWrite.delete)

    def journal_part(self, run_id: str, number: int) -> bytes:
        def piece(index: int) -> RunItem:
            return RunItem.get(f"scan/{run_id}/{number}/{index}", "piece", consistent_read=True)

        first = piece(0)
        rest = map(piece, range(1, _data(first)["pieces"]))
        return b"".join(item.blob for item in itertools.chain([first], rest))

    def put_journal_part(self, run_id: str, number: int, data: bytes) -> None:
        starts = range(0, len(data), _BLOB_BYTES)
        # A hash key for each piece spreads the megabytes over DynamoDB's partitions.
        for index, start in enumerate(starts):
            RunItem(
                f"scan/{run_id}/{number}/{index}",
                "piece",
                data={"pieces": len(starts)},
                blob=data[start : start + _BLOB_BYTES],
                expires_at=int(time.time() + 7 * _DAY),
            ).save()


def _write_in_batches(
    items: Sequence[RunItem], operation: Callable[[BatchWrite[RunItem], RunItem], None]
) -> None:
    # When throttled, DynamoDB leaves items unprocessed; PynamoDB resends them twice, at once.
    @tenacity.retry(
        retry=tenacity.retry_if_exception(lambda e: isinstance(e, PutError) and not e.cause),
        stop=tenacity.stop_after_attempt(8),
        wait=tenacity.wait_random_exponential(multiplier=0.05, max=2),
        reraise=True,
    )
    def write(some: Sequence[RunItem]) -> None:
        with RunItem.batch_write() as batch:
            for item in some:
                operation(batch, item)

    for start in range(0, len(items), _ITEMS_PER_BATCH):
        write(items[start : start + _ITEMS_PER_BATCH])


def _get(kind: str, item_id: str) -> dict[str, Any] | None:
    try:
        return _data(RunItem.get(kind, item_id, consistent_read=True))
    except RunItem.DoesNotExist:
        return None


def _all(kind: str) -> Iterable[dict[str, Any]]:
    return map(_data, RunItem.query(kind, consistent_read=True))


def _put_if(item: RunItem, condition: Condition) -> bool:
    try:
        item.save(condition=condition)
    except PutError as error:
        if error.cause_response_code == _CONDITION_FAILED:
            return False
        raise
    return True
