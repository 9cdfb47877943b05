"""The poll finds each change once, costs little, and loses nothing."""

import json
import logging

import pytest

from tests.support.faulty_scim import answering
from tests.support.harness import Harness, cost
from tests.support.losses import LOSSES
from waldur_scim.errors import SyncError
from waldur_scim.sync import operations, queries
from waldur_scim.sync.runs import full_run, progress
from waldur_scim.sync.sources import hourly_run, poll
from waldur_scim.sync.state import cursors
from waldur_scim.sync.work import messages
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Lane, Queue
from waldur_scim.sync.worker import reading
from waldur_scim.waldur import changes, event_log
from waldur_scim_tools.sandbox.centre import ssh
from waldur_scim_tools.sandbox.server import json_response

BOTH_KINDS_OF_RELEASE = pytest.mark.parametrize("release", ["2024", "8.0.5"])


class Polling(Harness):
    def work(self):
        while self.queue or self.continuations:
            if self.queue:
                operations.handle_deliveries(self.runtime, [self.queue.popleft()])
            else:
                operations.scan_for(self.runtime, *self.continuations.popleft())

    def poll(self, seconds=5, *, work=True):
        """One poll each five seconds. Gives what they queued, by queue."""
        self.sent.clear()
        for _ in range(seconds // 5):
            self.clock.offset += 5
            operations.poll(self.runtime)
            if work:
                self.work()
        return dict(self.sent)

    def queued(self, seconds=5, **options):
        """The lane in which those polls, and the workers after them, queued each user."""
        jobs = (job for jobs in self.poll(seconds, **options).values() for job in jobs)
        return {user: job.lane for job in jobs if not job.is_retry for user in job.users}

    def full_runs(self):
        return sum(run["kind"] == "full" for run in queries.latest_runs(self.runtime, 99))


@pytest.fixture
def sync():
    return Polling()


@pytest.fixture
def release():
    return "2024"


@pytest.fixture
def centre(open_centre, sync, release):
    """Alice has access, and the polls have found nothing for a while."""
    centre = open_centre(release=release)
    world = centre.world
    world.now = sync.clock.now
    with centre.hours_ago(72):
        centre.granter = world.add_user("granter")
        centre.alice = centre.add_member("alice", role=False)
        centre.bob = centre.add_member("bob", role=False)
        world.grant(centre.alice, centre.project, by=centre.granter)
        centre.other = world.add_project("Other")
        centre.cloud = world.add_offering("Cloud")
        world.add_resource(centre.other, world.add_offering("GPU", ["ssh://gpu.example.org"]))
    sync.full()
    assert sync.poll() == {}
    return centre


def members(centre, sync, count):
    with centre.hours_ago(72):
        users = [centre.add_member(f"user{number}") for number in range(count)]
    sync.full()
    return users


def holders(centre):
    return sum(bool(user.entitlements) for user in centre.scim.users.values())


#: The losses that need no full run, each with the seconds that the poll may take.
SECONDS = {
    **dict.fromkeys(("role revoked", "deactivated", "renamed", "erred", "moved"), 5),
    **dict.fromkeys(("login emptied", "login deleted", "login moved", "login given away"), 5),
    "role expired": 30,
    "unlinked": 50,
}
FOR_A_FULL_RUN = ("granter deleted", "host removed")


@BOTH_KINDS_OF_RELEASE
@pytest.mark.parametrize("loss", SECONDS)
def test_a_loss_of_access_is_queued_once_and_needs_no_run(centre, sync, loss):
    LOSSES[loss](centre)
    assert Queue.REMOVAL in sync.poll(SECONDS[loss])
    assert centre.scim.entitlements("alice") == []
    sync.clock.offset += 45
    assert sync.queued() == {}
    assert len(queries.latest_runs(sync.runtime, 9)) == 1


@pytest.mark.parametrize("way", ["poll", "hourly"])
def test_a_login_that_is_given_up_goes_to_the_one_who_was_refused_it(centre, sync, way):
    with centre.hours_ago(72):
        centre.world.set_offering_user(centre.bob, centre.offering, "alice01")
        centre.world.grant(centre.bob, centre.project)
    sync.full()
    for _ in range(3):
        sync.clock.offset += 7200
        sync.hourly()
    assert centre.scim.entitlements("bob") == []
    centre.world.set_offering_user(centre.alice, centre.offering, "other01")
    getattr(sync, way)()
    assert centre.scim.entitlements("bob") == [ssh("alice")]


def test_an_expiry_is_queued_once_and_again_only_if_its_message_is_lost(centre, sync):
    centre.world.set_expiry(centre.alice, centre.project, sync.clock.now() + 10)
    sync.poll()
    assert len(sync.poll(30, work=False)[Queue.REMOVAL]) == 1
    sync.queue.clear()
    sync.clock.offset += 900
    sync.poll()
    assert centre.scim.entitlements("alice") == []


def test_a_grant_and_a_removal_have_different_lanes(centre, sync):
    centre.world.grant(centre.bob, centre.project)
    centre.world.revoke(centre.alice, centre.project)
    assert sync.queued() == {centre.alice: Lane.NAMED_REMOVAL, centre.bob: Lane.NAMED_GRANT}
    assert centre.scim.entitlements("bob") == [ssh("bob")]


@pytest.mark.parametrize("loss", ["role revoked", "login emptied", "erred"])
def test_a_change_that_commits_late_is_found_behind_newer_ones(centre, sync, loss):
    dated = sync.clock.now()
    for number in range(12):
        centre.add_member(f"joiner{number}")
    sync.clock.offset += 90
    sync.poll()
    with centre.world.dated(dated):
        LOSSES[loss](centre)
    assert Lane.NAMED_GRANT not in sync.queued(45 if loss == "login emptied" else 5).values()
    assert centre.scim.entitlements("alice") == []


@BOTH_KINDS_OF_RELEASE
def test_what_quiet_polls_cost_even_after_a_hundred_changes(centre, sync, caplog):
    for number in range(50):
        centre.add_member(f"joiner{number}", holds=None)
    sync.poll(work=False)
    caplog.set_level(logging.INFO, "waldur_scim"), caplog.clear(), cost(centre)
    centre.scim_server.requests.clear()
    assert sync.queued(60, work=False) == {}
    requests, rows = cost(centre)
    assert requests <= 44
    assert rows <= 160

    sync.runtime, sync.clock.offset = sync.cold_runtime(), sync.clock.offset + 55
    sync.store.blob = sync.store.put_blob = None
    assert sync.poll(work=False) == {}
    assert cost(centre)[0] <= 8
    assert (centre.scim_server.requests, caplog.records) == ([], [])


def test_the_state_does_not_grow(centre, sync):
    def size():
        for _ in range(2):
            sync.clock.offset += 300
            sync.poll()
        [(blobs,)] = sync.store._rows("SELECT count(*) FROM blobs")
        cursor = cursors.POLL.read(sync.store)
        return blobs, len(cursor.events), len(cursor.offering_users)

    before = size()
    for number in range(6):
        centre.world.move_resource(centre.resource, [centre.other, centre.project][number % 2])
        centre.world.set_offering_user(centre.bob, centre.offering, f"bob{number}")
        sync.poll()
    assert size() == before


@pytest.mark.parametrize("change", FOR_A_FULL_RUN)
@pytest.mark.parametrize("first", ["poll", "hourly"])
def test_a_deletion_or_a_host_change_costs_one_full_run(centre, sync, change, first):
    LOSSES[change](centre)
    if first == "poll":
        sync.poll(50, work=False)
        assert sync.continuations
        sync.poll(120, work=False)
        sync.work()
    else:
        sync.hourly()
    assert centre.scim.entitlements("alice") == []
    for _ in range(3):
        sync.poll(50)
        assert sync.hourly()["kind"] == "recent"
        sync.clock.offset += 1800
    assert sync.full_runs() == 2


def test_a_poll_during_the_scan_that_serves_a_deletion_asks_for_no_other(centre, sync):
    def poll_meanwhile(request, app):
        centre.scim_server.intercept = None
        operations.poll(sync.cold_runtime())
        return app(request)

    centre.world.delete_user(centre.granter)
    centre.scim_server.intercept = poll_meanwhile
    sync.hourly()
    sync.poll(60)
    assert (centre.scim.entitlements("alice"), sync.full_runs()) == ([], 2)


def test_a_host_change_that_concerns_many_is_checked_by_one_more_full_run(
    centre, sync, monkeypatch
):
    monkeypatch.setattr(hourly_run, "_MAX_DIRECT_READS", 3)
    members(centre, sync, 5)
    centre.world.set_endpoints(centre.offering, [])
    sync.poll(50)
    assert (holders(centre), [sync.hourly()["kind"] for _ in range(2)]) == (0, ["full", "recent"])


def test_a_deletion_that_runs_settled_while_no_poll_ran_costs_nothing_more(centre, sync):
    centre.world.delete_user(centre.granter)
    for _ in range(3):
        sync.full()
        sync.clock.offset += 86400
    sync.poll(10)
    assert sync.full_runs() == 4


@pytest.mark.parametrize("moment", ["in the queue", "being written"])
@pytest.mark.parametrize("way", ["poll", "hourly"])
@pytest.mark.parametrize("change", [*FOR_A_FULL_RUN, "unlinked", "moved"])
def test_a_scans_grant_that_is_made_late_does_not_outlive_a_change(
    centre, sync, monkeypatch, change, way, moment
):
    with centre.hours_ago(72):
        centre.world.grant(centre.bob, centre.project, by=centre.granter)
    operations.sync_everybody(sync.runtime, "test")
    late, from_scan = sync.queue.popleft(), reading._from_scan

    def change_and_notice():
        LOSSES[change](centre)
        other, sync.clock.offset = sync.cold_runtime(), sync.clock.offset + 45
        operations.poll(other) if way == "poll" else operations.sync_recent(other, "hourly")
        while sync.continuations:
            operations.scan_for(other, *sync.continuations.popleft())

    def overtaken(batch, user):
        monkeypatch.setattr(reading, "_from_scan", from_scan)
        person = from_scan(batch, user)
        change_and_notice()
        return person

    if moment == "in the queue":
        change_and_notice()
    else:
        monkeypatch.setattr(reading, "_from_scan", overtaken)
    operations.handle_deliveries(sync.runtime, [late])
    sync.work()
    assert centre.scim.entitlements("bob") == []


def test_a_full_run_that_fails_is_asked_for_again_ever_more_rarely(centre, sync):
    centre.scim_server.intercept = lambda request, app: json_response(401, {})
    centre.world.delete_user(centre.granter)
    sync.poll(200)
    assert sync.full_runs() == 1 + 3
    centre.scim_server.intercept = None
    sync.poll(60)
    assert centre.scim.entitlements("alice") == []


@BOTH_KINDS_OF_RELEASE
@pytest.mark.parametrize("most_for_a_poll", [500, 20])
def test_a_providers_fault_meets_the_brake(centre, sync, monkeypatch, most_for_a_poll):
    monkeypatch.setattr(poll, "_MOST_USERS", most_for_a_poll)
    for user in members(centre, sync, 30):
        centre.world.set_offering_user(user, centre.offering, "")
    sync.poll(35)
    assert (holders(centre), len(queries.held_removals(sync.runtime))) == (31, 30)


def test_a_leaver_does_not_wait_for_an_import(centre, sync, monkeypatch):
    monkeypatch.setattr(event_log, "_MAX_EVENTS", 20)
    for number in range(25):
        centre.add_member(f"joiner{number}")
    centre.world.revoke(centre.alice, centre.project)
    assert sync.queued(work=False)[centre.alice] is Lane.NAMED_REMOVAL
    sync.poll(120)
    assert (holders(centre), sync.full_runs()) == (25, 2)


@pytest.mark.parametrize("fault", ["down", "weak", "weak at the end", "queue"])
def test_a_poll_that_fails_says_so_and_loses_nothing(centre, sync, fault, monkeypatch):
    world, before = centre.world, queries.last_poll(sync.runtime)
    world.revoke(centre.alice, centre.project)
    sync.clock.offset += 7 * 86400

    def demote(request, app):
        world.set_rights(centre.sync_account, staff=False, support=False)
        return app(request)

    def refuse(queue, bodies):
        raise SyncError("the queue is full")

    with monkeypatch.context() as broken:
        intercept = {
            "down": answering(503, bool),
            "weak": demote,
            "weak at the end": answering(demote, lambda request: "/me/" not in request.path),
        }
        broken.setattr(centre.waldur_server, "intercept", intercept.get(fault))
        broken.setattr(sync, "send", refuse)
        with pytest.raises(SyncError):
            sync.poll()
    assert queries.last_poll(sync.runtime) == before
    world.set_rights(centre.sync_account, staff=False, support=True)
    sync.poll()
    assert centre.scim.entitlements("alice") == []
    assert queries.last_poll(sync.runtime) > before + 7 * 86400


def test_with_the_switch_off_it_does_nothing(centre, sync, monkeypatch):
    monkeypatch.setenv("SCIM_MEMBERSHIP_SYNC_ENABLED", "false")
    centre.world.revoke(centre.alice, centre.project)
    before, _ = cursors.POLL.read(sync.store), cost(centre)
    assert (sync.poll(), cost(centre), cursors.POLL.read(sync.store)) == ({}, (0, 0), before)


def test_of_two_polls_at_once_neither_loses_a_change(centre, sync):
    def another_poll(request, app):
        centre.waldur_server.intercept = None
        centre.world.move_resource(centre.resource, centre.other)
        operations.poll(sync.cold_runtime())
        return app(request)

    centre.waldur_server.intercept = another_poll
    sync.poll()
    assert centre.scim.entitlements("alice") == []
    centre.world.move_resource(centre.resource, centre.project)
    sync.poll()
    assert (centre.scim.entitlements("alice"), sync.full_runs()) == ([ssh("alice")], 1)


@pytest.mark.parametrize("way", ["poll", "hourly"])
@pytest.mark.parametrize("whose", ["ours", "waldurs"])
@pytest.mark.parametrize("loss", ["role revoked", "host removed"])
def test_a_clock_that_was_a_year_ahead_hides_nothing(centre, sync, way, whose, loss):
    world, ahead = centre.world, 365 * 86400
    ours, waldurs = (ahead, 0) if whose == "ours" else (0, ahead)
    sync.clock.offset += ours
    world.now = lambda: sync.clock.now() - ours + waldurs
    sync.full(), sync.poll(), sync.hourly()
    sync.clock.offset -= ours
    world.now = sync.clock.now
    LOSSES[loss](centre)
    sync.clock.offset += 5 * 3600
    getattr(sync, way)()
    assert centre.scim.entitlements("alice") == []


def after_a_full_run_dated_next_year(centre, sync):
    ahead = 365 * 86400
    sync.clock.offset += ahead
    centre.world.now = lambda: sync.clock.now() - ahead
    operations.sync_everybody(sync.cold_runtime(), "test")
    sync.clock.offset -= ahead
    centre.world.now = sync.clock.now
    sync.poll(60)


@pytest.mark.parametrize("change", FOR_A_FULL_RUN)
def test_a_full_run_dated_in_the_future_serves_no_later_request(centre, sync, change):
    after_a_full_run_dated_next_year(centre, sync)
    LOSSES[change](centre)
    sync.poll(120)
    assert centre.scim.entitlements("alice") == []
    full_runs = sync.full_runs()
    sync.poll(120)
    assert sync.full_runs() == full_runs


def test_a_failed_full_run_is_a_problem_though_another_is_dated_in_the_future(centre, sync):
    after_a_full_run_dated_next_year(centre, sync)
    centre.scim_server.intercept = lambda request, app: json_response(401, {})
    centre.world.delete_user(centre.granter)
    sync.poll(200)
    assert sync.full_runs() == 2 + 3
    assert progress.failed_full_run(sync.runtime)


def test_a_lost_list_of_resources_takes_one_full_run(centre, sync):
    sync.store.delete_blob(cursors.POLL.read(sync.store).resources)
    centre.world.move_resource(centre.resource, centre.other)
    sync.poll(100)
    assert (centre.scim.entitlements("alice"), sync.full_runs()) == ([], 2)


@pytest.mark.parametrize("release", ["8.1.3"])
@pytest.mark.parametrize("way", ["poll", "webhook", "hourly"])
def test_a_merge_of_offerings_and_its_undoing_each_start_a_full_run(centre, sync, way):
    def notice():
        if way == "webhook":
            event = logged.pop()
            body = json.dumps({"event_type": event.event_type, "context": event.context})
            sync.clock.offset += 30
            sync.queue.append(Delivery(Queue.REMOVAL, messages.parse(body).encode(), 0))
            sync.work()
        else:
            sync.poll(35) if way == "poll" else sync.hourly()
        return centre.scim.entitlements("alice")

    logged = []
    centre.world.on_event.append(logged.append)
    undo = centre.world.merge_offerings(centre.offering, centre.cloud)
    assert notice() == []
    undo()
    assert (notice(), sync.full_runs()) == ([ssh("alice")], 3)


@pytest.mark.parametrize("release", ["8.1.3"])
def test_after_a_merge_the_poll_knows_where_the_resources_are(centre, sync):
    with centre.hours_ago(72):
        resource = centre.world.add_resource(centre.other, centre.cloud)
        centre.world.grant(centre.granter, centre.other)
        centre.world.set_offering_user(centre.granter, centre.cloud, "granter01")
        centre.scim.add_user("granter")
    centre.world.merge_offerings(centre.cloud, centre.offering)
    sync.poll(50)
    assert centre.scim.entitlements("granter") == [ssh("granter")]
    sync.poll(30)
    centre.world.set_resource_state(resource, "Erred")
    sync.poll()
    assert centre.scim.entitlements("granter") == []


@BOTH_KINDS_OF_RELEASE
@pytest.mark.parametrize("way", ["poll", "hourly"])
def test_an_offering_user_that_is_handed_over_and_deleted(centre, sync, way):
    centre.world.move_offering_user(centre.alice, centre.offering, to=centre.granter)
    centre.world.delete_offering_user(centre.granter, centre.offering)
    getattr(sync, way)()
    assert (centre.scim.entitlements("alice"), sync.full_runs()) == ([], 1)


def save_all(centre):
    for row in list(centre.world.offering_users.values()):
        centre.world.set_offering_user(row.user, row.offering, row.username)


@BOTH_KINDS_OF_RELEASE
def test_one_change_among_a_jobs_saved_rows_is_the_only_one_queued(centre, sync):
    users = members(centre, sync, 120)
    for number in range(4):
        save_all(centre)
        centre.world.set_offering_user(users[number], centre.offering, "")
        assert sync.queued() == {users[number]: Lane.NAMED_REMOVAL}
        assert (centre.scim.entitlements(f"user{number}"), sync.poll(40)) == ([], {})
    assert sync.full_runs() == 2


@pytest.mark.parametrize("most_remembered", [3000, 100])
def test_rows_that_are_saved_unchanged_are_read_once(centre, sync, monkeypatch, most_remembered):
    monkeypatch.setattr(changes, "_MOST_UPDATES_REMEMBERED", most_remembered)
    members(centre, sync, 310)
    sync.poll()
    save_all(centre)
    centre.scim_server.requests.clear(), centre.waldur_server.requests.clear()
    assert sync.poll(180) == {}
    assert (centre.scim_server.requests, sync.full_runs()) == ([], 2)
    whole_pages = [
        request
        for request in centre.waldur_server.requests
        if "username" in request.query["field"] and request.query.get("page_size") == ["300"]
    ]
    assert len(whole_pages) == 2


@BOTH_KINDS_OF_RELEASE
@pytest.mark.parametrize("change", ["edited", "updated", "a second one added"])
def test_a_resource_that_counts_as_before_has_no_member_read(centre, sync, change):
    # A member whom a worker read in the last seconds would rightly be read again.
    sync.poll(15)
    if change == "edited":
        centre.world.edit_resource(centre.resource, "a better description")
    elif change == "updated":
        for state in ("Updating", "OK"):
            centre.world.set_resource_state(centre.resource, state)
    else:
        centre.world.add_resource(centre.project, centre.offering)
    centre.waldur_server.requests.clear(), centre.scim_server.requests.clear()
    assert (sync.poll(50), centre.scim_server.requests) == ({}, [])
    # Only a change of state has the members listed, to see whether a worker has just read any.
    lists = [r.query["field"] for r in centre.waldur_server.requests if r.path == "/api/users/"]
    assert lists == ([] if change == "edited" else [["uuid"]])


@BOTH_KINDS_OF_RELEASE
@pytest.mark.parametrize("change", ["resource", "offering user"])
def test_a_state_that_only_a_worker_saw_is_undone(centre, sync, change):
    def change_to(state, login):
        if change == "resource":
            centre.world.set_resource_state(centre.resource, state)
        else:
            centre.world.set_offering_user(centre.alice, centre.offering, login)

    change_to("Updating", "")
    assert sync.user(centre.alice).outcome == "revoked"
    change_to("OK", "alice01")
    sync.poll()
    assert centre.scim.entitlements("alice") == [ssh("alice")]


@BOTH_KINDS_OF_RELEASE
def test_a_resource_that_only_a_scan_saw_leaves_no_access(centre, sync, monkeypatch):
    centre.world.set_resource_state(centre.resource, "Erred")
    sync.poll(30)
    centre.world.set_resource_state(centre.resource, "OK")
    sync.clock.offset += 3
    act_on = full_run.act_on

    def after_a_poll(*arguments):
        centre.world.set_resource_state(centre.resource, "Erred")
        operations.poll(sync.cold_runtime())
        return act_on(*arguments)

    monkeypatch.setattr(full_run, "act_on", after_a_poll)
    sync.full()
    sync.poll(60)
    assert centre.scim.entitlements("alice") == []


@pytest.mark.parametrize("way", ["poll", "hourly"])
def test_a_former_owner_is_found_though_a_worker_has_already_read_the_new_one(centre, sync, way):
    with centre.hours_ago(72):
        centre.world.grant(centre.granter, centre.other)
    sync.full()
    centre.world.move_offering_user(centre.alice, centre.offering, to=centre.granter)
    sync.user(centre.granter)
    getattr(sync, way)()
    assert centre.scim.entitlements("alice") == []


def test_a_quiet_minute_stays_cheap_when_every_offering_user_has_one_date(centre, sync):
    members(centre, sync, 310)
    migrated_at = sync.clock.now() - 5 * 86400
    for row in centre.world.offering_users.values():
        row.modified = migrated_at
    centre.waldur_server.requests.clear()
    assert sync.poll(60) == {}
    newest_first = [r for r in centre.waldur_server.requests if r.query.get("o") == ["-modified"]]
    assert len(centre.waldur_server.requests) <= 70
    assert max(int(request.query["page_size"][0]) for request in newest_first) < 300


@pytest.mark.parametrize("limit", [40, 20], ids=["of edits", "of deactivations too"])
def test_a_flood_of_events_does_not_put_deactivations_to_the_brake(
    centre, sync, monkeypatch, limit
):
    monkeypatch.setattr(event_log, "_MAX_EVENTS", limit)
    for user in members(centre, sync, 30):
        centre.world.set_active(user, False)
    for number in range(41):
        centre.world.set_email(centre.bob, f"bob{number}@example.org")
    sync.poll()
    assert (holders(centre), queries.held_removals(sync.runtime)) == (1, [])
    sync.poll(180)
    assert sync.full_runs() == 3


@pytest.mark.parametrize("run_by", ["an operator", "the poll", "the hourly run"])
def test_after_a_full_run_the_poll_goes_on_past_an_event_that_breaks_waldur(centre, sync, run_by):
    sync.clock.offset += 2
    centre.world.revoke(centre.alice, centre.project)
    logged_at = sync.clock.now()
    centre.waldur_server.intercept = answering(
        500, lambda r: "events" in r.path and int(r.query["created_from"][0]) <= logged_at
    )
    with pytest.raises(SyncError, match="500"):
        sync.poll()
    if run_by == "the poll":
        sync.clock.offset += 120
        with pytest.raises(SyncError, match="500"):
            sync.poll()
        sync.work()
    else:
        sync.full() if run_by == "an operator" else sync.hourly()
    centre.world.grant(centre.bob, centre.project)
    sync.poll(10)
    assert [centre.scim.entitlements(name) for name in ("alice", "bob")] == [[], [ssh("bob")]]
    assert (sync.hourly()["state"], sync.full_runs()) == ("completed", 2)


def test_a_login_that_is_freed_in_the_same_poll_as_a_grant_is_passed_on(centre, sync):
    with centre.hours_ago(72):
        centre.world.revoke(centre.alice, centre.project)
        centre.world.set_offering_user(centre.bob, centre.offering, "alice01")
        centre.world.grant(centre.bob, centre.project)
    sync.full()
    assert centre.scim.entitlements("bob") == []
    centre.world.set_offering_user(centre.alice, centre.offering, "other01")
    centre.world.grant(centre.alice, centre.other)
    sync.poll()
    assert centre.scim.entitlements("bob") == [ssh("alice")]
