"""The embedded store: SQLite, in a file or in memory."""

import itertools
import json
import sqlite3
import sys
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from waldur_scim.errors import SyncError
from waldur_scim.local.database import DamagedState, Database, Use
from waldur_scim.local.processes import describe
from waldur_scim.sync.state.audit import Change
from waldur_scim.sync.state.older_releases import work_of_due_record
from waldur_scim.sync.state.store import AuditEntry, Data, Document, Link
from waldur_scim.sync.state.users import UserRecord
from waldur_scim.sync.state.work_entry import StoredWork, WorkEntry
from waldur_scim.sync.stored import FORMAT

_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS users (
    user TEXT PRIMARY KEY, data TEXT NOT NULL DEFAULT '{{}}', due_at REAL,
    lease_owner TEXT, lease_until REAL, process TEXT, expires_at REAL);
CREATE INDEX IF NOT EXISTS users_due ON users (due_at) WHERE due_at IS NOT NULL;
CREATE TABLE IF NOT EXISTS audit (
    user TEXT, id TEXT, at REAL, username TEXT, data TEXT, expires_at REAL, PRIMARY KEY (user, id));
CREATE INDEX IF NOT EXISTS audit_username ON audit (username);
CREATE TABLE IF NOT EXISTS documents (
    kind TEXT, key TEXT, data TEXT, version INTEGER, expires_at REAL, PRIMARY KEY (kind, key));
CREATE TABLE IF NOT EXISTS blobs (key TEXT PRIMARY KEY, data BLOB, expires_at REAL);
CREATE TABLE IF NOT EXISTS attendance (run TEXT PRIMARY KEY, process TEXT, expires_at REAL);
PRAGMA user_version = {FORMAT};
"""
#: The application id of a file that `backup` wrote.
BACKUP_MARK = b"WSCB"
_TABLES = ("users", "audit", "documents", "blobs", "attendance")
# As long as a run is kept.
_ATTENDANCE_KEPT = 90 * 86400
_WRITE_TEST_BYTES = 64 * 1024
_PAGE = 500
_LEASE_LAPSES_AFTER_SECONDS = 60


def _json(value: object) -> str:
    return json.dumps(value, default=vars)


def _parsed(text: str) -> Data:
    """SQLite keeps no checksums, so damage inside a row shows only here."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise DamagedState("the state file cannot be used: an entry in it is damaged") from None


def _work(data: Data, key: float | None) -> StoredWork:
    """`key` is the column `due_at`, which holds the entry's place on the work list."""
    if "work" not in data and key is not None:
        return work_of_due_record(data, key)
    return StoredWork.from_stored(data.get("work", {}))


def _record(user: str, text: str, key: float | None) -> UserRecord:
    data = _parsed(text)
    return UserRecord.from_stored({**data, "user": user}, _work(data, key).entry)


