"""`waldur-scim watch` as a process, with its signals, its routes and other commands beside it."""

import signal
import socket
import sqlite3
import threading
import time
from contextlib import ExitStack, closing

import pytest

from tests.support.command import data, run
from waldur_scim_tools.sandbox.centre import SCIM_KEY, SYNC_TOKEN, ssh
from waldur_scim_tools.sandbox.server import Response
from waldur_scim_tools.sandbox.watching import soon, watching


@pytest.fixture
def start(tmp_path):
    with ExitStack() as running:

        def start(**settings):
            log = tmp_path / f"{time.monotonic_ns()}.log"
            return running.enter_context(watching(settings, log, "--interval", "0.1"))

        yield start


def members(centre, *names, **options):
    with centre.hours_ago(48):
        return [centre.add_member(name, **options) for name in names]


def comes_to_hold(centre, name, *values):
    return soon(lambda: centre.scim.entitlements(name) == list(values))


def refuse(request, app):
    return Response(401)


def test_it_begins_with_a_full_run_follows_changes_and_shares_its_state(centre, start):
    alice, _ = members(centre, "alice", "bob")
    watch = start()
    assert comes_to_hold(centre, "alice", ssh("alice"))
    # Or the run that follows the first could find the change before a poll does.
    assert soon(lambda: [r["state"] for r in data("status")["runs"]] == ["completed"] * 2)
    centre.world.set_active(alice, False)
    assert comes_to_hold(centre, "alice")

    assert "another `waldur-scim watch`" in run("watch", code=2).stderr
    run("block", "bob", "--reason", "a stolen key")
    assert centre.scim.entitlements("bob") == []
    status = data("status")
    assert [r["trigger"] for r in status["runs"] if r["kind"] == "full"] == ["watch"]
    assert status["reconciled_at"] <= status["polled_at"]

    assert watch.metric("changes_total", outcome="revoked") == 1
    assert watch.metric("sync_delay_seconds_count") == 1
    assert watch.metric("requests_total", service="scim") > 0
    assert watch.get("/healthz").status_code == 200
    assert watch.get("/other").status_code == 404
    watch.process.terminate()
    assert watch.process.wait() == 0


def test_a_removal_outlives_an_outage_and_a_kill_and_its_fault_is_logged_once(centre, start):
    [alice] = members(centre, "alice", holds=[ssh("alice")])
    watch = start()
    assert soon(lambda: "queued 0 users" in watch.log)
    centre.scim_server.intercept = refuse
    centre.world.revoke(alice, centre.project)
    assert soon(lambda: watch.metric("changes_total", outcome="failed") >= 3)
    assert watch.metric("oldest_removal_seconds") > 0
    assert watch.log.count("Syncing some users fails") == 1
    assert watch.log.count("failed for alice") == 1
    health = watch.get("/healthz")
    assert (health.status_code, health.json()["open_problems"]) == (503, {"access_remains": 1})
    for private in ("alice", alice, SCIM_KEY, SYNC_TOKEN):
        assert private not in health.text + watch.get("/metrics").text
    watch.process.kill()
    watch.process.wait()

    # Its run fails and waits, so the removal can only come from the queue.
    watch = start()
    assert soon(lambda: "Syncing some users fails" in watch.log and "run fails" in watch.log)
    centre.scim_server.intercept = None
    assert soon(lambda: "Syncing some users works again" in watch.log)
    assert centre.scim.entitlements("alice") == []
    assert watch.get("/healthz").status_code == 200


def test_a_user_who_changes_during_a_failing_try_is_not_logged_as_working_again(centre, start):
    [alice] = members(centre, "alice", holds=[ssh("alice")])
    watch = start()
    assert soon(lambda: [r["state"] for r in data("status")["runs"]] == ["completed"] * 2)
    patches = []

    def refuse_slowly(request, app):
        if request.method != "PATCH":
            return app(request)
        patches.append(request)
        centre.world.set_active(alice, len(patches) % 2 == 0)
        time.sleep(1.2)
        return Response(400)

    centre.scim_server.intercept = refuse_slowly
    centre.world.revoke(alice, centre.project)
    assert soon(lambda: watch.metric("changes_total", outcome="failed") >= 2)
    assert "works again" not in watch.log


def test_it_is_unhealthy_once_its_state_is_gone(centre, start, tmp_path):
    members(centre, "alice")
    state = tmp_path / "state.sqlite3"
    watch = start(WALDUR_SCIM_STATE=str(state))
    assert comes_to_hold(centre, "alice", ssh("alice"))
    state.unlink()
    assert soon(lambda: "it was deleted or moved" in watch.log)
    assert soon(lambda: watch.get("/healthz").status_code == 503)
    assert "the state cannot be used" in watch.get("/healthz").json()["faults"]


