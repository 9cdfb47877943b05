"""Runs everything in this process, with no AWS and no memory between runs."""

from collections.abc import Callable, Mapping, Sequence

from waldur_scim.sync import consumer, reconciler
from waldur_scim.sync.jobs import Job
from waldur_scim.sync.memory import MemoryStore
from waldur_scim.sync.runtime import Observer, Runtime


class InlineDispatcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def send(self, jobs: Sequence[Job]) -> None:
        progress = self._runtime.observer.progress("Writing")
        done, total = 0, sum(len(job.items) for job in jobs)
        for job in jobs:
            for result in consumer.handle_job(self._runtime, job, last_try=True):
                if result.error and result.error.stops_run:
                    raise result.error
            done += len(job.items)
            progress(done, total)

    def plan_full_run(self, run_id: str, hop: int) -> None:
        reconciler.plan_full_run(self._runtime, run_id, hop)

    def recover_dead_letters(self, absorb: Callable[[Job], None]) -> None:
        """Without a queue there are none."""


def local_runtime(environment: Mapping[str, str], observer: Observer | None = None) -> Runtime:
    runtime = Runtime(lambda fresh: environment, MemoryStore(), observer, alone=True)
    runtime.dispatcher = InlineDispatcher(runtime)
    return runtime
