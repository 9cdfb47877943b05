"""A burst of leavers shares a worker of the removal queue, and nobody in it is lost."""

import json

import pytest

from tests.support.harness import patches
from tests.support.members import populate
from waldur_scim.sync import operations
from waldur_scim.sync.work import messages, work_list
from waldur_scim.sync.work.delivery import Delivery
from waldur_scim.sync.work.jobs import Job, Lane, Queue


@pytest.fixture
def leavers(centre):
    return populate(centre, 25, role=False, synced=True)


def arrive(sync, user, created=None, **options):
    """One webhook, in an invocation of its own."""
    body = messages.parse(json.dumps({"user_uuid": user, "created": created})).encode()
    runtime = sync.cold_runtime()
    runtime.ends_at = sync.clock.now() + 60
    delivery = Delivery(Queue.REMOVAL, body, sync.clock.now(), **options)
    return operations.handle_deliveries(runtime, [delivery])


@pytest.fixture
def clock(sync, monkeypatch):
    """It moves only in sleeps, and each sleep first runs the next step in `meanwhile`."""
    clock, start, sleep = sync.clock, sync.clock.now(), sync.clock.sleep
    clock.meanwhile = []

    def step_and_sleep(seconds):
        if clock.meanwhile:
            clock.meanwhile.pop(0)()
        sleep(seconds)

    monkeypatch.setattr(clock, "now", lambda: start + clock.offset)
    monkeypatch.setattr(clock, "sleep", step_and_sleep)
    return clock


@pytest.fixture
def stuck(centre, sync, clock, leavers):
    """The first leaver's sync has begun and never ends."""

    def never_end(*_):
        raise SystemExit

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(sync.store, "lease", never_end)
        # A killed invocation cleans nothing up.
        patch.setattr(type(sync.runtime), "clean_up", lambda *_: None)
        arrive(sync, leavers.pop(0))


def arriving(sync, users, gap=0.01):
    def step(user):
        sync.clock.offset += gap
        assert arrive(sync, user) == [None]

    return [lambda user=user: step(user) for user in users]


def gathered(sync):
    return [list(job.users) for job in sync.sent[Queue.REMOVAL]]


def test_leavers_whose_syncs_end_in_time_do_not_wait(centre, sync, clock, leavers):
    for user in leavers[:3]:
        assert arrive(sync, user) == [None]
    assert (len(patches(centre)), clock.slept, gathered(sync)) == (3, [], [])


@pytest.mark.parametrize("gap", [0.01, 0.3])
def test_a_burst_becomes_one_job_with_the_newest_first(centre, sync, clock, leavers, stuck, gap):
    burst = leavers[:10]
    clock.meanwhile = [lambda: None, *arriving(sync, burst[1:], gap)]
    assert arrive(sync, burst[0]) == [None]
    assert (gathered(sync), patches(centre)) == ([burst[::-1]], [])
    assert operations.handle_deliveries(sync.runtime, list(sync.queue)) == [None]
    assert [centre.scim.entitlements(f"u{n}") for n in range(1, 11)] == [[]] * 10


def test_changes_within_one_second_keep_their_order(sync, clock, leavers, stuck):
    times = [f"2026-12-20T00:11:16.{fraction}+00:00" for fraction in ("2", "861142", "5")]
    clock.meanwhile = [lambda n=n: arrive(sync, leavers[n], times[n]) for n in (1, 2)]
    arrive(sync, leavers[0], times[0])
    assert gathered(sync) == [[leavers[1], leavers[2], leavers[0]]]


def test_a_leaver_after_the_burst_goes_at_once(centre, sync, clock, leavers, stuck):
    clock.offset += 1.1
    arrive(sync, leavers[0])
    assert (len(patches(centre)), clock.slept) == (1, [])


def test_the_gathering_ends_when_a_sync_does(sync, clock, leavers, stuck):
    from_a_poll = Delivery(Queue.REMOVAL, Job([leavers[1]], Lane.NAMED_REMOVAL).encode(), 1)
    clock.meanwhile = [lambda: operations.handle_deliveries(sync.runtime, [from_a_poll])]
    arrive(sync, leavers[0])
    assert (gathered(sync), clock.slept) == ([[leavers[0]]], [0.1])


