"""On a stack, users who keep failing take neither the worker nor the slot that a leaver needs."""

import json
from contextlib import ExitStack

import pytest

from tests.support import faulty_scim as faulty
from tests.support.faulty_scim import answering, applied_but, is_patch
from tests.support.harness import patches
from tests.support.members import populate
from waldur_scim.errors import OutOfTime, ScimError
from waldur_scim.sync import operations
from waldur_scim.sync.services import Priority, services_for_worker
from waldur_scim.sync.state import halt
from waldur_scim.sync.state.work_entry import WorkEntry
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Job, Lane, Queue
from waldur_scim_tools.sandbox.centre import FOREIGN_VALUE, ssh
from waldur_scim_tools.sandbox.server import Response


def leavers(centre, count, prefix="u", **options):
    return populate(centre, count, prefix, role=False, synced=True, **options)


def invoke(sync, deliveries):
    sync.runtime.ends_at = sync.clock.now() + 60
    return operations.handle_deliveries(sync.runtime, deliveries)


def naming(users, queue=Queue.REMOVAL, sent_at=1, **options):
    return [Delivery(queue, json.dumps({"user_uuid": user}), sent_at, **options) for user in users]


def is_for_a_failing_user(request):
    return "failing" in request.path or "failing" in str(request.query)


@pytest.mark.parametrize("method", ["PATCH", "GET"])
def test_failing_leavers_go_on_to_the_role_queue_as_one_job(centre, sync, method):
    failing, sound = leavers(centre, 2, "failing"), leavers(centre, 1)

    def fails(request):
        return request.method == method and is_for_a_failing_user(request)

    centre.scim_server.intercept = answering(500, fails)
    assert invoke(sync, naming(failing + sound)) == [None] * 3
    assert centre.scim.entitlements("u0") == []
    assert dict(sync.sent) == {Queue.ROLE: [Job(failing, Lane.RETRY_REMOVAL)]}
    assert sync.listed() == dict.fromkeys(failing, Lane.RETRY_REMOVAL)
    assert (sync.metrics["RetriedSyncs"], sync.metrics["FailedSyncs"]) == ([2], [])


def test_the_message_that_was_sent_on_fails_until_the_removal_is_made(centre, sync):
    centre.scim_server.intercept = answering(400, is_patch)
    invoke(sync, naming(leavers(centre, 1)))
    [sent_on] = sync.queue
    assert [type(error) for error in invoke(sync, [sent_on])] == [ScimError]
    assert (len(sync.queue), sync.metrics["FailedSyncs"]) == (1, [1])
    centre.scim_server.intercept = None
    assert invoke(sync, [sent_on]) == [None]
    assert (centre.scim.entitlements("u0"), sync.listed()) == ([], {})


def test_a_leavers_message_stays_if_it_cannot_be_sent_on(centre, sync, monkeypatch):
    def refuse(queue, jobs):
        raise ConnectionError("SQS is down")

    monkeypatch.setattr(sync, "send", refuse)
    centre.scim_server.intercept = answering(400, is_patch)
    errors = invoke(sync, naming(leavers(centre, 1)))
    assert [type(error) for error in errors] == [ConnectionError]


def test_passing_faults_do_not_send_a_leaver_behind_other_work(centre, sync):
    centre.scim_server.intercept = answering(500, is_patch, times=2)
    assert invoke(sync, naming(leavers(centre, 1))) == [None]
    assert (centre.scim.entitlements("u0"), list(sync.queue)) == ([], [])


class WipesAndLags(faulty.FilteredRemoveWipes, faulty.Lagging):
    pass


def after_a_failing_neighbour(intercept):
    neighbour_fails = answering(500, is_for_a_failing_user)
    return lambda request, app: neighbour_fails(request, lambda same: intercept(same, app))


def test_a_failing_neighbour_does_not_hide_damage_behind_an_error_and_a_lagging_read(
    open_centre, sync
):
    centre = open_centre(WipesAndLags(sync.clock))
    users = leavers(centre, 1, "failing") + leavers(centre, 5, holds=[FOREIGN_VALUE])
    applied = answering(applied_but(Response(500)), is_patch)
    centre.scim_server.intercept = after_a_failing_neighbour(applied)
    invoke(sync, naming(users))
    assert (len(patches(centre)), sync.metrics["ForeignValuesLost"]) == (1, [1])
    assert halt.read(sync.store)


def test_a_failing_neighbour_does_not_hide_damage_behind_a_failed_read(open_centre, sync):
    centre = open_centre(faulty.FilteredRemoveWipes())
    users = leavers(centre, 1, "failing") + leavers(centre, 1, holds=[FOREIGN_VALUE])
    check = answering(502, lambda request: request.method == "GET" and patches(centre), times=1)
    centre.scim_server.intercept = after_a_failing_neighbour(check)
    invoke(sync, naming(users))
    assert sync.metrics["ForeignValuesLost"] == [1]
    assert halt.read(sync.store)


