"""Without a stack, a file remembers what the tables would."""

import os
import signal
import subprocess
import sys
import threading

import pytest

from tests.support import faulty_scim as faulty
from tests.support.harness import patches
from waldur_scim import SyncError, tasks
from waldur_scim.sync import queries
from waldur_scim.sync.local import local_runtime
from waldur_scim.sync.state import location
from waldur_scim_tools.sandbox.centre import FOREIGN_VALUE, ssh


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("WALDUR_SCIM_STATE", str(path := tmp_path / "new folder" / "state"))
    return path


def test_the_tasks_keep_a_file_only_if_one_is_named(centre, state_home):
    tasks.sync_user_entitlements(centre.add_member("ada"))
    assert not state_home.exists()


def test_a_user_deleted_hours_ago_loses_access(centre, state):
    with centre.hours_ago(48):
        ada = centre.add_member("ada")
    tasks.sync_all_entitlements()
    with centre.hours_ago(3):
        centre.world.delete_user(ada)
    assert tasks.sync_all_entitlements()["counts"]["revoked"] == 1
    assert {path.stat().st_mode & 0o077 for path in [state.parent, *state.parent.rglob("*")]} == {0}


def test_a_halt_is_remembered(open_centre, state):
    centre = open_centre(faulty.AddReplaces())
    for name in ("ada", "bo"):
        centre.add_member(name, holds=[FOREIGN_VALUE])
    for _ in range(2):
        assert tasks.sync_all_entitlements()["state"] == "failed"
    assert len(patches(centre)) == 1


@pytest.mark.parametrize("killed_at", ["PATCH", "GET"])
def test_a_killed_run_loses_nothing_and_holds_nobody_up(centre, state, killed_at):
    ada = centre.add_member("ada")

    def kill(request, app):
        reply = app(request)
        if request.method == killed_at:
            centre.scim_server.intercept = None
            process.send_signal(signal.SIGKILL)
            process.wait()
        return reply

    centre.scim_server.intercept = kill
    program = "from waldur_scim import tasks; tasks.sync_all_entitlements()"
    process = subprocess.Popen([sys.executable, "-c", program])
    assert process.wait(60) == -signal.SIGKILL
    assert tasks.sync_all_entitlements()["state"] == "completed"
    with local_runtime(os.environ) as runtime:
        assert [list(change.added) for change in queries.history(runtime, [ada])] == [[ssh("ada")]]
        assert {run["state"] for run in queries.latest_runs(runtime, 5)} == {"completed", "died"}
    assert len(patches(centre)) == 1


def test_overlapping_runs_write_each_change_once(open_centre, state):
    centre = open_centre(faulty.StoresDuplicates())
    for number in range(30):
        centre.add_member(f"u{number}")
    centre.scim_server.latency = 0.01
    states = []
    threads = [
        threading.Thread(target=lambda task=task: states.append(task()["state"]))
        for task in (tasks.sync_all_entitlements, tasks.sync_recent_entitlements) * 2
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (states, len(patches(centre))) == (["completed"] * 4, 30)


def test_a_file_that_cannot_be_used_is_named_and_left_alone(centre, state, monkeypatch):
    state.parent.mkdir()
    state.write_text("somebody's notes, " * 20)
    with pytest.raises(SyncError, match="state cannot be used: file is not a database"):
        tasks.sync_all_entitlements()
    assert state.read_text().startswith("somebody's notes")
    monkeypatch.setenv("WALDUR_SCIM_STATE", str(state / "below"))
    with pytest.raises(SyncError, match=r"WALDUR_SCIM_STATE: .* cannot be written"):
        tasks.sync_all_entitlements()


def test_the_default_file_belongs_to_one_pair_of_services_however_they_are_spelt():
    def file(waldur, scim):
        return location.default_file({"WALDUR_API_URL": waldur, "SCIM_API_URL": scim})

    assert file("https://w.org", "https://s.org") == file(
        "https://W.org/api/", "https://s.org/scim/v2"
    )
    assert file("https://w.org", "https://s.org") != file("https://w.org", "https://t.org")
