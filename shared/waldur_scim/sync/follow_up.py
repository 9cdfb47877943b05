"""Makes sure that work is not lost with its queue message, once the watermark has passed it."""

import logging
from collections.abc import Sequence

from waldur_scim.settings import Settings
from waldur_scim.sync import runs
from waldur_scim.sync.jobs import ORPHAN_PREFIX, Item
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import Control, RunState
from waldur_scim.sync.store import change_control
from waldur_scim.sync.targets import known_names

log = logging.getLogger(__name__)

_LEASE_SECONDS = 30


def remember_former_names(runtime: Runtime, settings: Settings, items: Sequence[Item]) -> bool:
    """Only an event tells a deleted user's name. False if a lease kept one from being saved."""
    store, clock = runtime.store, runtime.clock
    names = {
        item.user: item.former_name
        for item in items
        if item.former_name and not item.user.startswith(ORPHAN_PREFIX)
    }
    if not names:
        return True
    records, owner, all_saved = store.records(names), clock.unique_id(), True
    for user, name in names.items():
        if name in known_names(records.get(user)):
            continue
        now = clock.now()
        if record := store.lease(user, owner, now, now + _LEASE_SECONDS):
            record.written.setdefault(name, [])
            store.release([record], owner, [], keep=now + settings.retention_days * 86400)
        else:
            all_saved = False
    return all_saved


def replace_dead_runs(runtime: Runtime) -> None:
    """Nobody knows whom a batch that never reported held, so it takes a full run to make up."""
    store = runtime.store
    closed, wanted_at = set(), 0.0
    for run_id in store.control().open_runs:
        run = store.run(run_id)
        state = run and runs.state_of(runtime, run, store.reports(run_id))
        if state not in runs.UNDER_WAY:
            closed.add(run_id)
        if run and state is RunState.DIED:
            log.warning("Run %s lost a batch; a full run will follow", run_id)
            wanted_at = max(wanted_at, run.alive_until)

    def close(control: Control) -> None:
        control.open_runs = [run_id for run_id in control.open_runs if run_id not in closed]
        control.full_wanted_at = max(control.full_wanted_at, wanted_at)

    if closed:
        change_control(store, close)
