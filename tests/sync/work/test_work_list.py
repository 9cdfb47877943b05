"""Whoever is out of step is on the list, and is tried again from there, on both hosts."""

from itertools import pairwise

import pytest

from tests.support.harness import patches
from tests.support.in_process import data, run
from tests.support.surroundings import refuse
from waldur_scim.local.watch.workers import WORKERS, Workers
from waldur_scim.sync import operations, queries
from waldur_scim.sync.state import holds
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.jobs import Lane, Queue
from waldur_scim_tools.sandbox.centre import ssh
from waldur_scim_tools.sandbox.server import Response, json_response


class Stack:
    """Polls send jobs, and workers take them from the queues."""

    def __init__(self, centre, sync):
        self.centre, self.sync = centre, sync

    def begin(self):
        self.sync.full()
        self.poll()

    def poll(self):
        operations.poll(self.sync.runtime)
        self.work()

    def work(self):
        sync, now = self.sync, self.sync.clock.now()
        work_list.wake_for_due(sync.store, sync, now, 20)
        sync.work()

    def let_pass(self, seconds, step):
        for _ in range(seconds // step):
            self.sync.pass_hours(self.centre, step / 3600)
            self.work()


class Watch(Stack):
    """No job reaches a worker. The workers take what is due from the list."""

    def work(self):
        self.sync.queue.clear()
        while any(Workers().work(self.sync.runtime, lanes) is not None for lanes in WORKERS):
            self.sync.queue.clear()


@pytest.fixture(params=[Stack, Watch])
def host(request, centre, sync):
    return request.param(centre, sync)


def members(centre, *names):
    with centre.hours_ago(48):
        return [centre.add_member(name, holds=[ssh(name)]) for name in names]


def problems(sync):
    return {problem.kind: problem.detail for problem in queries.open_problems(sync.runtime)}


@pytest.mark.parametrize("answer", ["refuses", "ignores"])
def test_a_grant_that_never_works_backs_off_and_raises_no_alarm(centre, sync, host, answer):
    host.begin()
    ada, tried_at = centre.add_member("ada"), []

    def never_grant(request, app):
        if request.method != "PATCH":
            return app(request)
        tried_at.append(sync.clock.now())
        return Response(400) if answer == "refuses" else Response(204)

    centre.scim_server.intercept = never_grant
    host.poll()
    host.let_pass(600, step=10)
    host.poll()
    assert max(later - earlier for earlier, later in pairwise(tried_at)) > 90
    assert (sync.listed(), problems(sync)) == ({ada: Lane.RETRY_GRANT}, {})
    assert queries.backlog(sync.runtime) == (1, 0)
    assert len(queries.history(sync.runtime, [ada])) == 1

    centre.scim_server.intercept = None
    host.let_pass(300, step=100)
    assert (centre.scim.entitlements("ada"), sync.listed()) == ([ssh("ada")], {})
    # A write that was accepted may have landed and been undone, so it stays on record.
    confirmed = [change.confirmed for change in sync.store.history(ada)]
    assert confirmed == ([True] if answer == "refuses" else [False, True])


def test_a_late_account_is_granted_within_a_minute_at_no_cost_to_waldur(centre, sync, host):
    host.begin()
    ada = centre.add_member("ada", holds=None)
    host.poll()
    centre.waldur_server.requests.clear()
    host.let_pass(180, step=5)
    assert (centre.waldur_server.requests, sync.listed()) == ([], {ada: Lane.NO_ACCOUNT})
    centre.scim.add_user("ada")
    host.let_pass(60, step=5)
    assert centre.scim.entitlements("ada") == [ssh("ada")]


def test_after_a_day_the_wait_for_an_account_is_left_to_the_runs(centre, sync, host):
    host.begin()
    ada = centre.add_member("ada", holds=None)
    host.poll()
    host.let_pass(26 * 3600, step=3600)
    assert sync.listed() == {ada: Lane.LEFT_TO_RUNS}


def test_one_accounts_long_retry_after_delays_others_by_a_minute_at_most(centre, sync, host):
    ada, bo = members(centre, "ada", "bo")
    host.begin()

    def pause_for_ada(request, app):
        if request.method == "PATCH" and request.path.endswith("/ada"):
            return json_response(429, {}, {"Retry-After": "3600"})
        if request.method == "PATCH":
            removed_at.append(sync.clock.now())
        return app(request)

    centre.scim_server.intercept, removed_at = pause_for_ada, []
    centre.world.revoke(ada, centre.project)
    sync.runtime.ends_at = sync.clock.now() + 60
    assert sync.user(ada).error
    sync.runtime, began = sync.cold_runtime(), sync.clock.now()
    centre.world.revoke(bo, centre.project)
    operations.poll(sync.runtime)
    assert sync.clock.now() - began < 10
    sync.user(bo)
    assert removed_at[0] - began < 70


def test_when_a_service_answers_again_all_who_waited_for_it_are_due(centre, sync, host):
    [ada] = members(centre, "ada")
    host.begin()
    refuse(centre.scim_server, 401)
    centre.world.revoke(ada, centre.project)
    host.poll()
    host.let_pass(4 * 3600, step=3600)
    assert "access_remains" in problems(sync)
    centre.scim_server.intercept = None
    host.let_pass(10, step=10)
    assert centre.scim.entitlements("ada") == []


def test_a_needed_full_run_that_fails_is_an_open_problem_at_once(centre, sync, host):
    members(centre, "ada")
    host.begin()
    refuse(centre.scim_server, 401)
    centre.world.set_endpoints(centre.offering, [])
    sync.pass_hours(centre, 1 / 60)
    host.poll()
    operations.scan_for(sync.runtime, *sync.continuations.pop())
    assert "a full run is needed" in problems(sync)["access_remains"]
    centre.scim_server.intercept = None
    sync.full()
    assert problems(sync) == {}


@pytest.mark.parametrize("removal", ["failing", "held"])
def test_a_login_passes_on_only_once_its_holder_has_lost_it(
    centre, sync, host, monkeypatch, removal
):
    ada, bo = members(centre, "ada", "bo")
    centre.world.delete_offering_user(bo, centre.offering)
    host.begin()
    if removal == "held":
        monkeypatch.setenv("SCIM_BRAKE_USERS", "0")
    else:
        centre.scim_server.intercept = lambda request, app: (
            Response(400)
            if (request.method, request.path[-4:]) == ("PATCH", "/ada")
            else app(request)
        )
    centre.world.move_offering_user(ada, centre.offering, to=bo)
    host.poll()
    host.let_pass(300, step=60)
    assert [centre.scim.entitlements(name) for name in ("ada", "bo")] == [[ssh("ada")], []]

    if removal == "held":
        operations.approve(sync.runtime, holds.waiting(sync.store)[0].run, "admin")
    else:
        centre.scim_server.intercept = None
        sync.user(ada)
    host.work()
    assert [centre.scim.entitlements(name) for name in ("ada", "bo")] == [[], [ssh("ada")]]


@pytest.mark.parametrize("batch_size", ["1", "20"])
def test_two_who_swap_logins_do_not_wait_for_each_other(
    centre, sync, host, monkeypatch, batch_size
):
    monkeypatch.setenv("SCIM_BATCH_SIZE", batch_size)
    ada, bo = members(centre, "ada", "bo")
    host.begin()
    centre.world.set_offering_user(ada, centre.offering, "bo01")
    centre.world.set_offering_user(bo, centre.offering, "ada01")

    def check_that_no_login_is_shared(request, app):
        reply = app(request)
        shared.extend(set(centre.scim.entitlements("ada")) & set(centre.scim.entitlements("bo")))
        return reply

    centre.scim_server.intercept, shared = check_that_no_login_is_shared, []
    host.poll()
    assert [centre.scim.entitlements(name) for name in ("ada", "bo")] == [[ssh("bo")], [ssh("ada")]]
    assert shared == []


def test_a_leaver_goes_before_the_members_of_a_changed_project(centre, sync, host):
    leaver, *_ = members(centre, "leaver", *(f"u{number}" for number in range(45)))
    gpus = centre.world.add_offering("GPUs", ["ssh://gpu.example.org"])
    host.begin()
    centre.world.add_resource(centre.project, gpus)
    sync.pass_hours(centre, 1 / 60)
    operations.poll(sync.runtime)
    operations.work_on(sync.runtime, sync.queue.popleft().job(sync.clock.now()))
    centre.world.revoke(leaver, centre.project)
    operations.poll(sync.runtime)
    centre.scim_server.requests.clear()
    if isinstance(host, Watch):
        Workers().work(sync.runtime, WORKERS[0])
    else:
        operations.handle_deliveries(
            sync.runtime, [m for m in sync.queue if m.queue is Queue.REMOVAL]
        )
    assert (len(patches(centre)), centre.scim.entitlements("leaver")) == (1, [])
    assert len(sync.listed()) == 45


def test_the_newest_leaver_of_a_poll_goes_first(centre, sync, host, monkeypatch):
    monkeypatch.setenv("SCIM_MAX_CONCURRENCY", "1")
    users = members(centre, "u0", "u1", "u2", "u3")
    host.begin()
    for number in (2, 0, 3, 1):
        sync.pass_hours(centre, 1 / 3600)
        centre.world.revoke(users[number], centre.project)
    host.poll()
    assert [patch.path.rsplit("/", 1)[1] for patch in patches(centre)] == ["u1", "u3", "u0", "u2"]


def test_status_names_those_who_wait_for_an_account(centre, site):
    run("sync", "--user", centre.add_member("ada", holds=None))
    assert data("status")["not_found"] == ["ada"]
