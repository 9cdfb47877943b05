"""DynamoDB, on the template's tables, and the in-memory store behave alike."""

import io
import json
import time
from pathlib import Path

import pytest
from botocore.awsrequest import AWSResponse
from pynamodb.exceptions import TransactWriteError
from urllib3 import HTTPResponse

from tests.support.local_stack import LocalStack
from waldur_scim.aws.clients import client
from waldur_scim.aws.models import connection, use_tables
from waldur_scim.aws.store import DynamoStore
from waldur_scim.errors import SyncError
from waldur_scim.sync.jobs import Grant, Item, Job
from waldur_scim.sync.memory import MemoryStore
from waldur_scim.sync.state import BatchReport, Change, Hold, Run, Share, UserRecord

LATER = time.time() + 3600


@pytest.fixture(scope="module")
def names(emulator_log):
    stack = LocalStack(emulator_log, {}, {})
    yield stack.names
    stack.delete()


@pytest.fixture
def dynamo(names):
    use_tables(names)
    database = client("dynamodb")
    keys = {names.users_table: ["user"], names.audit_table: ["user", "id"]}
    for table, key in {**keys, names.runs_table: ["kind", "id"]}.items():
        for page in list(database.get_paginator("scan").paginate(TableName=table)):
            for item in page["Items"]:
                database.delete_item(TableName=table, Key={name: item[name] for name in key})
    return DynamoStore()


@pytest.fixture(params=["dynamo", "memory"])
def store(request):
    return request.getfixturevalue("dynamo") if request.param == "dynamo" else MemoryStore()


def change(user="u", change_id="c1", name="Alice", at=5):
    return Change(change_id, at, user, name, "hourly", "r", {"v": "why"}, {})


def test_a_lease_excludes_others_until_it_expires_and_then_fences_its_owner_out(store):
    record = store.lease("u", "one", now=0, until=60)
    assert record == UserRecord("u")
    assert store.lease("u", "two", now=59, until=119) is None
    record.pending["alice"], record.due_at = change(), 7
    store.save([record], "one")
    assert store.lease("u", "two", now=59, until=119) is None

    assert store.lease("u", "two", now=60, until=120) == record
    with pytest.raises((SyncError, TransactWriteError)):
        store.release([UserRecord("u")], "one", [change()], LATER)
    assert store.history("u") == []
    assert store.due_times() == {"u": 7}

    store.release([UserRecord("u", "alice")], "two", [change()], LATER)
    assert store.lease("u", "three", now=61, until=121) == UserRecord("u", "alice")
    assert store.history("u") == [change()]
    assert store.users_once_named("ALICE") == {"u"}
    assert store.due_times() == {}


def test_batches_larger_than_dynamodb_takes_at_once(store):
    users = [f"u{number}" for number in range(110)]
    records = [store.lease(user, "one", 0, 60) for user in users]
    store.release(records, "one", [change(user) for user in users], LATER)
    assert store.records([*users, "unknown"]).keys() == store.records().keys() == set(users)
    store.put_holds([Hold(user, user, "r", 1, {"v": "why" * 4000}) for user in users])
    store.drop_holds(users[:30])
    assert store.holds().keys() == set(users[30:])
    scan = bytes(range(256)) * 4000
    store.put_journal_part("r", 0, scan)
    assert store.journal_part("r", 0) == scan


def test_marking_due_keeps_the_record_and_the_lease(store):
    store.lease("u", "one", 0, 60)
    store.save([UserRecord("u", "alice", {"alice": ["v"]})], "one")
    store.mark_due(["u", "new"], 9)
    assert store.due_times() == {"u": 9, "new": 9}
    assert store.records(["u"])["u"].written == {"alice": ["v"]}
    assert store.lease("u", "two", 1, 61) is None


def test_of_two_changes_to_the_same_version_only_one_is_stored(store):
    for _ in range(2):
        mine, theirs = store.control(), store.control()
        mine.shares["one"], theirs.halted = Share(1, 2, 3.5), "theirs"
        assert store.swap_control(mine)
        assert not store.swap_control(theirs)
        assert (store.control().shares, store.control().halted) == (mine.shares, None)


