"""Each handler, through the real template, with IAM enforced."""

import json

import boto3
import pytest
from botocore.exceptions import ClientError

from tests.support.faulty_scim import answering, is_patch
from tests.support.harness import nonzero, patches
from tests.support.local_stack import QUICK, eventually
from tests.support.whole_accounts import Scim2Server
from waldur_scim.aws.clients import client
from waldur_scim.errors import SyncError
from waldur_scim.waldur.events import COMMON_EVENTS
from waldur_scim_tools.sandbox.centre import (
    FOREIGN_VALUE,
    PLAIN_TOKEN,
    SCIM_KEY,
    STAFF_TOKEN,
    SYNC_TOKEN,
    ssh,
)
from waldur_scim_tools.sandbox.emulator import deploy
from waldur_scim_tools.sandbox.server import json_response
from waldur_scim_tools.sandbox.waldur import deliver_webhooks

SYNC_ALL = "/api/users/scim_sync_all/"


@pytest.mark.parametrize("opaque_ids", [False, True])
def test_a_role_change_in_waldur_becomes_an_entitlement(open_centre, deploy_stack, opaque_ids):
    centre = open_centre(Scim2Server(SCIM_KEY, opaque_ids=opaque_ids))
    stack = deploy_stack({**centre.settings(), "LOG_LEVEL": "debug"})
    alice = centre.add_member("alice", role=False, holds=[FOREIGN_VALUE])
    url, world = stack.deployed.webhook_url(), centre.world
    hook = {"destination_url": url, "event_types": COMMON_EVENTS}
    stack.api("POST", f"{centre.waldur_server.url}/api/hooks-web/", SYNC_TOKEN, json=hook)
    deliver_webhooks(world)

    for change, held in [
        (lambda: world.grant(alice, centre.project), [FOREIGN_VALUE, ssh("alice")]),
        (lambda: world.revoke(alice, centre.project), [FOREIGN_VALUE]),
        (lambda: world.grant(alice, centre.project), [FOREIGN_VALUE, ssh("alice")]),
        (lambda: world.set_resource_state(centre.resource, "Terminated"), [FOREIGN_VALUE]),
    ]:
        change()
        stack.drained()
        assert centre.scim.entitlements("alice") == held

    eventually(lambda: stack.messages().count("SCIM clear all entitlements for user alice") == 2)
    added = next(r for r in stack.logged() if r.get("message", "").startswith("SCIM add 1 "))
    assert (added["user"], added["trigger"]) == (alice, "role_change")
    assert any(message.startswith("PATCH http://127.0.0.1") for message in stack.messages())
    for secret in (url.rpartition("/")[2], SCIM_KEY, SYNC_TOKEN):
        assert secret not in stack.log_text()


def test_the_webhook_refuses_a_wrong_secret_and_bad_bodies(stack, centre):
    url, body = stack.deployed.webhook_url(), {"user_uuid": centre.add_member("alice")}
    for wrong in (url[:-1], url + "x", url[:-1] + "%C3%A9"):
        assert stack.http.post(wrong, json=body).status_code == 403
    form = stack.http.post(url, data={"event_type": "role_granted", "context": "user_uuid"})
    assert (form.status_code, "content_type to json" in form.text) == (400, True)
    large = stack.http.post(url, content=" " * 300_000)
    assert (large.status_code, "262144 bytes" in large.text) == (413, True)
    assert stack.http.post(url, json={"event_type": "auth_logged_out"}).status_code == 200
    assert stack.depth("role_queue") == 0
    assert centre.scim_server.requests == []


def test_direct_invoke_returns_what_changed(stack, centre):
    alice = centre.add_member("alice", holds=[ssh("old")])
    result = stack.invoke("sync-user", {"user_uuid": alice.upper()})
    assert (result["added"], result["removed"]) == ([ssh("alice")], [ssh("old")])
    with pytest.raises(SyncError, match="user_uuid is missing"):
        stack.invoke("sync-user", {"uuid": alice})


