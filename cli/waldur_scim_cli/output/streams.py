"""Standard output and error that never raise, so that a sync is not cut short by its own log."""

import io
import os
import select
import sys
from typing import Any, TextIO


class Outlet(io.RawIOBase):
    """Keeps its first error, and from then on drops what it is given."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.error: OSError | None = None

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        while self.error is None:
            try:
                return os.write(self._descriptor, data)
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError as error:
                self.error = error
        return len(data)


def guard(name: str) -> Outlet:
    """Replaces `sys.stdout` or `sys.stderr`. What the locale cannot show is spelled out."""
    original: TextIO | None = getattr(sys, name)
    # A stream that was closed at the start has no descriptor: its number may be a file's by now.
    outlet = Outlet(original.fileno() if original else -1)
    stream = io.TextIOWrapper(
        io.BufferedWriter(outlet),
        encoding=original.encoding if original else "utf-8",
        errors="backslashreplace",
        line_buffering=bool(original and (original.line_buffering or _is_unbuffered(original))),
    )
    setattr(sys, name, stream)
    return outlet


def _is_unbuffered(stream: TextIO) -> bool:
    return bool(getattr(stream, "write_through", False))
