"""Blocking a user, who then gets nothing whatever Waldur says, and lifting that."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from waldur_scim.errors import InputError, NotFound, OutOfTime, SyncError
from waldur_scim.sync.identity.direct_lookups import LookupsWithoutWaldur
from waldur_scim.sync.identity.ledger_blocks import copy_to_ledger, in_force
from waldur_scim.sync.identity.resolver import Person, under_blocks
from waldur_scim.sync.optional_store import with_optional_store
from waldur_scim.sync.results import Outcome, Result
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import services_for_block
from waldur_scim.sync.state import ledger, watermark
from waldur_scim.sync.state.audit import Change, Decision, PendingChange
from waldur_scim.sync.state.blocks import Block, Blocks, key_of
from waldur_scim.sync.state.users import LiftedBlock, UserRecord
from waldur_scim.sync.state.work_entry import Lane, WorkEntry, merged
from waldur_scim.sync.user_keys import is_orphan
from waldur_scim.sync.work.jobs import Job
from waldur_scim.sync.worker.batch import ending_leases_on_failure, lease
from waldur_scim.sync.worker.job_runner import report
from waldur_scim.sync.worker.planning import plan
from waldur_scim.sync.worker.reading import as_reading, find_accounts
from waldur_scim.sync.worker.recording import record
from waldur_scim.sync.worker.steps import Batch, Leased
from waldur_scim.sync.worker.writing import write

log = logging.getLogger(__name__)

_LONGEST_REASON = 300
_UNBLOCK_WAIT_SECONDS = 15
_LEASE_WAIT_SECONDS = 5


def new_block(runtime: Runtime, user: str, username: str, reason: str, person: str) -> Block:
    """Stores nothing."""
    reason = " ".join(reason.split())
    if not 0 < len(reason) <= _LONGEST_REASON:
        raise InputError(f"the reason must have from 1 to {_LONGEST_REASON} characters")
    return Block(user, username, reason, person, runtime.clock.now())


def store_block(runtime: Runtime, new: Block) -> Block:
    """Stores the block, which stops all grants to the user.

    `enforce_block` removes their values.
    """
    stored = Blocks()
    try:
        stored = runtime.blocks.find([new.key])
    except SyncError as error:
        log.warning("The new block replaces one that cannot be read: %s", error)
    earlier = stored.of(new.user, [new.username])
    if stored.all and earlier is None:
        # Names such as weiss and weiß are two people, but their blocks are stored under one key.
        raise SyncError(f"it would replace the block on {stored.all[0].username}")
    new = replace(new, accounts=earlier.accounts if earlier else ())
    try:
        # If this process dies once the block is stored, a worker enforces it.
        runtime.store.mark({new.user: _mark(runtime, Lane.NAMED_REMOVAL)})
        known = runtime.store.records([new.user]).get(new.user, UserRecord(new.user))
        current = [a for a in known.accounts if a.id == known.account_ids.get(new.username)]
        new = replace(new, accounts=tuple(dict.fromkeys((*new.accounts, *current))))
    finally:
        # Write the block only once: a second write could bring back a block that was lifted in
        # between.
        runtime.blocks.put(new)
    # Mark again, because a worker that had not seen the block may have cleared the first mark.
    runtime.store.mark({new.user: _mark(runtime, Lane.NAMED_REMOVAL)})
    copy_to_ledger(runtime, new)
    _add_to_trail(runtime, new, Decision.BLOCKED, new.why)
    return new


def _mark(runtime: Runtime, lane: Lane, trigger: str = "block") -> WorkEntry:
    return WorkEntry.new(lane, runtime.clock.now(), trigger)


def stored_block(runtime: Runtime, user: str) -> Block:
    """Reads a user's block from the store. The internal event only names the user."""
    copies = runtime.store.records([user]).values()
    blocks = in_force(runtime.blocks.find([key_of(user)]), copies, runtime.clock.now())
    if found := blocks.of(user, ()):
        return found
    raise NotFound("that user is not blocked")