def test_a_polls_retry_is_not_sent_on_because_the_next_poll_sends_another(centre, sync):
    [user] = leavers(centre, 1)
    now = sync.clock.now()
    work_list.mark(sync.store, {user: WorkEntry.new(Lane.NAMED_REMOVAL, now - 60, "poll")})
    work_list.wake_for_due(sync.store, sync, now, 20)
    centre.scim_server.intercept = answering(400, is_patch)
    assert invoke(sync, [sync.queue.popleft()]) == [None]
    assert (list(sync.queue), sync.listed()) == ([], {user: Lane.RETRY_REMOVAL})


def test_a_poll_sends_failed_removals_to_the_role_queue(centre, sync):
    [user] = leavers(centre, 1)
    centre.scim_server.intercept = answering(400, is_patch)
    sync.user(user)
    work_list.wake_for_due(sync.store, sync, sync.clock.now() + 60, 20)
    assert dict(sync.sent) == {Queue.ROLE: [Job([user], Lane.RETRY_REMOVAL, is_retry=True)]}


def test_a_message_that_has_failed_leaves_the_last_slot_to_a_new_one(centre, sync):
    old, new = leavers(centre, 2)
    settings = sync.runtime.settings(writing=True)
    with ExitStack() as others:
        for _ in range(settings.waldur_concurrency - 1):
            others.enter_context(
                services_for_worker(sync.cold_runtime(), settings, 1, Priority.USUAL)
            )
        batch = naming([old], Queue.ROLE, is_redelivered=True) + naming([new], Queue.ROLE)
        assert [type(error) for error in invoke(sync, batch)] == [OutOfTime, type(None)]
    assert [centre.scim.entitlements(name) for name in ("u0", "u1")] == [[ssh("u0")], []]


def test_batches_of_leavers_leave_the_last_slot_to_the_next_leaver(centre, sync):
    settings = sync.runtime.settings(writing=True)
    with ExitStack() as stuck:
        for _ in range(3):
            stuck.enter_context(
                services_for_worker(sync.cold_runtime(), settings, 10, Priority.URGENT)
            ).finish_with_waldur()
        assert invoke(sync, naming(leavers(centre, 1))) == [None]
    assert centre.scim.entitlements("u0") == []


def test_the_newest_leaver_of_a_batch_goes_first(centre, sync, monkeypatch):
    monkeypatch.setenv("SCIM_MAX_CONCURRENCY", "1")
    now = sync.clock.now()
    ages = dict(zip(leavers(centre, 3), (20, 0, 10), strict=True))
    invoke(sync, [naming([user], sent_at=now - age)[0] for user, age in ages.items()])
    assert [patch.path.rsplit("/", 1)[1] for patch in patches(centre)] == ["u1", "u2", "u0"]


def test_a_worker_that_is_writing_holds_no_slot_for_waldur(centre, sync, monkeypatch):
    monkeypatch.setenv("WALDUR_MAX_CONCURRENCY", "1")
    [joiner], [leaver], outcomes = populate(centre, 1, "failing"), leavers(centre, 1), []

    def leave_meanwhile(request, app):
        if is_patch(request) and is_for_a_failing_user(request):
            other = sync.cold_runtime()
            other.ends_at = sync.clock.now() + 20
            outcomes.append(operations.sync_users(other, [leaver], "direct")[0].outcome)
        return app(request)

    centre.scim_server.intercept = leave_meanwhile
    invoke(sync, naming([joiner], Queue.ROLE))
    assert (outcomes, sync.clock.slept) == (["revoked"], [])


def test_a_worker_keeps_its_slot_for_waldur_while_it_has_users_to_read(centre, sync, monkeypatch):
    monkeypatch.setenv("WALDUR_MAX_CONCURRENCY", "1")
    [failing], [sound], refused = leavers(centre, 1, "failing"), leavers(centre, 1), []
    centre.scim_server.intercept = answering(400, is_patch)
    sync.user(failing)

    def ask_for_a_slot(request, app):
        if is_patch(request) and not is_for_a_failing_user(request):
            other = sync.cold_runtime()
            other.ends_at = sync.clock.now() + 9
            refused.append(str(operations.sync_users(other, [sound], "direct")[0].error))
        return app(request)

    # The user who has failed before is read after the other one's write.
    centre.scim_server.intercept = ask_for_a_slot
    invoke(sync, naming([failing, sound], Queue.ROLE))
    assert refused == ["no time is left: the concurrency caps are taken"]