def test_a_report_that_succeeded_is_final(store):
    failed, done = ({"u": outcome} for outcome in ("failed", "granted"))
    for outcomes in (failed, done, failed):
        store.put_report(BatchReport("r", 0, 1, outcomes, True))
    assert [report.outcomes for report in store.reports("r")] == [done]


def test_the_latest_runs_come_first(store):
    for run_id in ("2", "3", "1"):
        store.put_run(Run(run_id, "full", "test", time.time(), 0))
    assert [run.id for run in store.latest_runs(2)] == ["3", "2"]


def test_audit_entries_past_their_retention_are_not_shown(dynamo):
    record = dynamo.lease("u", "one", 0, 60)
    dynamo.release([record], "one", [change()], keep=time.time() - 1)
    assert dynamo.history("u") == []


def test_what_format_1_stored_still_opens(dynamo, names):
    """format_1.json is what a release wrote. Never edit it; add a file for a new format."""
    stored = json.loads((Path(__file__).parent / "format_1.json").read_text())
    for table in ("users_table", "audit_table", "runs_table"):
        for item in stored[table]:
            client("dynamodb").put_item(TableName=getattr(names, table), Item=item)
    last_sync = {"synced_at": 5, "outcome": "failed", "error": "boom", "run": "r"}
    assert dynamo.records()["u"] == UserRecord(
        "u", "alice", {"alice": ["v"]}, {"alice": change()}, **last_sync, due_at=7, misses=2
    )
    assert dynamo.history("u") == [change()]
    assert dynamo.run("r") == Run("r", "full", "test", 1, 2, counts={"held": 1})
    assert dynamo.reports("r") == [BatchReport("r", 0, 1, {"u": "granted"}, True)]
    assert dynamo.holds() == {"u": Hold("u", "alice", "r", 1, {"v": "why"})}
    control = dynamo.control()
    assert (control.watermark, control.shares) == (4, {"one": Share(1, 2, 3)})
    grant = Grant("alice", "id", ["x"], {"v": "why"})
    assert Job.decode(stored["bulk_message"]) == Job([Item("u", [], grant=grant)], "full", "r")


def test_a_later_format_is_refused_and_not_misread(dynamo, names):
    item = {"user": {"S": "u"}, "format": {"N": "2"}}
    client("dynamodb").put_item(TableName=names.users_table, Item=item)
    with pytest.raises(SyncError, match="format 2, written by a later release"):
        dynamo.records()


def test_what_aws_does_under_load_and_the_emulator_never_does(dynamo):
    """Unprocessed batch items and transaction conflicts, injected below botocore."""
    conflict = {"__type": "TransactionCanceledException", "Message": "conflict"}
    faults = {
        "UpdateItem": [(400, {"__type": "TransactionConflictException"})],
        "TransactWriteItems": [
            (400, {**conflict, "CancellationReasons": [{"Code": "TransactionConflict"}]})
        ],
        "BatchWriteItem": [(200, None)] * 4,
    }

    def answer(request, event_name, **_):
        if left := faults.get(event_name.rpartition(".")[2]):
            status, body = left.pop()
            body = body or {"UnprocessedItems": json.loads(request.body)["RequestItems"]}
            raw = HTTPResponse(io.BytesIO(json.dumps(body).encode()), preload_content=False)
            return AWSResponse(request.url, status, {}, raw)
        return None

    events = connection().client.meta.events
    events.register("before-send.dynamodb", answer)
    try:
        dynamo.release([dynamo.lease("u", "one", 0, 60)], "one", [change()], LATER)
        dynamo.put_holds([Hold("u", "alice", "r", 1, {})])
    finally:
        events.unregister("before-send.dynamodb", answer)
    assert not any(faults.values())
    assert (dynamo.history("u"), list(dynamo.holds())) == ([change()], ["u"])
