"""What a long scan has read so far, so that the next invocation need not read it again."""

import base64
import json
import zlib
from collections.abc import Callable
from typing import Any


class ScanJournal:
    def __init__(self, *saved: bytes) -> None:
        self._entries: dict[str, bytes] = {}
        for part in saved:
            for key, entry in json.loads(zlib.decompress(part)).items():
                self._entries[key] = base64.b64decode(entry)
        self._saved_keys = set(self._entries)

    def once(self, key: str, read: Callable[[], Any]) -> Any:
        """The JSON value that `read` gave for this key, now or in an earlier invocation."""
        if key in self._entries:
            return json.loads(zlib.decompress(self._entries[key]))
        value = read()
        self._entries[key] = zlib.compress(json.dumps(value).encode(), level=1)
        return value

    def unsaved(self) -> bytes:
        """The entries added since this journal was opened; empty if there are none."""
        added = {
            key: base64.b64encode(entry).decode()
            for key, entry in self._entries.items()
            if key not in self._saved_keys
        }
        return zlib.compress(json.dumps(added).encode()) if added else b""


class _NoJournal(ScanJournal):
    def once(self, key: str, read: Callable[[], Any]) -> Any:
        return read()


#: For a reading that no other invocation will continue.
NO_JOURNAL = _NoJournal()
