"""The threads of `watch`: one polls, one makes runs, and the others work the list."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from queue import Empty

from waldur_scim.local.watch.faults import Faults
from waldur_scim.local.watch.schedule import Schedule
from waldur_scim.local.watch.workers import WORKERS, Workers, take_over_queued_messages
from waldur_scim.settings.names import SETTINGS, SWITCH
from waldur_scim.sync import operations
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import request_slots
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.jobs import Lane

# As in a Lambda, each turn has an end, at which its leases and its share of the caps lapse.
_POLL_SECONDS = 180
_BATCH_SECONDS = 300
_RUN_SECONDS = 900
# A turn that is this far past its end hangs.
_GRACE = 60
_TICK = 1
_SCHEDULE_TICK = 3
# So that an outage costs the services little.
_PAUSE_AFTER_OUTAGE = 5
_POLLING, _SYNCING, _RUNNING = "Polling Waldur", "Syncing some users", "Making a run"


class Watch:
    def __init__(self, runtime: Runtime, interval: float, faults: Faults) -> None:
        """The caller must hold the state's `only_watch` lock."""
        self._runtime, self._interval, self._faults = runtime, interval, faults
        self._shared = Workers()
        self._stopping, self._has_polled = threading.Event(), threading.Event()
        #: For each thread, the time by which it must have begun its next turn.
        self._expected: dict[threading.Thread, float] = {}
        self._workers: list[threading.Thread] = []

    def start(self) -> None:
        # A process that was killed still has its share of the caps.
        request_slots.forget(self._runtime.store)
        take_over_queued_messages(self._runtime)
        self._spawn(_POLLING, _POLL_SECONDS, self._own_runtime(), self._poll)
        runtime = self._own_runtime()
        self._spawn(_RUNNING, _RUN_SECONDS, runtime, partial(self._run, Schedule(runtime)))
        self._workers = [
            self._spawn(_SYNCING, _BATCH_SECONDS, self._own_runtime(), partial(self._work, lanes))
            for lanes in WORKERS
        ]

    def stop(self, patience: float) -> bool:
        """Whether the batches under way ended in time. Polls and scans are safe to cut short."""
        self._stopping.set()
        give_up_at = time.monotonic() + patience
        for worker in self._workers:
            worker.join(max(0, give_up_at - time.monotonic()))
        return not any(worker.is_alive() for worker in self._workers)

    @property
    def is_alive(self) -> bool:
        """Whether every thread has started a new turn in time.

        An outage of a service does not affect this.
        """
        now = time.monotonic()
        return all(now < by for by in list(self._expected.values()))

    @property
    def is_switched_on(self) -> bool:
        return bool(SETTINGS[SWITCH].parse(self._runtime.source(False).get(SWITCH)))

    @property
    def cannot_use_the_state(self) -> bool:
        """Judged from the polls.

        Each of them writes to the state, so no separate write test is needed.
        """
        return self._faults.is_of_the_state(_POLLING)

    def _own_runtime(self) -> Runtime:
        return replace(self._runtime, make_dispatcher=lambda _: self._shared, alone=False)

    def _spawn(
        self, work: str, seconds: float, runtime: Runtime, turn: Callable[[Runtime], float]
    ) -> threading.Thread:
        """`turn` gives the seconds to wait before the next one."""

        def loop() -> None:
            pause = 0.0
            while not self._stopping.wait(pause):
                self._expected[thread] = time.monotonic() + seconds + _GRACE
                try:
                    runtime.ends_at = runtime.clock.now() + seconds
                    runtime.retry_cleanups()
                    pause = turn(runtime) if self.is_switched_on else _TICK
                except Exception as error:
                    self._faults.begin(work, error)
                    pause = max(_TICK, self._interval if work == _POLLING else 0)
                self._expected[thread] = time.monotonic() + pause + _GRACE

        thread = threading.Thread(target=loop, name=work, daemon=True)
        self._expected[thread] = time.monotonic() + _GRACE
        thread.start()
        return thread

    def _poll(self, runtime: Runtime) -> float:
        began = time.monotonic()
        try:
            operations.poll(runtime)
        finally:
            self._has_polled.set()
        runtime.observer.metric("Polls", 1)
        self._faults.end(_POLLING)
        return max(0, began + self._interval - time.monotonic())

    def _run(self, schedule: Schedule, runtime: Runtime) -> float:
        # The first poll goes first, so that no change falls between it and the first run.
        if not self._has_polled.wait(_TICK):
            return 0
        run: Callable[[], None] = schedule.run
        if not (self._shared.scans.empty() and schedule.is_due()):
            try:
                run = partial(schedule.scan, *self._shared.scans.get(timeout=_SCHEDULE_TICK))
            except Empty:
                return 0
        run()
        self._faults.end(_RUNNING)
        return 0

    def _work(self, lanes: Sequence[Lane], runtime: Runtime) -> float:
        wake_count = self._shared.wake_count
        results = self._shared.work(runtime, lanes)
        if errors := [result.error for result in results or () if result.error]:
            self._faults.begin(_SYNCING, errors[0])
            is_retrying = Lane.RETRY_GRANT in lanes and errors[0].stops_run
            return _PAUSE_AFTER_OUTAGE if is_retrying else _TICK / 10
        if not results:
            self._shared.wait(wake_count, _TICK if results is None else _TICK / 10)
        if self._faults.is_on(_SYNCING) and not _has_unfinished_work(runtime):
            self._faults.end(_SYNCING)
        return 0


def _has_unfinished_work(runtime: Runtime) -> bool:
    # A user who failed can be in any lane, because a new change moves their entry.
    lanes = (lane for lane in Lane if not lane.is_waiting)
    return any(work_list.due(runtime.store, lane, math.inf, limit=1) for lane in lanes)
