"""Step 1: what each user should hold, from Waldur, and what they do hold, from SCIM."""

import logging

from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.plan import Goal
from waldur_scim.entitlements.rules import Assessment
from waldur_scim.errors import SyncError, WaldurError
from waldur_scim.parallel import in_parallel
from waldur_scim.scim.resources import Account
from waldur_scim.sync.accounts.lookups import DirectLookups, Lookups
from waldur_scim.sync.accounts.pairing import UserAccount, accounts_of
from waldur_scim.sync.queue.jobs import ScannedGrant
from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.state.users import UserRecord, known_names
from waldur_scim.sync.worker import intents
from waldur_scim.sync.worker.steps import Batch, Failure, Leased, Reading
from waldur_scim.waldur.direct import Answer, DirectReader

log = logging.getLogger(__name__)

_CLOCK_SKEW = 1


def read(batch: Batch, users: list[Leased]) -> list[Reading]:
    scanned, direct = [], []
    for user in users:
        # Until the name has been cleaned up, the record is the only place that remembers it.
        if user.entry.former_name:
            user.record.written.setdefault(user.entry.former_name, [])
        user.record.account_ids |= user.entry.account_ids
        if user.entry.grant and _scan_still_serves(batch, user.entry.grant, user.record):
            scanned.append(_from_scan(batch, user, user.entry.grant))
        else:
            direct.append(user)
    answers = _read_waldur(batch, direct)
    lookups = DirectLookups(batch.services, writing=True)

    def read_scim(user: Leased) -> Reading:
        return _read_scim(batch, user, answers.get(user.entry.user), lookups)

    return in_parallel(read_scim, direct, batch.services.threads) + scanned


def _scan_still_serves(batch: Batch, grant: ScannedGrant, record: UserRecord) -> bool:
    """Only while it is fresh, and no worker has had a later view."""
    job = batch.job
    if batch.services.settings.use_etags or batch.clock.now() > job.fresh_until:
        return False
    if record.synced_at > job.scanned_at - _CLOCK_SKEW or record.pending:
        return False
    if record.account_ids.get(grant.username, grant.scim_id) != grant.scim_id:
        return False
    return {record.username, *known_names(record)} <= {"", grant.username}


def _from_scan(batch: Batch, user: Leased, grant: ScannedGrant) -> Reading:
    user.record.username = grant.username
    user.record.account_ids[grant.username] = grant.scim_id
    written = user.record.written.get(grant.username, ())
    goal = Goal(Assessment.granting(grant.expected), batch.services.rules, written)
    account = Account(grant.scim_id, grant.username, tuple(grant.held), certain=False)
    return Reading(*user, (UserAccount(grant.username, account, goal),), from_scan=True)


def _read_waldur(batch: Batch, users: list[Leased]) -> dict[str, Answer]:
    uuids = [user.entry.user for user in users if not is_orphan(user.entry.user)]
    reader = DirectReader(batch.services.waldur, batch.services.rules)
    answers = batch.attempt(lambda: reader.read_settled(uuids))
    return dict.fromkeys(uuids, answers) if isinstance(answers, SyncError) else answers


def _read_scim(batch: Batch, user: Leased, facts: Answer, lookups: Lookups) -> Reading:
    if isinstance(facts, SyncError):
        return Reading(*user, failure=Failure("Waldur read", facts))
    record, services = user.record, batch.services
    _note_name(record, facts)
    accounts = batch.attempt(
        lambda: accounts_of(services, record.user, facts, known_names(record), lookups)
    )
    if isinstance(accounts, SyncError):
        step = "Waldur read" if isinstance(accounts, WaldurError) else "SCIM get_user"
        return Reading(*user, failure=Failure(step, accounts))
    for found in accounts:
        for warning in found.goal.assessment.warnings:
            log.warning("%s", warning, extra=batch.log_fields(record))
        intents.settle(record, found, batch.clock)
    return Reading(*user, tuple(accounts))


def _note_name(record: UserRecord, facts: Facts | None) -> None:
    if record.username and not (facts and facts.user.username == record.username):
        # An attempt that failed may have learnt this name without ever seeing its account.
        record.written.setdefault(record.username, [])
    if facts:
        record.username = facts.user.username
    elif not record.username:
        record.username = min(known_names(record), default="")
