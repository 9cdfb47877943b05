"""Removals go first, users who arrive together share their reads, and no request is swallowed."""

import json
import sys

import httpx
import pytest

from tests.support import faulty_scim as faulty
from tests.support.harness import nonzero, patches
from tests.support.members import populate
from waldur_scim.errors import InputError
from waldur_scim.sync import inbox, operations, queries
from waldur_scim.sync.state import current_full_run, runs
from waldur_scim.sync.work import messages
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Job, Lane, Queue
from waldur_scim_tools.sandbox.centre import FOREIGN_VALUE, ssh


def deliver(sync, bodies, queue=Queue.ROLE):
    texts = [body.encode() if isinstance(body, Job) else body for body in bodies]
    return operations.handle_deliveries(sync.runtime, [Delivery(queue, t, 1) for t in texts])


def naming(users):
    return [json.dumps({"user_uuid": user}) for user in users]


def users_on(sync, queue):
    return [user for job in sync.sent[queue] for user in job.users]


@pytest.mark.parametrize("run", [operations.sync_recent, operations.sync_everybody])
def test_a_runs_removals_wait_for_no_import_and_keep_no_leaver_waiting(centre, sync, run):
    joiners = [centre.add_member(f"u{n}") for n in range(3)]
    leaver = centre.add_member("leaver", holds=[ssh("leaver")])
    centre.world.set_active(leaver, False)
    run_id = run(sync.runtime, "test")
    assert (users_on(sync, Queue.ROLE), users_on(sync, Queue.REMOVAL)) == ([leaver], [])
    assert sorted(users_on(sync, Queue.BULK)) == sorted(joiners)
    assert deliver(sync, sync.sent[Queue.ROLE]) == [None]
    assert centre.scim.entitlements("leaver") == []
    assert sync.finish(run_id)["state"] == "completed"


@pytest.mark.parametrize(
    ("event", "queue"), [("create_succeeded", Queue.BULK), ("terminate_succeeded", Queue.ROLE)]
)
def test_a_large_projects_event_is_queued_by_what_it_can_do(centre, sync, event, queue):
    members = populate(centre, 25)
    context = {"project_uuid": centre.project, "offering_uuid": centre.offering}
    body = json.dumps({"event_type": f"marketplace_resource_{event}", "context": context})
    deliver(sync, [messages.parse(body).encode()])
    assert sorted(users_on(sync, queue)) == sorted(members)


def test_a_job_on_the_role_queue_can_only_wake_a_worker(centre, sync):
    [user] = populate(centre, 1, role=False, holds=[ssh("u0")])
    item = {"user": user, "may_remove": None, "former_name": None, "grant": None}
    with_details = {"format": 1, "users": [], "items": [item], "metered": False}
    with_details |= {"trigger": "forged", "run": None}
    bodies = [json.dumps(with_details), Job([user], Lane.NAMED_REMOVAL, "forged")]
    refused, woken = deliver(sync, bodies)
    assert (isinstance(refused, InputError), woken, patches(centre)) == (True, None, [])
    assert runs.reports(sync.store, "forged") == []


def test_approved_removals_stay_off_the_removal_queue(centre, sync):
    users = populate(centre, 30, role=False, synced=True)
    approval = operations.approve(sync.runtime, sync.full()["id"], "operator")
    assert (sorted(users_on(sync, Queue.ROLE)), list(sync.sent)) == (sorted(users), [Queue.ROLE])
    assert not any(deliver(sync, sync.sent[Queue.ROLE]))
    assert nonzero(queries.run_status(sync.runtime, approval)) == {"revoked": 30}


@pytest.mark.parametrize("token", ["", "0" * 32, None, []])
def test_a_forged_job_cannot_complete_a_run(centre, sync, token):
    populate(centre, 2, role=False, synced=True)
    run = operations.sync_everybody(sync.runtime, "full")
    assert deliver(sync, [Job(["x", "y"], Lane.GROUP_REMOVAL, run, run_token=token)]) == [None]
    status = queries.run_status(sync.runtime, run)
    assert (status["state"], status["pending"]) == ("syncing", 2)
    assert sync.sent[Queue.ROLE][0].run_token not in json.dumps(status)


@pytest.mark.parametrize("is_approval", [False, True])
def test_a_run_learns_of_removals_whose_worker_died_before_its_report(
    centre, sync, monkeypatch, is_approval
):
    users = populate(centre, 30 if is_approval else 2, role=False, synced=True)
    run = operations.sync_everybody(sync.runtime, "full")
    if is_approval:
        run = operations.approve(sync.runtime, run, "operator")
    with monkeypatch.context() as dying, pytest.raises(SystemExit):
        dying.setattr(sync.observer, "results", sys.exit)
        deliver(sync, sync.sent[Queue.ROLE])
    assert queries.run_status(sync.runtime, run)["pending"] == len(users)
    sync.users(sync.sent[Queue.ROLE][0].users[:1])
    assert not any(deliver(sync, sync.sent[Queue.ROLE]))
    status = queries.run_status(sync.runtime, run)
    assert (status["state"], status["counts"]["revoked"]) == ("completed", len(users) - 1)


