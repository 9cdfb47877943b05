"""The same work through the deployed template, with DynamoDB's requests counted on their way."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import httpx

from waldur_scim.aws import queues
from waldur_scim.aws.runtime import stack_runtime
from waldur_scim.settings import SETTINGS
from waldur_scim.sync import queries
from waldur_scim.sync.runtime import Observer
from waldur_scim_tools.bench.population import Population
from waldur_scim_tools.sandbox.centre import STAFF_TOKEN, ssh
from waldur_scim_tools.sandbox.emulator import deploy, running_emulator
from waldur_scim_tools.sandbox.server import Request, Response, Server


def _relay(request: Request) -> Response:
    emulator = urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc
    with closing(HTTPConnection(emulator)) as connection:
        connection.request(request.method, request.path, request.body, request.headers)
        reply = connection.getresponse()
        return Response(reply.status, reply.read(), {"Content-Type": "application/x-amz-json-1.0"})


class OnStack:
    def __init__(self, population: Population, dynamodb: Server, name: str) -> None:
        self._population, self._dynamodb = population, dynamodb
        self._stack = deploy(name, {})
        for setting, value in population.settings().items():
            self._stack.put_setting(SETTINGS[setting], value)
        self._http = httpx.Client(headers={"Authorization": f"Token {STAFF_TOKEN}"}, timeout=60)

    def dynamodb_counts(self) -> tuple[int, int, int]:
        """Since the last call: items written alone, items written in transactions, and reads."""
        plain = transacted = reads = 0
        for request in self._dynamodb.requests:
            action, body = request.headers["x-amz-target"].partition(".")[2], request.body
            if action in ("PutItem", "UpdateItem", "DeleteItem"):
                plain += 1
            elif action == "BatchWriteItem":
                plain += sum(map(len, json.loads(body)["RequestItems"].values()))
            elif action == "TransactWriteItems":
                transacted += len(json.loads(body)["TransactItems"])
            else:
                reads += 1
        self._dynamodb.requests.clear()
        return plain, transacted, reads

    def full_sync(self) -> None:
        self._wait_for(self._start_full_sync())

    def hourly(self) -> None:
        self._stack.invoke("reconcile", {})

    def role_change(self, name: str) -> None:
        centre = self._population.centre
        user = centre.world.users_by_name[name].uuid
        self._stack.invoke("sync-user", {"user_uuid": user})

    def revocation_during_import(self) -> float:
        """Seconds from the webhook's delivery until the value is gone."""
        centre = self._population.centre
        with centre.hours_ago(48):
            leaver = centre.add_member("leaver", holds=[ssh("leaver")])
        centre.scim_server.requests.clear()
        run = self._start_full_sync()
        while not any(request.method == "PATCH" for request in centre.scim_server.requests[-8:]):
            time.sleep(0.1)
        time.sleep(1)
        centre.world.revoke(leaver, centre.project)
        started = time.perf_counter()
        self._http.post(self._stack.webhook_url(), json={"user_uuid": leaver}).raise_for_status()
        while centre.scim.entitlements("leaver"):
            if time.perf_counter() - started > 120:
                raise SystemExit("the revocation was not applied")
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        if not queues.depth(self._stack.names.bulk_queue):
            raise SystemExit(f"the revocation took {seconds:.1f} s, and the import ended first")
        self._wait_for(run)
        return seconds

    def _start_full_sync(self) -> str:
        reply = self._http.post(f"{self._stack.api_url}/api/users/scim_sync_all/")
        return str(reply.raise_for_status().headers["Location"])

    def _wait_for(self, address: str) -> None:
        # Asked of the tables directly, so that the polling adds to none of the counts.
        runtime, run = stack_runtime(self._stack.names, Observer()), address.split("/")[-2]
        while (status := queries.run_status(runtime, run))["state"] in queries.UNDER_WAY:
            time.sleep(0.05 + status["pending"] / 2000)


@contextmanager
def dynamodb_relay() -> Iterator[Server]:
    """Runs the emulator, whose functions reach its DynamoDB through the server that is given."""
    with Server(_relay) as relay:
        os.environ["AWS_ENDPOINT_URL_DYNAMODB"] = relay.url
        with running_emulator():
            del os.environ["AWS_ENDPOINT_URL_DYNAMODB"]
            yield relay