def test_a_failed_user_is_retried_and_a_malformed_message_is_kept(stack, centre):
    users = [centre.add_member(f"u{number}") for number in range(24)]
    refusals = [400, 400]

    def refuse_u3_twice(request, app):
        failing = request.method == "PATCH" and request.path.endswith("/u3") and refusals
        return json_response(refusals.pop(), {}) if failing else app(request)

    centre.scim_server.intercept = refuse_u3_twice
    stack.send("{not json")
    stack.send({"user_uuids": users})
    stack.drained()
    assert all(centre.scim.entitlements(f"u{n}") == [ssh(f"u{n}")] for n in range(24))
    assert len(patches(centre)) == 26
    assert any(m.startswith("Malformed message: the message is not JSON") for m in stack.messages())

    stack.hourly()
    dead = client("sqs").receive_message(QueueUrl=stack.names.role_dead_letters)["Messages"]
    assert [message["Body"] for message in dead] == ["{not json"]
    assert stack.depth("bulk_dead_letters") == 0


def test_a_leaver_who_keeps_failing_has_five_tries_after_the_first_and_is_kept(stack, centre):
    leaver = centre.add_member("alice", role=False, holds=[FOREIGN_VALUE, ssh("alice")])
    centre.scim_server.intercept = answering(400, is_patch)
    stack.http.post(stack.deployed.webhook_url(), json={"user_uuid": leaver})
    eventually(lambda: stack.depth("role_dead_letters"))
    assert len(patches(centre)) == 6
    centre.scim_server.intercept = None
    stack.hourly()
    stack.drained()
    assert centre.scim.entitlements("alice") == [FOREIGN_VALUE]
    assert stack.depth("role_dead_letters") == stack.depth("bulk_dead_letters") == 0


def test_a_batch_reports_only_its_failed_messages(stack, centre):
    bodies = [json.dumps({"user_uuid": centre.add_member(name)}) for name in ("alice", "bob")]
    records = [
        {
            "messageId": str(number),
            "receiptHandle": "none",
            "body": body,
            "attributes": {"ApproximateReceiveCount": "1", "SentTimestamp": "0"},
            "eventSourceARN": "arn:aws:sqs:us-east-1:000000000000:any",
        }
        for number, body in enumerate([bodies[0], "[]", bodies[1]])
    ]
    reply = stack.invoke("sync-batch", {"Records": records})
    assert reply == {"batchItemFailures": [{"itemIdentifier": "1"}]}
    assert centre.scim.entitlements("bob") == [ssh("bob")]


def test_the_full_sync_endpoint(stack, centre):
    centre.add_member("alice")
    for token, status in [(None, 401), ("wrong", 401), (PLAIN_TOKEN, 403), (SYNC_TOKEN, 403)]:
        assert stack.api("POST", SYNC_ALL, token).status_code == status
    assert stack.api("POST", SYNC_ALL, content=" " * 300_000).status_code == 413
    assert centre.scim_server.requests == []

    centre.scim_server.latency = 0.5
    reply = stack.api("POST", SYNC_ALL)
    assert reply.status_code == 200
    assert reply.json() == {"detail": "SCIM synchronization has been scheduled."}
    run = reply.headers["Location"]
    assert stack.api("POST", SYNC_ALL.rstrip("/")).headers["Location"] == run
    centre.scim_server.latency = 0
    assert nonzero(stack.ended(run)) == {"granted": 1, "unchanged": 3}
    for path in (run, "/api/held/"):
        assert stack.api("GET", path, PLAIN_TOKEN).status_code == 403
    assert stack.api("GET", "/api/runs/no-such-run/").status_code == 404

    stack.set(SCIM_MEMBERSHIP_SYNC_ENABLED="off")
    refused = stack.api("POST", SYNC_ALL)
    assert (refused.status_code, "SCIM_MEMBERSHIP_SYNC_ENABLED" in refused.text) == (409, True)
    centre.waldur_server.intercept = lambda request, app: json_response(502, {})
    assert stack.api("POST", SYNC_ALL).status_code == 503
    assert STAFF_TOKEN not in stack.log_text()


