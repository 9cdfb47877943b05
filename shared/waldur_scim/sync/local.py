"""Runs everything in this process, with no AWS."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from waldur_scim.errors import SettingError
from waldur_scim.settings.sources import LocalSettings
from waldur_scim.sync import operations
from waldur_scim.sync.queue.dispatcher import Queue
from waldur_scim.sync.queue.jobs import Job
from waldur_scim.sync.runs import progress
from waldur_scim.sync.runs.full_run import continue_scanning
from waldur_scim.sync.runtime import Observer, Runtime
from waldur_scim.sync.state import location
from waldur_scim.sync.state.block_files import BlockFiles
from waldur_scim.sync.state.blocks import NoBlockList
from waldur_scim.sync.state.runs import UNDER_WAY
from waldur_scim.sync.state.sqlite import SqliteStore
from waldur_scim.sync.worker.consumer import handle_job

_POLL_SECONDS = 0.5


class InlineDispatcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def send(self, queue: Queue, bodies: Sequence[str]) -> None:
        jobs = [Job.decode(body) for body in bodies]
        advance = self._runtime.observer.progress(
            "Removing" if queue is Queue.REMOVAL else "Writing"
        )
        done, total = 0, sum(len(job.entries) for job in jobs)
        for job in jobs:
            for result in handle_job(self._runtime, job, queue, last_try=True):
                if result.error and result.error.stops_run:
                    raise result.error
            done += len(job.entries)
            advance(done, total)

    def scan_for(self, run_id: str, hop: int) -> None:
        operations.scan_for(self._runtime, run_id, hop)

    def recover_dead_letters(self, absorb: Callable[[Job], None]) -> None:
        """Without a queue there are none."""


@contextmanager
def local_runtime(
    settings: LocalSettings | Mapping[str, str],
    observer: Observer | None = None,
    *,
    remember: bool = False,
) -> Iterator[Runtime]:
    """State is kept in the file that WALDUR_SCIM_STATE names or, with `remember`, a default one."""
    source = settings if isinstance(settings, LocalSettings) else LocalSettings(settings)
    environment = source(False)
    named = location.named_file(environment)
    path = named or (location.default_file(environment) if remember else None)
    observer = observer or Observer()
    try:
        store = SqliteStore(path)
    except OSError as error:
        cause = f"{path} cannot be written ({error.strerror})"
        if named:
            raise SettingError(f"{location.VARIABLE}: {cause}") from None
        observer.warn(
            f"{cause}, so nothing is remembered; {location.VARIABLE} can name another file"
        )
        store = SqliteStore()
    with closing(store):
        yield Runtime(
            source,
            store,
            InlineDispatcher,
            BlockFiles(Path(f"{path}.blocked")) if path else NoBlockList(),
            observer,
            alone=True,
            remembers=store.is_file,
            state_file=path if store.is_file else None,
        )


def finish_run(runtime: Runtime, run_id: str) -> dict[str, Any]:
    """The run once it has ended. Another process may be at it, and may be killed."""
    while (status := progress.status(runtime, run_id))["state"] in UNDER_WAY:
        runtime.clock.sleep(_POLL_SECONDS)
        continue_scanning(runtime)
    return status
