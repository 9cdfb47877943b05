"""Blocking a user, who then gets nothing whatever Waldur says, and lifting that."""

from waldur_scim.errors import InputError, NotFound
from waldur_scim.sync.queue.jobs import Job, JobEntry
from waldur_scim.sync.results import Outcome, Result, is_orphan
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Priority, services_for_worker
from waldur_scim.sync.state import watermark
from waldur_scim.sync.state.blocks import Block
from waldur_scim.sync.state.users import Change
from waldur_scim.sync.worker.batch import lease, postponed
from waldur_scim.sync.worker.consumer import report
from waldur_scim.sync.worker.planning import plan
from waldur_scim.sync.worker.reading import read_without_waldur
from waldur_scim.sync.worker.recording import record
from waldur_scim.sync.worker.steps import Batch
from waldur_scim.sync.worker.writing import write

_LONGEST_REASON = 300


def block(runtime: Runtime, user: str, username: str, reason: str, person: str) -> Block:
    """Stores the block, which stops every grant. `enforce_block` takes the values away."""
    reason = " ".join(reason.split())
    if not 0 < len(reason) <= _LONGEST_REASON:
        raise InputError(f"the reason must have from 1 to {_LONGEST_REASON} characters")
    new = Block(user, username, reason, person, runtime.clock.now())
    runtime.blocks.put(new)
    _record(runtime, new, new.why)
    return new


def enforce_block(runtime: Runtime, user: str) -> Result:
    """Takes our values from a blocked user at once, with or without Waldur."""
    settings, stored = runtime.settings(writing=True), runtime.blocks.read().of(user, ())
    if stored is None:
        raise NotFound("that user is not blocked")
    job = Job([JobEntry(user, former_name=stored.username or None)], "block")
    with services_for_worker(runtime, settings, 1, Priority.URGENT) as services:
        batch, result = Batch(services, job), None
        for leased in lease(batch):
            if stored.username:
                leased[0].record.written.setdefault(stored.username, [])
            readings = read_without_waldur(batch, leased, runtime.blocks.read())
            result = record(batch, write(batch, plan(batch, readings)))[user]
            if result.outcome is Outcome.UNCHANGED and not any(
                a.account for a in readings[0].accounts
            ):
                result.outcome = Outcome.NOT_FOUND
    result = result or postponed(user)
    report(runtime, job, [result], last_try=True)
    return result


def unblock(runtime: Runtime, lifted: Block, person: str) -> None:
    """The user's next sync, or else the next hourly run, grants what Waldur implies."""
    if is_orphan(lifted.user):
        # Nothing of ours says whose name it is.
        watermark.want_full_run(runtime.store, runtime.clock.now())
    # First, so that the hourly run still looks at the user if this is cut short.
    runtime.store.mark_due([lifted.user], runtime.clock.now())
    runtime.blocks.remove(lifted)
    _record(runtime, lifted, f"unblocked by {person}")


def _record(runtime: Runtime, block: Block, what: str) -> None:
    clock, now = runtime.clock, runtime.clock.now()
    runtime.store.mark_due([block.user], now)
    entry = Change(
        clock.unique_id(), now, block.user, block.username or block.user, what, None, {}, {}
    )
    runtime.store.add_to_history(
        entry, keep=now + runtime.settings(writing=False).retention_seconds
    )
