"""The same work through the deployed template, with DynamoDB's requests counted on their way."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import httpx

from waldur_scim.aws import queues
from waldur_scim.aws.clients import client
from waldur_scim.aws.runtime import stack_runtime
from waldur_scim.http.client import Network
from waldur_scim.settings.names import SETTINGS
from waldur_scim.sync import queries
from waldur_scim.sync.runtime import Observer
from waldur_scim.sync.work.jobs import Queue
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.hooks import register_hook
from waldur_scim_tools.bench.population import Population
from waldur_scim_tools.sandbox.centre import STAFF_TOKEN, SYNC_TOKEN
from waldur_scim_tools.sandbox.emulator import deploy, running_emulator
from waldur_scim_tools.sandbox.server import Request, Response, Server
from waldur_scim_tools.sandbox.waldur import deliver_webhooks

_KEEP_ALIVE_SECONDS = 2
# The template's limits for the webhook. The emulator gives it those of the rest of the API.
_WEBHOOK_THROTTLE = {"rateLimit": "100", "burstLimit": "500"}


class _Relay(threading.local):
    """Keeps a connection for each thread, because new ones would cost the emulator CPU time."""

    def __init__(self) -> None:
        self._connection = HTTPConnection(urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc)
        self._used_at = 0.0

    def __call__(self, request: Request) -> Response:
        if time.monotonic() > self._used_at + _KEEP_ALIVE_SECONDS:
            self._connection.close()
        self._connection.request(request.method, request.path, request.body, request.headers)
        reply, self._used_at = self._connection.getresponse(), time.monotonic()
        return Response(reply.status, reply.read(), {"Content-Type": "application/x-amz-json-1.0"})


def dynamodb_counts(requests: list[Request]) -> tuple[int, int, int]:
    """Items written alone, items written in transactions, and reads. It empties the list."""
    plain = transacted = reads = 0
    for request in requests:
        action, body = request.headers["x-amz-target"].partition(".")[2], request.body
        if action in ("PutItem", "UpdateItem", "DeleteItem"):
            plain += 1
        elif action == "BatchWriteItem":
            plain += sum(map(len, json.loads(body)["RequestItems"].values()))
        elif action == "TransactWriteItems":
            transacted += len(json.loads(body)["TransactItems"])
        else:
            reads += 1
    requests.clear()
    return plain, transacted, reads


def wait_until(
    condition: Callable[[], object], interval: float = 0.02, patience: float = 60
) -> None:
    give_up_at = time.monotonic() + patience
    while not condition():
        if time.monotonic() > give_up_at:
            raise SystemExit(f"the stack had not done its work after {patience} s")
        time.sleep(interval)


class OnStack:
    def __init__(
        self, population: Population, name: str, settings: Mapping[str, str] | None = None
    ) -> None:
        self._centre = population.centre
        self._stack = deploy(name, {})
        for setting, value in {**population.settings(), **(settings or {})}.items():
            self._stack.put_setting(SETTINGS[setting], value)
        self._http = httpx.Client(headers={"Authorization": f"Token {STAFF_TOKEN}"}, timeout=60)
        # It asks the tables directly, so that watching adds to none of the counts.
        self.runtime = stack_runtime(self._stack.names, Observer())

    def register_webhook(self) -> None:
        """From here on, each change in Waldur is posted to the stack as Waldur would post it."""
        api = urlsplit(self._stack.outputs["ApiUrl"])
        client("apigateway").update_stage(
            restApiId=api.netloc.partition(".")[0],
            stageName=api.path.strip("/"),
            patchOperations=[
                {"op": "replace", "path": f"/*/*/throttling/{limit}", "value": value}
                for limit, value in _WEBHOOK_THROTTLE.items()
            ],
        )
        waldur = WaldurClient(self._centre.waldur_server.url, SYNC_TOKEN, "", Network())
        register_hook(waldur, self._stack.webhook_url())
        deliver_webhooks(self._centre.world)

    def full_sync(self) -> None:
        self.wait_for(self.start_full_sync())

    def hourly(self) -> None:
        if self._stack.invoke("reconcile", {})["kind"] != "recent":
            raise SystemExit("the hourly run became a full one")

    def role_change(self, name: str) -> None:
        self._stack.invoke("sync-user", {"user_uuid": self._centre.world.users_by_name[name].uuid})

    def start_full_sync(self) -> str:
        reply = self._http.post(f"{self._stack.api_url}/api/users/scim_sync_all/")
        return str(reply.raise_for_status().headers["Location"].split("/")[-2])

    def wait_for(self, run: str) -> None:
        def has_ended() -> bool:
            # A status reads every job's report, which would take the emulator from the workers.
            if jobs := self.bulk_jobs():
                time.sleep(jobs / 100)
                return False
            return queries.run_status(self.runtime, run)["state"] not in queries.UNDER_WAY

        wait_until(has_ended, 0.05, patience=900)

    def bulk_jobs(self) -> int:
        return queues.depth(self._stack.names.bulk_queue)

    def drain(self) -> None:
        urls = [self._stack.names.queue_url(queue.value) for queue in Queue]
        wait_until(lambda: not any(map(queues.depth, urls)), 0.2, patience=180)


@contextmanager
def dynamodb_relay() -> Iterator[Server]:
    """Runs the emulator, whose functions reach its DynamoDB through the server that is given."""
    with Server(_Relay()) as relay:
        os.environ["AWS_ENDPOINT_URL_DYNAMODB"] = relay.url
        with running_emulator():
            del os.environ["AWS_ENDPOINT_URL_DYNAMODB"]
            yield relay
