"""The AWS side: Lambdas that run the real code, their queues, and the table behind them."""

import json
from collections import defaultdict
from dataclasses import dataclass

from greenlet import getcurrent

from tests.simulation.scheduler import Violation
from waldur_scim.clock import iso_time
from waldur_scim.errors import NotConfigured, SyncError
from waldur_scim.http import Network
from waldur_scim.sync import operations
from waldur_scim.sync.queue import messages
from waldur_scim.sync.queue.jobs import Job
from waldur_scim.sync.runtime import Observer, Runtime
from waldur_scim.sync.state.sqlite import SqliteStore

WORKER_TIMEOUT, RECONCILER_TIMEOUT = 60, 900
_MAX_RECEIVES, _VISIBILITY_TIMEOUT, _RETRY_SECONDS = 5, 360, 15
# DynamoDB writes these an item at a time, so a crash can fall between two items.
_PIECEMEAL = ("mark_due", "put_documents", "delete_documents")


class AwsError(Exception):
    """A call to DynamoDB, SQS or Lambda failed, before or after taking effect."""


@dataclass
class Message:
    queue: str
    body: str
    receives: int = 0


def current_runtime():
    return getcurrent().runtime


class _RemoteStore:
    def __init__(self, store, call):
        self._store, self._call = store, call

    def __getattr__(self, name):
        method = getattr(self._store, name)

        def whole(*args, **kwargs):
            return self._call(lambda: method(*args, **kwargs))

        def piecemeal(*args, **kwargs):
            if name == "mark_due":
                pieces = [([user], args[1]) for user in args[0]]
            elif name == "put_documents":
                pieces = [(args[0], {key: data}) for key, data in args[1].items()]
            else:
                pieces = [(args[0], [key]) for key in args[1]]
            for piece in pieces:
                whole(*piece, **kwargs)

        return piecemeal if name in _PIECEMEAL else whole


class Stack(Observer):
    """Also serves as every runtime's dispatcher and observer."""

    def __init__(self, scheduler, transport, referee, settings, *, alone):
        self._scheduler, self._referee, self._alone = scheduler, referee, alone
        self._network = Network(scheduler, transport)
        self.settings = settings
        self.store = SqliteStore()
        self.in_queues = 0
        self.dead_letters = []
        self._warm = defaultdict(list)

    def invoke(self, kind, timeout, work, on_end=lambda error: None):
        """Runs `work` as a Lambda. `on_end` gets what it raised, and never hears of a crash."""
        scheduler = self._scheduler

        def body():
            invocation, warm = getcurrent(), self._warm[timeout]
            runtime = warm.pop() if warm and scheduler.chance(0.8) else self._cold_runtime()
            invocation.runtime, runtime.ends_at = runtime, invocation.ends_at
            scheduler.counts[f"invocation: {kind}"] += 1
            error = None
            try:
                work(runtime)
            except (SyncError, AwsError) as expected:
                error = expected
                scheduler.note("raised", repr(error))
            scheduler.call()
            warm.append(runtime)
            on_end(error)

        scheduler.spawn(kind, timeout, body)

    def _cold_runtime(self):
        store = _RemoteStore(self.store, self._aws_call)
        runtime = Runtime(
            lambda fresh: self.settings, store, self, self._network, alone=self._alone
        )
        runtime.dispatcher = self
        return runtime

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

    def enqueue(self, queue, body):
        self._post(queue, lambda: self._receive(Message(queue, body)))

    def webhook(self, event):
        if not event.reaches_hooks:
            return
        payload = {"created": iso_time(event.created), "message": event.message}
        payload |= {"context": event.context, "event_type": event.event_type}
        request = messages.parse(json.dumps(payload))
        if not request.is_empty:
            self.enqueue("role", request.encode())

    def _receive(self, message):
        scheduler = self._scheduler
        if message.receives == _MAX_RECEIVES:
            scheduler.counts["event: dead letter"] += 1
            scheduler.note("dead letter", message.body)
            self.in_queues -= 1
            self.dead_letters.append(message)
            return
        message.receives += 1
        answered = []

        def on_end(error):
            answered.append(True)
            if error is None or isinstance(error, NotConfigured):
                self.in_queues -= 1
                return
            delay = max(_RETRY_SECONDS << message.receives - 1, getattr(error, "retry_after", 0))
            scheduler.after(min(delay, 900), lambda: self._receive(message))

        scheduler.after(_VISIBILITY_TIMEOUT, lambda: answered or self._receive(message))
        self.invoke(message.queue, WORKER_TIMEOUT, lambda r: self._consume(r, message), on_end)

    def _consume(self, runtime, message):
        self._scheduler.note(f"receive {message.receives}", message.body)
        last_try = message.receives == _MAX_RECEIVES
        if message.queue == "bulk":
            job = Job.decode(message.body)
            if any(item.grant for item in job.entries):
                getcurrent().scanned_at = job.scanned_at
            results = operations.handle_job(runtime, job, last_try=last_try)
        else:
            results = operations.handle_request(
                runtime, messages.parse(message.body), last_try=last_try
            )
        for result in results:
            if result.error:
                raise result.error

    def send(self, jobs):
        for job in jobs:
            self._aws_call(lambda job=job: self.enqueue("bulk", job.encode()))

    def scan_for(self, run_id, hop):
        def deliver():
            self.in_queues -= 1
            self.invoke("plan", RECONCILER_TIMEOUT, lambda r: operations.scan_for(r, run_id, hop))

        self._aws_call(lambda: self._post("plan", deliver))

    def recover_dead_letters(self, absorb):
        def delete(message):
            self.dead_letters = [other for other in self.dead_letters if other is not message]

        for message in list(self.dead_letters):
            if message.queue == "bulk":
                absorb(Job.decode(message.body))
            else:
                self._aws_call(lambda message=message: self.enqueue("role", message.body))
            self._aws_call(lambda message=message: delete(message))

    def metric(self, name, value):
        if value and name in ("FailedRuns", "ForeignValuesLost", "HeldRemovals"):
            self._scheduler.counts[f"event: alarm {name}"] += 1
            self._scheduler.note("alarm", name)

    def results(self, results):
        for result in results:
            self._scheduler.note("result", result.username, result.outcome, result.error or "")
            if "unexpected" in str(result.error) and "AwsError" not in str(result.error):
                raise Violation("no bug", result.error)
            self._referee.judge_result(getcurrent(), result)
