"""Runs everything in this process, with no AWS and no memory between runs."""

from collections.abc import Callable, Mapping, Sequence

from waldur_scim.sync import operations
from waldur_scim.sync.queue.dispatcher import Queue
from waldur_scim.sync.queue.jobs import Job
from waldur_scim.sync.runtime import Observer, Runtime
from waldur_scim.sync.state.sqlite import SqliteStore
from waldur_scim.sync.worker.consumer import handle_job


class InlineDispatcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def send(self, queue: Queue, bodies: Sequence[str]) -> None:
        jobs = [Job.decode(body) for body in bodies]
        progress = self._runtime.observer.progress(
            "Removing" if queue is Queue.REMOVAL else "Writing"
        )
        done, total = 0, sum(len(job.entries) for job in jobs)
        for job in jobs:
            for result in handle_job(self._runtime, job, last_try=True):
                if result.error and result.error.stops_run:
                    raise result.error
            done += len(job.entries)
            progress(done, total)

    def scan_for(self, run_id: str, hop: int) -> None:
        operations.scan_for(self._runtime, run_id, hop)

    def recover_dead_letters(self, absorb: Callable[[Job], None]) -> None:
        """Without a queue there are none."""


def local_runtime(environment: Mapping[str, str], observer: Observer | None = None) -> Runtime:
    runtime = Runtime(lambda fresh: environment, SqliteStore(), observer, alone=True)
    runtime.dispatcher = InlineDispatcher(runtime)
    return runtime