class SqliteStore:
    def __init__(
        self, path: Path | None = None, lock_wait: float | None = None, use: Use = Use.SHARED
    ) -> None:
        """In memory if there is no path. To open a state that exists writes nothing."""
        self.database = Database(path, lock_wait, use)
        self._rows, self._transaction = self.database.rows, self.database.transaction
        self._processes = self.database.processes
        self._process = self._processes.own if self._processes else None
        #: The process that kept each user's lease from us, at our last try.
        self._refused: dict[str, str] = {}
        try:
            self._prepare(use)
        except SyncError:
            self.close()
            raise

    def _prepare(self, use: Use) -> None:
        [(found,)] = self._rows("PRAGMA user_version")
        if found > FORMAT:
            raise SyncError(
                f"{self.database.path} holds format {found}, written by a later release"
            )
        if not found and use is Use.READ_ONLY:
            raise SyncError("it is neither a backup nor a state file")
        if not found:
            with self._transaction() as db:
                for statement in _SCHEMA.split(";"):
                    db.execute(statement)

    def close(self) -> None:
        self.database.close()

    def copy_in_memory(self) -> "SqliteStore":
        copy = SqliteStore()
        self.database.copy_to(copy.database)
        return copy

    def refused_leases(self) -> Counter[str]:
        """How many users each other process has kept from this one."""
        return Counter(map(describe, self._refused.values()))

    def suspended_attendant(self, run_id: str) -> str | None:
        """The process that works on the run, if its heartbeat has stopped.

        It needs repeated calls.
        """
        for (process,) in self._rows("SELECT process FROM attendance WHERE run = ?", run_id):
            if self._processes and self._processes.seems_suspended(process):
                return describe(process)
        return None

    def _has_ended(self, process: str) -> bool:
        return bool(self._processes and self._processes.has_ended(process))

    def _keeps_leases(self, process: str) -> bool:
        """A process renews its leases by its heartbeat, which stops when it is suspended."""
        if self._processes is None or process == self._process:
            return True
        stands_still = self._processes.seems_suspended(process, _LEASE_LAPSES_AFTER_SECONDS)
        return not (stands_still or self._has_ended(process))

    def prune(self, now: float) -> None:
        with self._transaction() as db:
            for table in _TABLES:
                db.execute(f"DELETE FROM {table} WHERE expires_at < ?", [now])

    def check_writable(self) -> None:
        self.put_blob("write test", bytes(_WRITE_TEST_BYTES), keep=0)
        self.delete_blob("write test")

    def check_sound(self) -> None:
        self.database.check_sound()

    def check_every_entry(self) -> None:
        """Also finds damage inside a row, which `check_sound` cannot see."""
        self.check_sound()
        self.database.parsed_rows("SELECT data FROM documents", lambda text: bool(_parsed(text)))
        for _ in itertools.chain(self.each_record(), self.audit_entries()):
            pass

    def was_written_by_backup(self) -> bool:
        return self._rows("PRAGMA application_id") == [(int.from_bytes(BACKUP_MARK),)]

    def lease(
        self, users: Collection[str], owner: str, now: float, until: float
    ) -> dict[str, UserRecord]:
        leased = {}
        with self._transaction() as db:
            for user in users:
                db.execute("INSERT OR IGNORE INTO users (user) VALUES (?)", [user])
                holder, expiry, process, text, due_at = db.execute(_LEASE_OF, [user]).fetchone()
                if holder in (None, owner) or expiry <= now or not self._keeps_leases(process):
                    db.execute(_TAKE_LEASE, [owner, until, self._process, user])
                    leased[user] = _take_in_marks(db, user, _parsed(text), due_at)
                    self._refused.pop(user, None)
                elif process != self._process:
                    self._refused[user] = process
        return leased

    def leased(self, users: Collection[str], now: float) -> set[str]:
        query = (
            "SELECT process FROM users WHERE user = ? AND lease_owner NOT NULL AND lease_until > ?"
        )
        holders = {user: process for user in users for (process,) in self._rows(query, user, now)}
        alive = set(filter(self._keeps_leases, set(holders.values())))
        return {user for user, process in holders.items() if process in alive}

    def save(self, records: Sequence[UserRecord], owner: str) -> None:
        with self._transaction() as db:
            for record in records:
                work = _leased_work(db, record.user, owner)._replace(before_lease=record.work)
                _put_user(db, record.user, record.to_stored(), work)

    def release(
        self, records: Sequence[UserRecord], owner: str, changes: Sequence[Change], keep: float
    ) -> None:
        with self._transaction() as db:
            for record in records:
                work = _leased_work(db, record.user, owner).after_release(record.work)
                _put_user(db, record.user, record.to_stored(), work)
                db.execute(
                    "UPDATE users SET lease_owner = NULL, expires_at = ? WHERE user = ?",
                    [None if record.is_needed or work.entry else keep, record.user],
                )
            _put_changes(db, changes, keep)

    def end_leases(self, users: Collection[str], owner: str) -> None:
        with self._transaction() as db:
            query = "UPDATE users SET lease_owner = NULL WHERE user = ? AND lease_owner = ?"
            db.executemany(query, [(user, owner) for user in users])

    def records(self, users: Collection[str] | None = None) -> dict[str, UserRecord]:
        query = "SELECT user, data, due_at FROM users"
        if users is None:
            return {record.user: record for record in self.database.parsed_rows(query, _record)}
        rows = [row for user in users for row in self._rows(f"{query} WHERE user = ?", user)]
        return {row[0]: _record(*row) for row in rows}

    def each_record(self) -> Iterator[UserRecord]:
        query = f"SELECT user, data, due_at FROM users WHERE user > ? ORDER BY user LIMIT {_PAGE}"
        last = ""
        while rows := self._rows(query, last):
            yield from (_record(*row) for row in rows)
            last = rows[-1][0]

    def mark(self, marks: Mapping[str, WorkEntry]) -> None:
        with self._transaction() as db:
            for user, mark in marks.items():
                db.execute("INSERT OR IGNORE INTO users (user) VALUES (?)", [user])
                holder, _, _, text, key = db.execute(_LEASE_OF, [user]).fetchone()
                data = _parsed(text)
                work = _work(data, key).with_mark(mark, is_leased=holder is not None)
                _put_user(db, user, data, work)

    def listed(self, lowest: float, highest: float, limit: int | None = None) -> dict[str, float]:
        query = (
            "SELECT user, due_at FROM users WHERE due_at BETWEEN ? AND ? ORDER BY due_at LIMIT ?"
        )
        return dict(self._rows(query, lowest, highest, limit or -1))

    def link(self, links: Collection[Link]) -> None:
        with self._transaction() as db:
            db.executemany(_PUT_DOCUMENT, [(*link, "{}", 0, None) for link in links])

    def unlink(self, links: Collection[Link]) -> None:
        with self._transaction() as db:
            db.executemany("DELETE FROM documents WHERE kind = ? AND key = ?", links)

    def linked(self, keys: Collection[str], below: str | None = None) -> dict[str, set[str]]:
        query = "SELECT key FROM documents WHERE kind = ?" + (" AND key < ?" if below else "")
        bound = [below] if below else []
        return {key: {member for (member,) in self._rows(query, key, *bound)} for key in keys}

    def history(self, user: str) -> list[Change]:
        rows = self._rows("SELECT data FROM audit WHERE user = ? ORDER BY at, rowid", user)
        return [Change.from_stored(_parsed(data)) for (data,) in rows]

    def changes_since(self, since: float) -> Iterator[Change]:
        entries = self._audit_pages("at >= ?", since)
        return (Change.from_stored(entry.data) for entry in entries if entry.is_change)

    def audit_entries(self, user: str | None = None) -> Iterator[AuditEntry]:
        return self._audit_pages("1") if user is None else self._audit_pages("user = ?", user)

    def _audit_pages(self, condition: str, *values: object) -> Iterator[AuditEntry]:
        """The file is not locked between pages, so a slow reader does not stop the sync."""
        query = (
            f"SELECT rowid, data, expires_at FROM audit WHERE rowid > ? AND {condition} "
            f"ORDER BY rowid LIMIT {_PAGE}"
        )
        last = 0
        while rows := self._rows(query, last, *values):
            yield from (AuditEntry(_parsed(data), keep) for _, data, keep in rows)
            last = rows[-1][0]

    def find_audit_entries(self, keys: Collection[tuple[str, str]]) -> list[AuditEntry]:
        query = "SELECT data, expires_at FROM audit WHERE user = ? AND id = ?"
        with self.database.reading():
            rows = [row for key in keys for row in self._rows(query, *key)]
        return [AuditEntry(_parsed(data), keep) for data, keep in rows]

    def put_audit_entries(self, entries: Sequence[AuditEntry]) -> None:
        with self._transaction() as db:
            _put_audit_entries(db, entries)

    def add_to_history(self, change: Change, keep: float) -> None:
        with self._transaction() as db:
            _put_changes(db, [change], keep)

    def attend(self, run_id: str) -> None:
        row = run_id, self._process, time.time() + _ATTENDANCE_KEPT
        with self._transaction() as db:
            db.execute("INSERT OR REPLACE INTO attendance VALUES (?, ?, ?)", row)

    def is_abandoned(self, run_id: str) -> bool:
        rows = self._rows("SELECT process FROM attendance WHERE run = ?", run_id)
        return any(self._has_ended(process) for (process,) in rows)

    def users_once_named(self, username: str) -> set[str]:
        rows = self._rows("SELECT user FROM audit WHERE username = ?", username.casefold())
        return {user for (user,) in rows}

    def document(self, kind: str, key: str) -> Document | None:
        query = "SELECT data, version FROM documents WHERE kind = ? AND key = ?"
        rows = self._rows(query, kind, key)
        return Document(_parsed(rows[0][0]), rows[0][1]) if rows else None

    def documents(self, kind: str, *, last: int | None = None, prefix: str = "") -> list[Data]:
        query = (
            "SELECT data FROM documents WHERE kind = ? AND key BETWEEN ? AND ? "
            "ORDER BY key DESC LIMIT ?"
        )
        rows = self._rows(query, kind, prefix, prefix + chr(sys.maxunicode), last or -1)
        return [_parsed(data) for (data,) in rows]

    def put_documents(
        self, kind: str, documents: Mapping[str, Data], keep: float | None = None
    ) -> None:
        rows = [(kind, key, _json(data), 0, keep) for key, data in documents.items()]
        with self._transaction() as db:
            db.executemany(_PUT_DOCUMENT, rows)

    def swap_document(self, kind: str, key: str, new: Document, keep: float | None = None) -> bool:
        with self._transaction() as db:
            query = "SELECT version FROM documents WHERE kind = ? AND key = ?"
            [version] = db.execute(query, [kind, key]).fetchone() or [0]
            if version + 1 != new.version:
                return False
            db.execute(_PUT_DOCUMENT, [kind, key, _json(new.data), new.version, keep])
        return True

    def delete_documents(self, kind: str, keys: Collection[str]) -> None:
        with self._transaction() as db:
            query = "DELETE FROM documents WHERE kind = ? AND key = ?"
            db.executemany(query, [(kind, key) for key in keys])

    def blob(self, key: str) -> bytes | None:
        rows = self._rows("SELECT data FROM blobs WHERE key = ?", key)
        return bytes(rows[0][0]) if rows else None

    def put_blob(self, key: str, data: bytes, keep: float) -> None:
        with self._transaction() as db:
            db.execute("INSERT OR REPLACE INTO blobs VALUES (?, ?, ?)", [key, data, keep])

    def delete_blob(self, key: str) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM blobs WHERE key = ?", [key])


