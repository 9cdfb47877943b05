"""Running one function over many items on a few threads."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from waldur_scim.errors import SyncError

log = logging.getLogger(__name__)
Item = TypeVar("Item")
Value = TypeVar("Value")
Progress = Callable[[int, int], None]


def in_parallel(
    work: Callable[[Item], Value],
    items: Sequence[Item],
    threads: int,
    progress: Progress | None = None,
) -> list[Value]:
    """The results in order. The first error is raised, and no further item is started."""
    results: dict[int, Value] = {}
    # Threads share one iterator: a future for each of 100,000 items would cost too much memory.
    positions = iter(range(len(items)))
    stopped = threading.Event()

    def drain() -> None:
        try:
            for position in positions:
                if stopped.is_set():
                    return
                results[position] = work(items[position])
                if progress:
                    progress(len(results), len(items))
        except BaseException:
            stopped.set()
            raise

    threads = min(threads, len(items))
    if threads <= 1:
        drain()
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            others = [pool.submit(drain) for _ in range(threads - 1)]
            drain()
            for other in others:
                other.result()
    return [results[position] for position in range(len(items))]


def isolated(work: Callable[[Item], Value]) -> Callable[[Item], Value | SyncError]:
    """Makes an item's failure its result, unless the failure concerns every item."""

    def attempt(item: Item) -> Value | SyncError:
        try:
            return work(item)
        except SyncError as error:
            if error.stops_run:
                raise
            return error
        except Exception as error:
            log.exception("Unexpected error")
            return SyncError(f"unexpected {type(error).__name__}; the log has the traceback")

    return attempt
