"""Syncs the users of one job: lease, read, plan, write, record."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from waldur_scim.errors import OutOfTime
from waldur_scim.sync.results import Outcome, Result
from waldur_scim.sync.state.users import UserRecord
from waldur_scim.sync.state.work_entry import Lane, WorkEntry, merged
from waldur_scim.sync.work import work_list
from waldur_scim.sync.worker import pending_changes
from waldur_scim.sync.worker.next_try import put_off_those_without_account
from waldur_scim.sync.worker.planning import plan
from waldur_scim.sync.worker.reading import read
from waldur_scim.sync.worker.recording import record
from waldur_scim.sync.worker.steps import Batch, Leased
from waldur_scim.sync.worker.writing import write

log = logging.getLogger(__name__)

_LEASE_WAIT_SECONDS = 15


def sync_batch(batch: Batch) -> list[Result]:
    """Returns a result for each user who needed a sync.

    A user's failure is a result, not an exception.
    """
    results: list[Result] = []
    unread = set(batch.job.users)
    # A retry does not wait for a lease: its entry stays on the work list and comes back anyway.
    patience = 0 if batch.job.is_retry else _LEASE_WAIT_SECONDS
    with ending_leases_on_failure(batch):
        # The lease comes before any read, so the last worker to write has the latest view.
        for leased in lease(batch, patience):
            readings = read(batch, put_off_those_without_account(batch, leased))
            plans = plan(batch, readings)
            unread -= {user.record.user for user in leased}
            if not unread:
                # Free the slots for Waldur now, because a failing write can take seconds.
                batch.services.finish_with_waldur()
            writes = write(batch, plans)
            results += record(batch, writes).values()
    kept_out = [user for user in batch.job.users if user not in batch.entries]
    return results if batch.job.is_retry else results + list(map(_postponed, kept_out))


@contextmanager
def ending_leases_on_failure(batch: Batch) -> Iterator[None]:
    def end_leases() -> None:
        # Mark the users again: our lease may have lapsed, and our write may have landed after the
        # next worker's.
        again = WorkEntry.new(Lane.RETRY_GRANT, batch.clock.now(), "retry", has_failed=True)
        batch.store.end_leases(batch.job.users, batch.owner)
        work_list.mark(batch.store, dict.fromkeys(batch.entries, again))

    try:
        yield
    except Exception:
        batch.services.runtime.clean_up(end_leases)
        raise


def lease(batch: Batch, patience: float) -> Iterator[list[Leased]]:
    """Yields groups of users as their leases become free, for up to `patience` seconds."""
    runtime, clock = batch.services.runtime, batch.clock
    waiting = batch.job.users
    give_up_at = min(clock.now() + patience, runtime.deadline)
    while True:
        records = batch.store.lease(waiting, batch.owner, clock.now(), runtime.ends_at)
        batch.index.took(records.values())
        leased = [_with_entry(batch, records[user]) for user in waiting if user in records]
        yield from _groups(batch, leased)
        waiting = [user for user in waiting if user not in records]
        if not waiting or clock.now() >= give_up_at:
            return
        clock.sleep(clock.backoff(1))


def _with_entry(batch: Batch, leased: UserRecord) -> Leased:
    """Pairs the record with its entry.

    If another worker just cleared it, a second sync does no harm.
    """
    pending_changes.mark_abandoned(leased)
    entry = merged(leased.work, batch.job.marks.get(leased.user))
    if entry is None or entry.lane > Lane.NO_ACCOUNT:
        entry = WorkEntry.new(Lane.RETRY_GRANT, batch.clock.now(), "retry")
    leased.work = batch.entries[leased.user] = entry
    return Leased(entry, leased)


def _groups(batch: Batch, users: list[Leased]) -> list[list[Leased]]:
    """Users who failed before go last, a few at a time and in a new order.

    Otherwise those whose requests hang would use up the others' time on every try.
    """
    sound = [user for user in users if not user.record.error]
    # The newest change goes first. Users often wait together because earlier ones are failing, and
    # the older of them tend to have the same fault.
    sound.sort(key=lambda user: -(user.entry.changed_at or 0))
    failed = [user for user in users if user.record.error]
    batch.clock.random.shuffle(failed)
    size = min(batch.services.threads, batch.services.waldur.http.limits.concurrency)
    retries = [failed[start : start + size] for start in range(0, len(failed), size)]
    return [sound, *retries] if sound else retries


def _postponed(user: str) -> Result:
    error = OutOfTime("another worker is syncing this user")
    log.warning("Sync postponed for %s: %s", user, error)
    return Result(user, "", Outcome.FAILED, error=error)