def test_a_long_burst_is_sent_in_jobs_of_twenty(sync, clock, leavers, stuck):
    clock.meanwhile = arriving(sync, leavers[1:])
    arrive(sync, leavers[0])
    assert gathered(sync) == [leavers[19::-1]]


def test_nobody_is_gathered_for_longer_than_five_seconds(sync, clock, leavers, stuck):
    clock.meanwhile = arriving(sync, [leavers[0]] * 100, gap=0)
    arrive(sync, leavers[0])
    assert gathered(sync) == [[leavers[0]]]
    assert clock.offset == pytest.approx(5, abs=0.2)


def test_the_next_message_takes_over_from_a_sender_that_died(sync, clock, leavers, stuck):
    def die():
        raise SystemExit

    clock.meanwhile = [*arriving(sync, [leavers[1]]), die]
    with pytest.raises(SystemExit):
        arrive(sync, leavers[0])
    clock.offset += 360
    arrive(sync, leavers[0])
    assert gathered(sync) == [leavers[:2]]


def test_a_job_that_could_not_be_sent_is_sent_on_redelivery(
    sync, clock, leavers, stuck, monkeypatch
):
    def refuse(queue, jobs):
        raise ConnectionError("SQS is down")

    clock.meanwhile = arriving(sync, leavers[1:4])
    with monkeypatch.context() as outage:
        outage.setattr(sync, "send", refuse)
        assert [type(error) for error in arrive(sync, leavers[0])] == [ConnectionError]
    for _ in range(2):
        clock.offset += 15
        assert arrive(sync, leavers[0], is_redelivered=True) == [None]
    assert [set(users) for users in gathered(sync)] == [set(leavers[:4])]


def test_a_write_that_lands_but_reports_a_conflict_loses_nobody(
    sync, clock, leavers, stuck, monkeypatch
):
    swap = sync.store.swap_document

    # DynamoDB's SDK repeats a write whose reply was lost, and the repeat fails its condition.
    def lose_the_reply(kind, key, document):
        return swap(kind, key, document) and key != "burst"

    monkeypatch.setattr(sync.store, "swap_document", lose_the_reply)
    clock.meanwhile = arriving(sync, leavers[1:4])
    assert arrive(sync, leavers[0]) == [None]
    assert gathered(sync) == [leavers[3::-1]]


def test_a_sender_that_was_taken_over_from_sends_nothing(sync, clock, leavers, stuck):
    clock.meanwhile = arriving(sync, [leavers[1]], gap=5)
    arrive(sync, leavers[0])
    assert gathered(sync) == [[leavers[1], leavers[0]]]


def test_a_poll_finds_the_users_of_a_job_that_was_lost(centre, sync, clock, leavers, stuck):
    clock.meanwhile = arriving(sync, [leavers[1]])
    arrive(sync, leavers[0])
    sync.queue.clear()
    clock.offset += 61
    work_list.wake_for_due(sync.store, sync, clock.now(), 20)
    sync.work()
    assert [centre.scim.entitlements(f"u{n}") for n in range(3)] == [[]] * 3


def test_nobody_is_gathered_while_the_sync_is_off(sync, leavers, stuck, monkeypatch):
    monkeypatch.setenv("SCIM_MEMBERSHIP_SYNC_ENABLED", "false")
    assert arrive(sync, leavers[0]) == [None]
    assert (gathered(sync), leavers[0] in sync.listed()) == ([], False)


def test_a_leaver_after_the_burst_goes_before_its_job_in_the_same_batch(
    centre, sync, clock, leavers
):
    sync.store.mark(Delivery(Queue.ROLE, f'{{"user_uuid": "{leavers[0]}"}}', 1).job(1).marks)
    bodies = Job([leavers[0]], Lane.NAMED_REMOVAL).encode(), json.dumps({"user_uuid": leavers[1]})
    operations.handle_deliveries(sync.runtime, [Delivery(Queue.REMOVAL, b, 1) for b in bodies])
    assert [patch.path.rsplit("/", 1)[1] for patch in patches(centre)] == ["u1", "u0"]