def test_it_catches_up_after_waldur_was_away(centre, start):
    [alice] = members(centre, "alice")
    watch = start()
    assert comes_to_hold(centre, "alice", ssh("alice"))
    centre.waldur_server.intercept = refuse
    centre.waldur_server.requests.clear()
    centre.world.revoke(alice, centre.project)
    assert soon(lambda: len(centre.waldur_server.requests) > 5)
    centre.waldur_server.intercept = None
    assert comes_to_hold(centre, "alice")
    assert soon(lambda: "Polling Waldur works again" in watch.log)
    assert watch.log.count("Polling Waldur fails") == 1


def test_a_removal_passes_a_stuck_import_and_sigterm_waits_for_the_writes(centre, start):
    [leaver] = members(centre, "leaver", holds=[ssh("leaver")])
    members(centre, *(f"user{number}" for number in range(50)))
    stuck, go_on = threading.Event(), threading.Event()

    def hold_grants(request, app):
        if request.method == "PATCH" and "leaver" not in request.path:
            stuck.set()
            go_on.wait(45)
        return app(request)

    centre.scim_server.intercept = hold_grants
    watch = start()
    assert stuck.wait(45)
    centre.world.revoke(leaver, centre.project)
    assert comes_to_hold(centre, "leaver")
    watch.process.terminate()
    assert not soon(lambda: watch.process.poll() is not None, patience=0.5)
    go_on.set()
    assert watch.process.wait() == 0
    granted = [name for name, user in centre.scim.users.items() if user.entitlements]
    assert 0 < len(granted) < 50
    assert watch.log.count("SCIM add 1 entitlements") == len(granted)
    assert centre.scim_server.peak_concurrency <= 8
    assert centre.waldur_server.peak_concurrency <= 4

    start()
    assert soon(lambda: sum(bool(user.entitlements) for user in centre.scim.users.values()) == 50)


def test_it_tells_systemd_waits_for_the_switch_and_keeps_valid_settings(
    centre, start, tmp_path, monkeypatch
):
    [alice] = members(centre, "alice")
    monkeypatch.delenv("SCIM_MEMBERSHIP_SYNC_ENABLED")
    (file := tmp_path / "settings.env").write_text("")
    run("init", "--config", str(file))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        monkeypatch.chdir(tmp_path)
        systemd.bind("notify")
        systemd.settimeout(45)
        watch = start(WALDUR_SCIM_CONFIG=str(file), NOTIFY_SOCKET="notify")
        ready, status, alive = (systemd.recv(200).decode() for _ in range(3))
    assert (ready, alive) == ("READY=1", "WATCHDOG=1")
    assert "SCIM_MEMBERSHIP_SYNC_ENABLED is off" in status
    assert watch.get("/healthz").status_code == 503
    assert not centre.waldur_server.requests

    file.write_text("SCIM_MEMBERSHIP_SYNC_ENABLED=yes")
    watch.process.send_signal(signal.SIGHUP)
    assert comes_to_hold(centre, "alice", ssh("alice"))

    file.write_text("SCIM_BATCH_SIZE=many")
    watch.process.send_signal(signal.SIGHUP)
    assert soon(lambda: "The settings stay as they were: SCIM_BATCH_SIZE" in watch.log)
    centre.world.revoke(alice, centre.project)
    assert comes_to_hold(centre, "alice")


@pytest.mark.parametrize(
    ("options", "settings", "said"),
    [
        (["--interval", "0"], {}, "--interval must be over 0"),
        (["--listen", "9464"], {}, "--listen takes HOST:PORT"),
        ([], {"WALDUR_SCIM_STATE": "none"}, "watch needs a state"),
        ([], {"SCIM_API_KEY": ""}, "SCIM_API_KEY is not set"),
    ],
)
def test_what_it_cannot_work_with_is_refused(centre, options, settings, said):
    assert said in run("watch", *options, code=2, **settings).stderr


def test_a_port_in_use_is_refused(centre):
    taken = centre.scim_server.url.removeprefix("http://")
    assert "Address already in use" in run("watch", "--listen", taken, code=2).stderr


def test_its_routes_write_nothing_and_answer_while_the_state_is_locked(centre, start, tmp_path):
    state = tmp_path / "state.sqlite3"
    # With the switch off nothing else writes.
    watch = start(WALDUR_SCIM_STATE=str(state), SCIM_MEMBERSHIP_SYNC_ENABLED="false")
    assert soon(lambda: "is off" in watch.get("/healthz").text)
    with closing(sqlite3.connect(state, isolation_level=None)) as other:
        before = other.execute("PRAGMA data_version").fetchall()
        assert "cannot be used" not in watch.get("/healthz").text + watch.get("/metrics").text
        assert other.execute("PRAGMA data_version").fetchall() == before
        other.execute("BEGIN EXCLUSIVE")
        assert "the state cannot be used" in watch.get("/healthz").text
        assert watch.metric("open_problems", kind="state_unusable") == 1
