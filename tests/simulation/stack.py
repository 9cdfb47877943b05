"""The AWS side: Lambdas that run the real code, their queues, and the table behind them."""

import json
from collections import defaultdict
from contextlib import nullcontext, suppress
from dataclasses import astuple, dataclass
from unittest.mock import patch

from greenlet import getcurrent

from tests.simulation.blocks import RemoteBlocks
from tests.simulation.scheduler import Violation
from waldur_scim.clock import iso_time
from waldur_scim.errors import SyncError
from waldur_scim.http.client import Network
from waldur_scim.local.sqlite import SqliteStore
from waldur_scim.settings.names import SWITCH
from waldur_scim.sync import operations
from waldur_scim.sync.runtime import Observer, Runtime
from waldur_scim.sync.state.store import Document
from waldur_scim.sync.work import messages
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Queue
from waldur_scim.sync.worker import job_runner, reading

WORKER_TIMEOUT, RECONCILER_TIMEOUT = 60, 900
_BATCH_SIZE = 10
_MAX_RECEIVES, _VISIBILITY_TIMEOUT, _RETRY_SECONDS = 5, 360, 15
# DynamoDB writes these an item at a time, so a crash can fall between two items.
_PIECEMEAL = ("mark", "put_documents", "delete_documents", "link", "unlink")


class AwsError(Exception):
    """A call to DynamoDB, SQS or Lambda failed, before or after taking effect."""


@dataclass
class Message:
    queue: Queue
    body: str
    receives: int = 0


def current_runtime():
    return nullcontext(getcurrent().runtime)


def noting_the_scan():
    """Patches that tell the referee, for each batch, how old a view it may act on."""
    sync_batch, from_scan = job_runner.sync_batch, reading._from_scan

    def begin(batch):
        getcurrent().scanned_at = None
        return sync_batch(batch)

    def use(batch, user):
        worker, person = getcurrent(), from_scan(batch, user)
        if person:
            at = user.entry.grant.scanned_at - batch.clock.skew
            worker.scanned_at = min(at, worker.scanned_at or at)
        return person

    return patch.object(job_runner, "sync_batch", begin), patch.object(reading, "_from_scan", use)


class _RefereedStore(SqliteStore):
    def __init__(self, referee):
        super().__init__()
        self._referee = referee

    def mark(self, marks):
        super().mark(marks)
        self._referee.note_told(user for user, mark in marks.items() if mark.removal_since)

    def release(self, records, *rest, **options):
        super().release(records, *rest, **options)
        self._referee.judge_work_list(self, [record.user for record in records])


class _RemoteStore:
    def __init__(self, store, call):
        self._store, self._call = store, call

    def attend(self, run_id):
        """As in DynamoDB, this and the next are no calls at all."""

    def is_abandoned(self, run_id):
        return False

    def __getattr__(self, name):
        method = getattr(self._store, name)

        def whole(*args, **kwargs):
            return self._call(lambda: method(*args, **kwargs))

        def piecemeal(*args, **kwargs):
            if name in ("link", "unlink"):
                pieces = [([link],) for link in args[0]]
            elif name == "mark":
                pieces = [({user: mark},) for user, mark in args[0].items()]
            elif name == "put_documents":
                pieces = [(args[0], {key: data}) for key, data in args[1].items()]
            else:
                pieces = [(args[0], [key]) for key in args[1]]
            for piece in pieces:
                whole(*piece, **kwargs)

        return piecemeal if name in _PIECEMEAL else whole