def test_held_removals_are_listed_and_decided_by_staff(stack, centre):
    stack.set(SCIM_BRAKE_USERS="1")
    for name in ("alice", "bob"):
        centre.add_member(name, role=False, holds=[ssh(name)])
    first = stack.full_sync()["id"]
    assert [hold["username"] for hold in stack.api("GET", "/api/held/").json()["held"]] == [
        "alice",
        "bob",
    ]
    for action in ("approve", "discard"):
        assert stack.api("POST", f"/api/runs/{first}/{action}/", PLAIN_TOKEN).status_code == 403
    assert stack.api("POST", f"/api/runs/{first}/discard/").status_code == 200
    assert stack.api("POST", f"/api/runs/{first}/approve/").status_code == 409
    assert patches(centre) == []

    approval = stack.api("POST", f"/api/runs/{stack.full_sync()['id']}/approve/")
    assert nonzero(stack.ended(approval.headers["Location"])) == {"revoked": 2}
    assert stack.api("GET", "/api/held/").json() == {"count": 0, "held": []}


def test_an_unconfigured_stack_skips_without_errors(deploy_stack, centre):
    stack, event = deploy_stack(), {"user_uuid": centre.add_member("alice")}
    for function in ("sync-user", "reconcile"):
        assert stack.invoke(function, event)["outcome"] == "skipped"
    stack.send(event)
    stack.drained()
    assert stack.depth("role_dead_letters") == 0
    skipped = ["SCIM sync skipped: SCIM_MEMBERSHIP_SYNC_ENABLED is off"] * 3
    eventually(lambda: stack.messages() == skipped)
    assert "WALDUR_API_URL" in stack.api("POST", SYNC_ALL).text

    stack.set(**{k: v for k, v in centre.settings().items() if k != "SCIM_API_KEY"})
    assert stack.invoke("sync-user", event)["reason"] == "SCIM_API_KEY is not set"


def test_settings_are_cached_but_a_rotated_key_is_picked_up_after_a_401(deploy_stack, centre):
    stack = deploy_stack(SettingsCacheSeconds="60")
    alice, bob = centre.add_member("alice"), centre.add_member("bob")
    assert stack.invoke("sync-user", {"user_uuid": alice})["outcome"] == "skipped"
    stack.set(**centre.settings())
    assert stack.invoke("sync-user", {"user_uuid": alice})["outcome"] == "granted"
    centre.scim.api_key = "rotated"
    stack.set(SCIM_API_KEY='{"key": "rotated"}')
    centre.scim_server.requests.clear()
    assert stack.invoke("sync-user", {"user_uuid": bob})["outcome"] == "granted"
    keys = [request.headers["x-api-key"] for request in centre.scim_server.requests]
    assert keys == [SCIM_KEY, "rotated", "rotated"]


def test_a_redeploy_keeps_settings_secrets_and_the_webhook_url(stack, centre):
    url = stack.deployed.webhook_url()
    updated = deploy(stack.name, {**QUICK, "LogRetentionDays": "30"}, update=True)
    assert updated.webhook_url() == url
    result = updated.invoke("sync-user", {"user_uuid": centre.add_member("alice")})
    assert result["outcome"] == "granted"


def test_the_webhooks_role_reaches_only_its_own_secret_and_queue(stack):
    role = client("lambda").get_function_configuration(
        FunctionName=stack.names.function("webhook")
    )["Role"]
    keys = client("sts").assume_role(RoleArn=role, RoleSessionName="test")["Credentials"]
    session = boto3.Session(keys["AccessKeyId"], keys["SecretAccessKey"], keys["SessionToken"])
    secrets = session.client("secretsmanager")
    assert secrets.get_secret_value(SecretId=stack.names.secret("WEBHOOK_SECRET"))["SecretString"]
    with pytest.raises(ClientError, match="AccessDenied"):
        secrets.get_secret_value(SecretId=stack.names.secret("SCIM_API_KEY"))
    with pytest.raises(ClientError, match="AccessDenied"):
        session.client("sqs").send_message(QueueUrl=stack.names.bulk_queue, MessageBody="{}")


def test_the_hourly_run_cleans_up_after_a_deleted_user_whom_we_never_synced(stack, centre):
    centre.world.delete_user(centre.add_member("mia", holds=[ssh("mia"), FOREIGN_VALUE]))
    assert stack.hourly()["counts"]["revoked"] == 1
    assert centre.scim.entitlements("mia") == [FOREIGN_VALUE]
