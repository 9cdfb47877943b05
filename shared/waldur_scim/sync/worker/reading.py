"""Step 1: what each user should hold, from Waldur, and what they do hold, from SCIM."""

import logging

from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.plan import Goal
from waldur_scim.entitlements.rules import Assessment
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.http.parallel import in_parallel
from waldur_scim.scim.edit import LONGEST_LAG
from waldur_scim.scim.resources import Account
from waldur_scim.sync.identity.direct_lookups import DirectLookups, Lookups, LookupsWithoutWaldur
from waldur_scim.sync.identity.pairing import UserAccount, accounts_of
from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.state import watermark
from waldur_scim.sync.state.blocks import Blocks
from waldur_scim.sync.state.users import KnownName, UserRecord, known_names
from waldur_scim.sync.worker import intents
from waldur_scim.sync.worker.steps import Batch, Failure, Leased, Reading
from waldur_scim.waldur.direct import Answer, DirectReader

log = logging.getLogger(__name__)

_CLOCK_SKEW = 1


def read(batch: Batch, users: list[Leased]) -> list[Reading]:
    blocks = batch.attempt(batch.services.runtime.blocks.read)
    if isinstance(blocks, SyncError):
        return _blocks_unknown(users, blocks)
    return _read(batch, users, blocks)


def _blocks_unknown(users: list[Leased], error: SyncError) -> list[Reading]:
    return [Reading(*user, failure=Failure("Reading the blocks", error)) for user in users]


def read_without_waldur(batch: Batch, users: list[Leased], blocks: Blocks) -> list[Reading]:
    # Only Waldur knows whether a name has changed or passed on, so a full run must check.
    watermark.want_full_run(batch.store, batch.clock.now())
    lookups = LookupsWithoutWaldur(batch.services, blocks, writing=True)
    unblocked = Failure("Waldur read", SyncError("the block was lifted meanwhile"))
    return [
        _read_scim(batch, user, None, lookups)
        if blocks.of(user.entry.user, ())
        else Reading(*user, failure=unblocked)
        for user in users
    ]


def _read(batch: Batch, users: list[Leased], blocks: Blocks) -> list[Reading]:
    scanned, direct = [], []
    for user in users:
        # Until the name has been cleaned up, the record is the only place that remembers it.
        if user.entry.former_name:
            user.record.written.setdefault(user.entry.former_name, [])
        user.record.account_ids |= user.entry.account_ids
        if reading := _from_scan(batch, user, blocks):
            scanned.append(reading)
        else:
            direct.append(user)
    return _read_directly(batch, direct, blocks) + scanned if direct else scanned


def _read_directly(batch: Batch, users: list[Leased], earlier: Blocks) -> list[Reading]:
    answers = _read_waldur(batch, users)
    # Otherwise a user who was blocked during that read could get what Waldur gave them afterwards.
    try:
        later = batch.services.runtime.blocks.read()
    except SyncError as error:
        return _blocks_unknown(users, error)
    lookups = DirectLookups(batch.services, Blocks({*earlier.all, *later.all}), writing=True)

    def read_scim(user: Leased) -> Reading:
        return _read_scim(batch, user, answers.get(user.entry.user), lookups)

    return in_parallel(read_scim, users, batch.services.threads)


def _from_scan(batch: Batch, user: Leased, blocks: Blocks) -> Reading | None:
    """A scan's view serves only while it is fresh, and no worker has had a later one."""
    job, grant, record = batch.job, user.entry.grant, user.record
    if grant is None:
        return None
    known = known_names(record).get(grant.username, KnownName())
    same_account = known.account_id in (None, grant.scim_id)
    same_name = {record.username, *known_names(record)} <= {"", grant.username}
    if (
        blocks.of(record.user, [grant.username])
        or record.pending
        or not (same_account and same_name)
    ):
        return None
    if record.synced_at > job.scanned_at - _CLOCK_SKEW:
        # Two runs queued the same grant, and the other's worker has made and verified it.
        since_the_scan = record.synced_at > job.scanned_at + _CLOCK_SKEW and record.due_at is None
        done = since_the_scan and set(known.written) == grant.expected.keys()
        return Reading(*user, from_scan=True) if done else None
    if batch.services.settings.use_etags or batch.clock.now() > job.fresh_until:
        return None
    record.username, record.account_ids[grant.username] = grant.username, grant.scim_id
    goal = Goal(Assessment.granting(grant.expected), batch.services.rules, known.written)
    account = Account(grant.scim_id, grant.username, tuple(grant.held), certain=False)
    return Reading(*user, (UserAccount(grant.username, account, goal),), from_scan=True)


def _read_waldur(batch: Batch, users: list[Leased]) -> dict[str, Answer]:
    uuids = [user.entry.user for user in users if not is_orphan(user.entry.user)]
    names = {e.user: name for e, record in users if (name := e.username or record.username)}
    reader = DirectReader(batch.services.waldur, batch.services.rules)
    answers = batch.attempt(lambda: reader.read_settled(uuids, names))
    return dict.fromkeys(uuids, answers) if isinstance(answers, SyncError) else answers


def _read_scim(batch: Batch, user: Leased, facts: Answer, lookups: Lookups) -> Reading:
    if isinstance(facts, SyncError):
        return Reading(*user, failure=Failure("Waldur read", facts))
    record = user.record
    _note_name(record, facts)
    accounts = batch.attempt(lambda: _accounts_past_any_lag(batch, record, facts, lookups))
    if isinstance(accounts, SyncError):
        step = "Waldur read" if isinstance(accounts, WaldurError) else "SCIM get_user"
        return Reading(*user, failure=Failure(step, accounts))
    for found in accounts:
        for warning in found.goal.assessment.warnings:
            log.warning("%s", warning, extra=batch.log_fields(record))
        intents.settle(record, found, batch.clock)
    return Reading(*user, tuple(accounts))


def _accounts_past_any_lag(
    batch: Batch, record: UserRecord, facts: Facts | None, lookups: Lookups
) -> list[UserAccount]:
    """Just after a grant, a lagging read would show a leaver with nothing to remove."""
    accounts = accounts_of(batch.services, record.user, facts, known_names(record), lookups)
    wait = record.synced_at + LONGEST_LAG - batch.clock.now()
    unshown = any(
        set(found.goal.written) - set(found.account.entitlements)
        for found in accounts
        if found.account
    )
    if wait <= 0 or not unshown:
        return accounts
    batch.services.scim.http.wait(min(wait, LONGEST_LAG))
    return accounts_of(batch.services, record.user, facts, known_names(record), lookups)


def _note_name(record: UserRecord, facts: Facts | None) -> None:
    if record.username and not (facts and facts.user.username == record.username):
        # An attempt that failed may have learnt this name without ever seeing its account.
        record.written.setdefault(record.username, [])
    if facts:
        record.username = facts.user.username
    elif not record.username:
        record.username = min(known_names(record), default="")
