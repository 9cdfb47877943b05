"""Tells whether the process that took a lease or began a run in a state file is still there.

Without Lambda's deadline nothing else would free them. Each process keeps a file locked, and the
system unlocks it however the process ends. SQLite does the locking, as it can on every platform.
"""

import secrets
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

_STALE_SECONDS = 3600


class Processes:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.own = secrets.token_hex(8)
        folder.mkdir(mode=0o700, exist_ok=True)
        (folder / self.own).touch(mode=0o600)
        self._lock = sqlite3.connect(
            folder / self.own, isolation_level=None, check_same_thread=False
        )
        self._lock.execute("PRAGMA journal_mode = OFF")
        self._lock.execute("BEGIN EXCLUSIVE")
        self._remove_files_of_killed_processes()

    def close(self) -> None:
        self._lock.close()
        (self._folder / self.own).unlink(missing_ok=True)

    def has_ended(self, process: str) -> bool:
        if process == self.own:
            return False
        address = f"{(self._folder / process).absolute().as_uri()}?mode=ro"
        try:
            with closing(sqlite3.connect(address, uri=True, timeout=0)) as probe:
                probe.execute("PRAGMA schema_version")
        except sqlite3.OperationalError as error:
            return error.sqlite_errorcode != sqlite3.SQLITE_BUSY
        return True

    def _remove_files_of_killed_processes(self) -> None:
        for path in self._folder.iterdir():
            # A new file may be about to be locked.
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < time.time() - _STALE_SECONDS and self.has_ended(
                    path.name
                ):
                    path.unlink()