_LEASE_OF = "SELECT lease_owner, lease_until, process, data, due_at FROM users WHERE user = ?"
_TAKE_LEASE = (
    "UPDATE users SET lease_owner = ?, lease_until = ?, process = ?, expires_at = NULL "
    "WHERE user = ?"
)
_PUT_DOCUMENT = "INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?, ?)"


def _put_changes(db: sqlite3.Connection, changes: Sequence[Change], keep: float) -> None:
    _put_audit_entries(db, [AuditEntry(change.to_stored(), keep) for change in changes])


def _put_audit_entries(db: sqlite3.Connection, entries: Sequence[AuditEntry]) -> None:
    # An update keeps the row's number, so a reader between two pages does not meet it twice.
    db.executemany(
        "INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (user, id) DO UPDATE "
        "SET at = excluded.at, data = excluded.data, expires_at = excluded.expires_at",
        [
            (*entry.key, entry.data["at"], entry.folded_name, _json(entry.data), entry.keep)
            for entry in entries
        ],
    )


def _leased_work(db: sqlite3.Connection, user: str, owner: str) -> StoredWork:
    query = "SELECT data, due_at FROM users WHERE user = ? AND lease_owner = ?"
    if not (row := db.execute(query, [user, owner]).fetchone()):
        raise SyncError("a user's lease has passed to another worker")
    return _work(_parsed(row[0]), row[1])


def _take_in_marks(db: sqlite3.Connection, user: str, data: Data, key: float | None) -> UserRecord:
    """For a user who has just been leased. Returns their record."""
    if (work := _work(data, key)).during_lease:
        _put_user(db, user, data, work.for_new_lease())
    return UserRecord.from_stored({**data, "user": user}, work.entry)


def _put_user(db: sqlite3.Connection, user: str, data: Data, work: StoredWork) -> None:
    entry = work.entry
    db.execute(
        "UPDATE users SET data = ?, due_at = ?, expires_at = NULL WHERE user = ?",
        [_json({**data, "work": work.to_stored()}), entry and entry.place.key, user],
    )