@pytest.mark.parametrize("service", ["Waldur", "SCIM"])
def test_a_hanging_user_or_bad_message_does_not_fail_the_others(centre, sync, monkeypatch, service):
    # One request at a time, because each timeout moves the clock.
    monkeypatch.setenv("SCIM_MAX_CONCURRENCY", "1")
    monkeypatch.setenv("WALDUR_MAX_CONCURRENCY", "1")
    users = populate(centre, 4)
    stuck, waited, waited_before_patch = users[0] if service == "Waldur" else "/u0", [], []

    class Hanging(httpx.HTTPTransport):
        def handle_request(self, request):
            if request.method == "PATCH":
                waited_before_patch.append(sum(waited))
            if stuck in str(request.url):
                waited.append(request.extensions["timeout"]["read"])
                sync.clock.offset += waited[-1]
                raise httpx.ReadTimeout("timed out")
            return super().handle_request(request)

    sync.runtime = sync.cold_runtime(Hanging())
    sync.runtime.ends_at = sync.clock.now() + 60
    errors = deliver(sync, ["{not json", *naming(users)])
    assert [bool(error) for error in errors] == [True, True, False, False, False]
    assert len(waited_before_patch) == 3 and max(waited_before_patch) <= 20


def test_messages_that_find_no_time_left_are_handed_back_and_not_failed(centre, sync):
    for number in range(21):
        centre.add_member(f"u{number}", role=False, holds=[ssh(f"u{number}")])
    operations.sync_everybody(sync.runtime, "full")
    first, second = sync.sent.pop(Queue.ROLE)
    sync.runtime.ends_at = sync.clock.now() + 30
    assert deliver(sync, [first, second]) == [None, None]
    assert (len(patches(centre)), users_on(sync, Queue.ROLE)) == (20, second.users)


@pytest.mark.parametrize("sender", ["run", "outside"])
def test_a_removal_that_is_handed_back_again_and_again_keeps_its_age(
    centre, sync, monkeypatch, sender
):
    for name in ("SCIM_MAX_CONCURRENCY", "SCIM_BATCH_SIZE"):
        monkeypatch.setenv(name, "1")
    leavers = [centre.add_member(f"u{n}", role=False, holds=[ssh(f"u{n}")]) for n in range(25)]
    if sender == "run":
        operations.sync_everybody(sync.runtime, "full")
    else:
        monkeypatch.setattr(inbox, "_MOST_USERS_TOGETHER", 1)
        sync.queue.extend(Delivery(Queue.ROLE, body, 1) for body in naming(leavers))

    class Hanging(httpx.HTTPTransport):
        def handle_request(self, request):
            if request.method == "PATCH":
                sync.clock.offset += request.extensions["timeout"]["read"]
                raise httpx.ReadTimeout("timed out")
            return super().handle_request(request)

    sync.runtime, began = sync.cold_runtime(Hanging()), sync.clock.now()
    for _ in range(5):
        # As the queue gives them: each was sent anew a moment ago, and is on its first try.
        fresh = [Delivery(each.queue, each.body, sync.clock.now()) for each in sync.queue]
        sync.queue.clear()
        sync.runtime.ends_at = sync.clock.now() + 35
        operations.handle_deliveries(sync.runtime, fresh)
        sync.pass_hours(centre, 4 / 60)
    waited = sync.clock.now() - began
    assert queries.backlog(sync.runtime).oldest_removal == pytest.approx(waited, abs=30)
    assert queries.open_problems(sync.runtime)[0].count == 25


def test_requests_during_a_scan_share_one_follow_up_that_sees_what_changed(centre, sync):
    [leaver] = populate(centre, 1, holds=[ssh("u0")])
    asked = []

    def revoke_and_ask(request, app):
        reply = app(request)
        if request.path == "/api/users/" and not asked:
            centre.world.revoke(leaver, centre.project)
            other = sync.cold_runtime()
            asked.extend(operations.request_full_run(other, "staff") for _ in range(5))
        return reply

    centre.waldur_server.intercept = revoke_and_ask
    first = sync.full()
    assert first["counts"]["revoked"] == 0
    [follow_up] = set(asked)
    assert queries.run_status(sync.runtime, follow_up)["state"] == "planning"
    while sync.continuations:
        operations.scan_for(sync.runtime, *sync.continuations.popleft())
    assert sync.finish(follow_up)["counts"]["revoked"] == 1
    assert {run.id for run in runs.latest(sync.store, 10)} == {first["id"], follow_up}


