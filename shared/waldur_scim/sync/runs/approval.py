"""A person's decision on the removals that a run holds."""

import logging
from dataclasses import replace

from waldur_scim.errors import InputError, NotFound
from waldur_scim.sync.runs import progress
from waldur_scim.sync.runs.brake import report_waiting
from waldur_scim.sync.runs.queueing import begin_syncing
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import holds, runs
from waldur_scim.sync.state.holds import Hold, HoldStatus
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.jobs import APPROVAL

log = logging.getLogger(__name__)


def approve(runtime: Runtime, run_id: str, person: str) -> str:
    """Queues the held removals; workers still check each with Waldur. Returns the new run's id."""
    settings = runtime.settings(writing=True)
    approved = _decide(runtime, run_id, HoldStatus.APPROVED, person)
    run = progress.new_run(runtime, APPROVAL, f"{person} approved run {run_id}")
    # The worker finds the approved values in the holds.
    mark = WorkEntry.new(Lane.GROUP_REMOVAL, run.started_at, APPROVAL, runs=(run.id,))
    marks = {
        hold.user: replace(mark, former_names=(hold.username,), account_ids=hold.account_ids)
        for hold in approved
    }
    begin_syncing(runtime, run, len(marks))
    work_list.submit(runtime.store, runtime.dispatcher, marks, settings.batch_size, run.token)
    return run.id


def discard(runtime: Runtime, run_id: str, person: str) -> int:
    """Gives the number of users whose removals were dropped."""
    return len(_decide(runtime, run_id, HoldStatus.DISCARDED, person))


def _decide(runtime: Runtime, run_id: str, status: HoldStatus, person: str) -> list[Hold]:
    store = runtime.store
    waiting = [hold for hold in holds.waiting(store) if hold.run == run_id]
    run = runs.read(store, run_id)
    if not waiting:
        if run is None:
            raise NotFound(f"there is no run {run_id}")
        raise InputError(f"run {run_id} has no held removals")
    holds.put(store, [replace(hold, status=status) for hold in waiting])
    if run:
        runs.put(store, replace(run, decision=f"{status} by {person}"))
    log.info("%s %s the removals of %d users", person, status, len(waiting), extra={"run": run_id})
    report_waiting(runtime)
    return waiting