def enforce_block(runtime: Runtime, block: Block) -> Result:
    """Takes our values from a blocked user at once. It needs neither Waldur nor a working store."""
    job = Job.marking({block.user: _mark(runtime, Lane.NAMED_REMOVAL)})
    settings = runtime.settings(writing=True)
    faults: list[str] = []
    with with_optional_store(runtime, faults) as store:
        batch = Batch(services_for_block(runtime, settings), job)
        leased = next((group[0] for group in lease(batch, _LEASE_WAIT_SECONDS)), None)
        if leased is None:
            store.fault = "another worker has not let go of this user"
            [[leased]] = lease(batch, 0)
        with ending_leases_on_failure(batch):
            result = _take_values(batch, leased, block)
        # Only Waldur knows whether the user has another name by now, so the next run looks too.
        runtime.store.mark({block.user: _mark(runtime, Lane.LEFT_TO_RUNS)})
        report(runtime, job, [result], batch)
    if not faults:
        return result
    runtime.observer.warn(f"The block went on without the store: {faults[0]}")
    with with_optional_store(runtime, []):
        for change in store.unfiled:
            runtime.store.add_to_history(change, _keep_until(runtime))
    doubt = SyncError(f"a sync may undo this, and the audit trail may lack it: {faults[0]}")
    return replace(result, error=result.error or doubt)


def _take_values(batch: Batch, user: Leased, block: Block) -> Result:
    services = batch.services
    user.record.block = block
    if block.username:
        user.record.remember_name(block.username)
    person = find_accounts(batch, user.record, None, LookupsWithoutWaldur(services, batch.index))
    if isinstance(person, Person):
        person = under_blocks(services, person, Blocks([block]))
    reading = as_reading(batch, user, person, from_scan=False)
    result = record(batch, write(batch, plan(batch, [reading])))[block.user]
    if result.outcome is Outcome.UNCHANGED and not any(each.account for each in reading.accounts):
        result.outcome = Outcome.NOT_FOUND
    return result


def note_what_remains(
    runtime: Runtime, block: Block, owner: str | None, name: str, values: Sequence[str]
) -> None:
    """Saves the removal of these values from the account `name` as pending for its owner.

    They are then an open problem until a worker removes them, and the trail shows their time.
    """
    clock = runtime.clock
    if owner is None:
        watermark.want_full_run(runtime.store, clock.now(), "a blocked login has an unknown holder")
        return

    def enter(leased: UserRecord) -> None:
        removed = dict.fromkeys(values, block.why)
        change = PendingChange(
            clock.unique_id(), clock.now(), owner, name, "block", None, {}, removed
        )
        leased.pending.setdefault(name, change)
        leased.work = merged(leased.work, _mark(runtime, Lane.NAMED_REMOVAL))

    ledger.edit(runtime.store, clock, [owner], enter, _keep_until(runtime))


def unblock(runtime: Runtime, lifted: Block, person: str) -> None:
    """The user's next sync grants what Waldur implies."""
    store, clock = runtime.store, runtime.clock
    if is_orphan(lifted.user):
        watermark.want_full_run(store, clock.now(), "a name whose user is unknown was unblocked")
    heirs = ledger.named(store, [known.id for known in lifted.accounts]) if lifted.accounts else []
    users = {lifted.user, *(heir.user for heir in heirs)}
    # Mark the users first, so that the hourly run still syncs them if this process is cut short.
    store.mark(
        {u: _mark(runtime, Lane.LEFT_TO_RUNS, "unblock") for u in sorted(users) if not is_orphan(u)}
    )

    def lift(leased: UserRecord) -> None:
        # Remove the block under the lease, so that no worker grants from what it read during the
        # block.
        runtime.blocks.remove(lifted)
        leased.block, leased.lifted = None, LiftedBlock(lifted.at, clock.now())
        if is_orphan(lifted.user):
            # Without the block, nobody has asked for this orphan's values to be removed.
            leased.work = None
        else:
            leased.work = merged(leased.work, _mark(runtime, Lane.NAMED_GRANT, "unblock"))

    give_up_at = clock.now() + _UNBLOCK_WAIT_SECONDS
    while ledger.edit(store, clock, [lifted.user], lift, _keep_until(runtime)):
        if clock.now() > give_up_at:
            raise OutOfTime("a worker is syncing this user, so the block stays; try again")
        clock.sleep(clock.backoff(1))
    store.unlink([ledger.blocked_link(lifted.user)])
    _add_to_trail(runtime, lifted, Decision.UNBLOCKED, f"unblocked by {person}")


def _keep_until(runtime: Runtime) -> float:
    return runtime.keep_until(runtime.settings(writing=False))


def _add_to_trail(runtime: Runtime, block: Block, decision: Decision, what: str) -> None:
    clock, name = runtime.clock, block.username or block.user
    entry = Change(clock.unique_id(), clock.now(), block.user, name, what, None, {}, {})
    entry.decision = decision
    runtime.store.add_to_history(entry, _keep_until(runtime))
