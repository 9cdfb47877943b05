"""Keeps a user's record true across crashes.

A change is entered as pending before its PATCH is sent. Whichever worker next sees the account
settles it: what has landed moves on towards the audit trail.
"""

import math
from collections.abc import Container
from dataclasses import asdict, replace

from waldur_scim.clock import Clock
from waldur_scim.entitlements.plan import Plan
from waldur_scim.sync.identity.pairing import UserAccount
from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.state.users import Change, UserRecord
from waldur_scim.sync.worker.steps import Batch

# A server may apply a PATCH after its sender gave up or died, so a change stays pending this long.
_LATEST_LANDING = 5 * 60


def covers(record: UserRecord, name: str, plan: Plan) -> bool:
    change = record.pending.get(name)
    if change is None:
        return False
    return plan.add.keys() <= change.added.keys() and plan.remove.keys() <= change.removed.keys()


def enter(record: UserRecord, name: str, plan: Plan, batch: Batch, trigger: str) -> None:
    job, clock = batch.job, batch.clock
    # If the plan undoes a pending change, that change must have landed.
    _move_to_unfiled(record, name, clock, added=plan.remove, removed=plan.add)
    blank = Change(clock.unique_id(), 0, record.user, name, trigger, job.run, {}, {})
    change = record.pending.setdefault(name, blank)
    change.at = clock.now()
    # A run takes the change up once this worker must be gone. With no deadline, that is any time.
    ends_at = batch.services.runtime.ends_at
    record.due_at = ends_at if math.isfinite(ends_at) else change.at
    change.trigger, change.run = trigger, job.run
    change.added |= plan.add
    change.removed |= plan.remove
    record.written[name] = sorted({*record.written.get(name, ()), *plan.add})


def settle(record: UserRecord, seen: UserAccount, clock: Clock) -> None:
    """Brings the record in line with what the account was just seen to hold."""
    _settle(record, seen, clock)
    if seen.block and is_orphan(seen.block.user):
        # After a rename, a block made by name finds its user only through this record.
        record.written.setdefault(seen.name, [])


def _settle(record: UserRecord, seen: UserAccount, clock: Clock) -> None:
    name, expected = seen.name, seen.goal.assessment.expected
    if seen.account is None:
        # An account that should exist may come back, with our values in it.
        if not expected:
            record.written.pop(name, None)
            record.pending.pop(name, None)
        record.account_ids.pop(name, None)
        return
    held = set(seen.account.entitlements)
    if change := record.pending.get(name):
        _move_to_unfiled(record, name, clock, added=held, removed=change.removed.keys() - held)
        if name in record.pending and clock.now() > change.at + _LATEST_LANDING:
            del record.pending[name]
            # Under a former name it may have landed, and been undone by the next holder's sync.
            if seen.former:
                record.unfiled.append(asdict(replace(change, confirmed=False)))
    ours = {*record.written.pop(name, ()), *seen.goal.written, *expected}
    written = sorted((ours & held) - set(seen.goal.spared))
    if written or seen.plan().remove or seen.fault():
        record.written[name] = written
    if seen.former and name not in record.written and name not in record.pending:
        record.account_ids.pop(name, None)
    else:
        record.account_ids[name] = seen.account.id


def _move_to_unfiled(
    record: UserRecord, name: str, clock: Clock, *, added: Container[str], removed: Container[str]
) -> None:
    """Makes an audit entry of the pending values that are among these. The rest stay pending."""
    change = record.pending.get(name)
    if change is None:
        return
    landed = replace(
        change, added=_take(change.added, added), removed=_take(change.removed, removed)
    )
    if landed.added or landed.removed:
        record.unfiled.append(asdict(landed))
        change.id = clock.unique_id()
    if not (change.added or change.removed):
        del record.pending[name]


def _take(values: dict[str, str], wanted: Container[str]) -> dict[str, str]:
    return {value: values.pop(value) for value in list(values) if value in wanted}