def test_a_follow_up_outlives_the_crash_of_the_run_before_it(centre, sync):
    populate(centre, 1)
    asked = []

    class Crashing(httpx.HTTPTransport):
        def handle_request(self, request):
            if request.url.path == "/api/users/me/":
                asked.append(operations.request_full_run(sync.runtime, "staff"))
                raise SystemExit
            return super().handle_request(request)

    with pytest.raises(SystemExit):
        operations.sync_everybody(sync.cold_runtime(Crashing()), "daily")
    sync.pass_hours(centre, 1)
    sync.hourly()
    assert sync.finish(asked[0])["counts"]["granted"] == 1
    assert sync.metrics["DeadRuns"] == [1]


def test_a_full_sync_asked_for_during_an_import_revokes_now_and_reads_nobody_twice(centre, sync):
    populate(centre, 40)
    [leaver] = populate(centre, 1, "leaver", holds=[ssh("leaver0")])
    first = operations.sync_everybody(sync.runtime, "import")
    centre.world.revoke(leaver, centre.project)
    second = operations.sync_everybody(sync.runtime, "staff")
    assert users_on(sync, Queue.ROLE) == [leaver]
    sync.clock.offset += 2
    centre.waldur_server.requests.clear()
    assert sync.finish(first)["counts"]["granted"] == 40
    assert nonzero(sync.finish(second)) == {"revoked": 1, "granted": 40, "unchanged": 3}
    assert len(patches(centre)) == 41
    assert len(centre.waldur_server.requests) <= 2


def test_a_grant_queued_twice_costs_no_request_however_long_it_waited(centre, sync):
    populate(centre, 5)
    operations.sync_everybody(sync.runtime, "import")
    second = operations.sync_everybody(sync.runtime, "hourly")
    duplicate = sync.queue.pop()
    sync.pass_hours(centre, 2)
    sync.work()
    for server in (centre.scim_server, centre.waldur_server):
        server.requests.clear()
    sync.queue.append(duplicate)
    assert nonzero(sync.finish(second)) == {"granted": 5, "unchanged": 3}
    assert centre.scim_server.requests == centre.waldur_server.requests == []


def test_a_follow_up_that_died_does_not_lend_its_options_to_a_later_request(
    centre, sync, monkeypatch
):
    monkeypatch.setenv("SCIM_BRAKE_USERS", "1")
    populate(centre, 3, role=False, holds=[ssh("stale")])
    first, now = operations.request_full_run(sync.runtime, "daily"), sync.clock.now()
    current_full_run.claim_scan(sync.store, first, "dies", now, now + 900)
    operations.request_full_run(sync.runtime, "staff", allow_mass_removal=True)
    sync.pass_hours(centre, 72)
    assert sync.full()["counts"]["held"] == 3


def test_large_messages_are_not_merged_into_a_batch_too_large_to_finish(centre, sync):
    users = populate(centre, 60)

    def take_half_a_second(request, app):
        sync.clock.offset += 0.5
        return app(request)

    centre.waldur_server.intercept = take_half_a_second
    sync.runtime.ends_at = sync.clock.now() + 60
    bodies = [json.dumps({"user_uuids": users[start : start + 20]}) for start in (0, 20, 40)]
    assert deliver(sync, bodies) == [None] * 3
    handed_back = users_on(sync, Queue.REMOVAL)
    assert handed_back and len(patches(centre)) + len(handed_back) == 60


def test_bulk_jobs_that_arrive_together_keep_the_cap_and_lose_one_users_values_at_most(
    open_centre, sync
):
    centre = open_centre(faulty.AddReplaces())
    populate(centre, 60, holds=[FOREIGN_VALUE])
    populate(centre, 20, "plain")
    centre.scim_server.latency = 0.002
    operations.sync_everybody(sync.runtime, "import")
    centre.scim_server.peak_concurrency = 0
    deliver(sync, sync.sent[Queue.BULK], Queue.BULK)
    assert sync.metrics["ForeignValuesLost"] == [1]
    assert len(patches(centre)) == 21
    assert centre.scim_server.peak_concurrency <= 3


def test_a_run_that_meets_a_worker_in_mid_write_causes_no_second_write(centre, sync):
    [user], seen = populate(centre, 1), []

    def run_meanwhile(request, app):
        if request.method == "PATCH":
            other = sync.cold_runtime()
            seen.append(queries.run_status(other, operations.sync_recent(other, "hourly")))
        return app(request)

    centre.scim_server.intercept = run_meanwhile
    sync.runtime.ends_at = sync.clock.now() + 60
    assert sync.user(user).outcome == "granted"
    assert (nonzero(sync.finish(seen[0]["id"])), len(patches(centre))) == ({"unchanged": 1}, 1)
