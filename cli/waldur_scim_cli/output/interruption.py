"""Ends the process on Ctrl-C, without waiting for threads whose requests may hang."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stopping_at_once(report: Callable[[], None]) -> Iterator[None]:
    """Safe around a sync, which saves each change before sending it and so survives a kill."""

    def stop(number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        try:
            report()
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(128 + number)

    before = signal.getsignal(signal.SIGINT)
    # A shell makes its background jobs ignore Ctrl-C.
    if before is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