class Stack(Observer):
    """Also serves as every runtime's dispatcher and observer."""

    def __init__(self, scheduler, transport, referee, centre, settings, *, alone):
        self._scheduler, self._referee, self._alone = scheduler, referee, alone
        self._network = Network(scheduler, transport)
        self.settings = settings
        self.store = _RefereedStore(referee)
        self.blocks = RemoteBlocks(centre, self._aws_call)
        self.in_queues = 0
        self.dead_letters = []
        self._ready = defaultdict(list)
        self._warm = defaultdict(list)

    def invoke(self, kind, timeout, work, on_end=lambda error: None):
        """Runs `work` as a Lambda. `on_end` gets what it raised, and never hears of a crash."""
        scheduler = self._scheduler

        def body():
            invocation, warm = getcurrent(), self._warm[timeout]
            runtime = warm.pop() if warm and scheduler.chance(0.8) else self._cold_runtime()
            invocation.runtime, runtime.ends_at = runtime, invocation.ends_at + scheduler.skew
            scheduler.counts[f"invocation: {kind}"] += 1
            error = None
            try:
                with suppress(AwsError):
                    runtime.retry_cleanups()
                work(runtime)
            except (SyncError, AwsError) as expected:
                error = expected
                scheduler.note("raised", repr(error))
            scheduler.call()
            warm.append(runtime)
            on_end(error)

        return scheduler.spawn(kind, timeout, body)

    def _cold_runtime(self):
        store = _RemoteStore(self.store, self._aws_call)
        return Runtime(
            lambda fresh: self.settings,
            store,
            lambda _: self,
            self.blocks,
            self,
            self._network,
            alone=self._alone,
        )

    def _aws_call(self, effect):
        scheduler = self._scheduler
        scheduler.call()
        if not scheduler.chance(scheduler.weather.aws_error):
            return effect()
        scheduler.fault("AWS error")
        if scheduler.chance(0.5):
            effect()
        raise AwsError

    def _post(self, kind, deliver):
        """Loses, repeats and delays a message as the weather has it."""
        scheduler, weather = self._scheduler, self._scheduler.weather
        # Waldur never retries a webhook. AWS loses far less: only to a purge or to retention.
        if scheduler.chance(weather.message_loss / (1 if kind == "role" else 4)):
            scheduler.fault(f"{kind} message lost")
            return
        repeated = scheduler.chance(weather.message_disorder)
        if repeated:
            scheduler.fault("message repeated")
        for _ in range(1 + repeated):
            delay = scheduler.random.uniform(0, 0.3)
            if scheduler.chance(weather.message_disorder):
                scheduler.fault("message overtaken")
                delay = scheduler.random.choice([2, 10, 100, 800, 2000]) * (1 + delay)
            self.in_queues += 1
            scheduler.after(delay, deliver)

    def enqueue(self, queue, body, *, from_webhook=False):
        kind = "role" if from_webhook else "queued"
        self._post(kind, lambda: self._receive(Message(queue, body)))

    def webhook(self, event):
        if not event.reaches_hooks:
            return
        payload = {"created": iso_time(event.created), "message": event.message}
        payload |= {"context": event.context, "event_type": event.event_type}
        request = messages.parse(json.dumps(payload))
        if not request.is_empty:
            queue = Queue.ROLE if request.only_grants else Queue.REMOVAL
            self.enqueue(queue, request.encode(), from_webhook=True)

    def _receive(self, message):
        scheduler = self._scheduler
        if message.receives == _MAX_RECEIVES:
            scheduler.counts["event: dead letter"] += 1
            scheduler.note("dead letter", message.body)
            self.in_queues -= 1
            self.dead_letters.append(message)
            return
        self._ready[message.queue].append(message)
        # Messages that arrive close together reach one invocation.
        scheduler.after(scheduler.random.choice([0, 0, 1]), lambda: self._deliver(message.queue))

    def _deliver(self, queue):
        scheduler, size = self._scheduler, _BATCH_SIZE
        batch, self._ready[queue] = self._ready[queue][:size], self._ready[queue][size:]
        if not batch:
            return
        errors, answered = [], []
        for message in batch:
            message.receives += 1

        def on_end(raised):
            if raised:
                return
            answered.append(True)
            for message, error in zip(batch, errors, strict=True):
                self._acknowledge(message, error)

        def redeliver():
            for message in [] if answered else batch:
                self._receive(message)

        scheduler.after(_VISIBILITY_TIMEOUT, redeliver)
        self.invoke(
            queue.value, WORKER_TIMEOUT, lambda r: errors.extend(self._consume(r, batch)), on_end
        )

    def _acknowledge(self, message, error):
        if error is None:
            self.in_queues -= 1
            return
        if not isinstance(error, SyncError | AwsError):
            raise error
        delay = max(_RETRY_SECONDS << message.receives - 1, getattr(error, "retry_after", 0))
        self._scheduler.after(min(delay, 900), lambda: self._receive(message))

    def _consume(self, runtime, batch):
        deliveries = []
        began, was_on = self._scheduler.time, self.settings[SWITCH] == "true"
        for queue, body, receives in map(astuple, batch):
            self._scheduler.note(f"receive {receives}", body)
            is_last = receives == _MAX_RECEIVES
            deliveries.append(Delivery(queue, body, self._scheduler.time, is_last, receives > 1))
        errors = operations.handle_deliveries(runtime, deliveries)
        for delivery, error in zip(deliveries, errors, strict=True):
            if error is None and was_on and self.settings[SWITCH] == "true":
                marks = delivery.job(began).marks
                users = [user for user, mark in marks.items() if mark.removal_since]
                self._referee.note_told(users, began)
                self._referee.judge_work_list(self.store, users)
        return errors

    def send(self, queue, jobs):
        for job in jobs:
            self._aws_call(lambda job=job: self.enqueue(queue, job.encode()))

    def has_backlog(self, queue):
        return self._aws_call(lambda: bool(self._ready[queue]))

    def scan_for(self, run_id, hop):
        def deliver():
            self.in_queues -= 1
            self.invoke("plan", RECONCILER_TIMEOUT, lambda r: operations.scan_for(r, run_id, hop))

        self._aws_call(lambda: self._post("plan", deliver))

    def recover_dead_letters(self):
        def delete(message):
            self.dead_letters = [other for other in self.dead_letters if other is not message]

        for message in list(self.dead_letters):
            self._aws_call(lambda message=message: self.enqueue(message.queue, message.body))
            self._aws_call(lambda message=message: delete(message))

    def warn(self, message):
        self._scheduler.note("warning", message)
        if "without the store" in message:
            self._scheduler.counts["event: block without the store"] += 1

    def end_dead_leases(self):
        """On one machine, a lease and a share of the caps end with their process."""
        with self.store.database.transaction() as db:
            db.execute("UPDATE users SET lease_until = 0")
        if stored := self.store.document("state", "load"):
            cleared = Document({**stored.data, "shares": {}}, stored.version + 1)
            self.store.swap_document("state", "load", cleared)

    def metric(self, name, value):
        if value and name in ("FailedRuns", "ForeignValuesLost", "HeldRemovals"):
            self._scheduler.counts[f"event: alarm {name}"] += 1
            self._scheduler.note("alarm", name)

    def results(self, results):
        for result in results:
            self._scheduler.note("result", result.username, result.outcome, result.error or "")
            if "unexpected" in str(result.error) and "AwsError" not in str(result.error):
                raise Violation("no bug", result.error)
            # Such a block tells its operator that a sync may undo it.
            if not getcurrent().has_passed_over_the_store:
                self._referee.judge_result(getcurrent(), result)
