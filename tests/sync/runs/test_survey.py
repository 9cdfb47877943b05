"""Safeguards that one line could break without any other test noticing."""

import json
from dataclasses import replace

import pytest

from tests.support.harness import Harness, nonzero, patches, store_block
from waldur_scim.local.block_files import BlockFiles
from waldur_scim.sync import operations
from waldur_scim.sync.state import holds
from waldur_scim.sync.work import work_list
from waldur_scim_tools.sandbox.centre import ssh
from waldur_scim_tools.sandbox.server import json_response


def test_a_scanned_grant_is_not_used_when_the_record_knows_another_account(centre, sync):
    with centre.hours_ago(48):
        ada = centre.add_member("ada")
    sync.user(ada)
    centre.scim.rename_user("ada", "ada.retired")
    centre.scim.add_user("ada", user_id="ada-2")
    # The scan sees nothing to remove, and cannot enter the new account in a leased record.
    centre.scim.set_entitlements("ada.retired", [])
    sync.pass_hours(centre, 1)
    # Longer than the scan waits for a lease, and over before the worker gives up.
    sync.store.lease([ada], "another", sync.clock.now(), sync.clock.now() + 22)
    operations.sync_everybody(sync.runtime, "full")
    centre.scim.set_entitlements("ada.retired", [ssh("ada")])
    sync.work()
    assert centre.scim.entitlements("ada.retired") == []
    assert centre.scim.entitlements("ada") == [ssh("ada")]


def test_a_scanned_grant_expires(centre, sync):
    with centre.hours_ago(48):
        ada = centre.add_member("ada")
    operations.sync_everybody(sync.runtime, "full")
    centre.world.revoke(ada, centre.project)
    sync.pass_hours(centre, 16 / 60)
    sync.work()
    assert patches(centre) == []


@pytest.fixture
def held_run(centre, sync, monkeypatch):
    monkeypatch.setenv("SCIM_BRAKE_USERS", "0")
    with centre.hours_ago(48):
        centre.add_member("zoe", role=False, holds=[ssh("zoe")])
    run = sync.full()
    assert run["counts"]["held"] == 1
    sync.pass_hours(centre, 1)
    return run["id"]


def test_an_incomplete_scan_drops_no_hold(centre, sync, held_run):
    def skip_zoe(request, app):
        reply = app(request)
        if request.path != "/api/users/" or reply.status != 200:
            return reply
        rows = [row for row in json.loads(reply.body) if row["username"] != "zoe"]
        return replace(reply, body=json.dumps(rows).encode())

    # Neither side's list shows her, so the run has no difference for her at all.
    centre.scim.set_entitlements("zoe", [])
    centre.waldur_server.intercept = skip_zoe
    assert "some users may be missing" in " ".join(sync.full()["warnings"])
    assert [hold.username for hold in holds.waiting(sync.store)] == ["zoe"]


def test_a_failed_approval_keeps_the_hold_until_the_removal_is_made(centre, sync, held_run):
    centre.scim_server.intercept = lambda request, app: (
        json_response(400, {}) if request.method == "PATCH" else app(request)
    )
    assert nonzero(sync.finish(operations.approve(sync.runtime, held_run, "op"))) == {"failed": 1}
    assert [hold.status for [hold] in holds.read_all(sync.store).values()] == ["approved"]
    centre.scim_server.intercept = None
    assert nonzero(sync.hourly()) == {"revoked": 1}


def test_the_hourly_run_takes_away_what_a_blocked_user_was_given_by_hand(centre, tmp_path):
    sync = Harness(blocks=BlockFiles(tmp_path / "blocked"))
    with centre.hours_ago(48):
        ada = centre.add_member("ada", holds=[ssh("ada")])
    store_block(sync.runtime, ada, "ada", "stolen", "op")
    for run in (sync.full, sync.hourly, sync.hourly):
        sync.pass_hours(centre, 3)
        run()
    centre.scim.set_entitlements("ada", [ssh("ada")])
    sync.pass_hours(centre, 1)
    run = sync.hourly()
    assert (run["kind"], centre.scim.entitlements("ada")) == ("recent", [])


def test_a_scanned_grant_is_not_used_once_a_later_full_run_has_begun(centre, sync, monkeypatch):
    with centre.hours_ago(48):
        centre.add_member("zoe")
    submit = work_list.submit

    def overtaken(store, dispatcher, marks, *rest):
        if marks:
            monkeypatch.setattr(work_list, "submit", submit)
            centre.world.set_endpoints(centre.offering, [])
            operations.sync_everybody(sync.runtime, "later")
        submit(store, dispatcher, marks, *rest)

    monkeypatch.setattr(work_list, "submit", overtaken)
    sync.full()
    assert centre.scim.entitlements("zoe") == []
