"""Surveys the users whose access may have changed since the last run that succeeded."""

from collections.abc import Iterable, Mapping

from waldur_scim.entitlements.facts import Offering
from waldur_scim.errors import TooManyRows
from waldur_scim.sync.runs import brake, unsettled
from waldur_scim.sync.runs.fingerprint import fingerprint
from waldur_scim.sync.runs.survey import GRANT_LIFETIME, Survey, survey_users
from waldur_scim.sync.services import Services
from waldur_scim.sync.state import baseline, fingerprints, holds, watermark
from waldur_scim.sync.state.holds import HoldStatus
from waldur_scim.sync.state.store import Store
from waldur_scim.sync.state.watermark import Watermark
from waldur_scim.waldur.changes import Changes, find_changes, with_expired_roles
from waldur_scim.waldur.modified import LATE_COMMIT

LOOKBACK = 2 * 3600
# A worker may grant from a scan's view this long after a later run found the user in order.
OVERLAP = GRANT_LIFETIME + 5 * 60
_MAX_DIRECT_READS = 500
# A worker's record takes a moment to be stored and to show in the store's index.
_INDEX_LAG = 60


class NeedsFullRun(Exception):
    """Only a survey of everybody will do, for the reason given."""


def look_back_to(mark: Watermark, now: float) -> float:
    if mark.watermark is None:
        return now - LOOKBACK
    return min(mark.watermark - OVERLAP, now - LOOKBACK)


def ensure_watermark(store: Store, now: float) -> Watermark:
    """Sets it on the first run ever, so that an outage from the start loses nothing either."""
    return watermark.start_at(store, now - LOOKBACK + OVERLAP)


def survey_recent(services: Services, started_at: float) -> Survey:
    waldur, store = services.waldur, services.runtime.store
    mark = watermark.read(store)
    waldur.check_rights()
    catalogue = waldur.offerings()
    current = fingerprint(services, catalogue)
    changes = _changes(services, catalogue, mark, started_at)
    users, deleted = changes.users, changes.deleted
    # A token that lost its rights meanwhile would have shown a quiet hour.
    waldur.check_rights()

    held, due_times = holds.read_all(store), store.due_times()
    users |= {user for user, at in due_times.items() if at <= started_at}
    users |= {user for user, hold in held.items() if hold.status != HoldStatus.DISCARDED}
    users |= {block.user for block in services.runtime.blocks.read().all}
    users |= _read_by_workers(store, min(mark.watermark or started_at - LOOKBACK, started_at))
    if len(users) > _MAX_DIRECT_READS:
        raise NeedsFullRun(f"{len(users)} users need a look")
    survey = survey_users(services, users, deleted, started_at, held)
    if users:
        # Lists that a weak token emptied would show users who lack access as in order.
        waldur.check_rights()
    if _hosts_differ(services, survey.offerings_met, catalogue):
        raise NeedsFullRun("login hosts changed during the run")
    survey.fingerprint, survey.due_times = current, due_times
    survey.baseline = changes.baseline
    # Another run may have held some of these users while they were read.
    if survey.removals:
        survey.holds = holds.read_all(store)
    if brake.may_engage(store, services.settings, survey):
        raise NeedsFullRun("so many users would lose access that the brake may engage")
    return survey


def _changes(
    services: Services, catalogue: Mapping[str, Offering], mark: Watermark, started_at: float
) -> Changes:
    waldur, store = services.waldur, services.runtime.store
    known, current = fingerprints.read(store), fingerprint(services, catalogue)
    if cause := unsettled.cause(known, current, {}):
        raise NeedsFullRun(cause)
    previous, now = baseline.read(store), waldur.now()
    if previous is None and mark.full_at:
        raise NeedsFullRun("there is no baseline to compare Waldur with")
    if previous and previous.taken_at > now + LATE_COMMIT:
        raise NeedsFullRun("the baseline is dated in Waldur's future")
    since = waldur.time_at(look_back_to(mark, started_at))
    if previous:
        # The watermark is by our own clock, which may have been ahead.
        since = min(since, previous.taken_at - OVERLAP)
    try:
        changes = find_changes(waldur, services.rules, catalogue, since, previous)
        changes = with_expired_roles(waldur, changes, since, now)
    except TooManyRows as error:
        raise NeedsFullRun(str(error)) from None
    if cause := unsettled.cause(known, current, {e.uuid: e.at for e in changes.deletions}):
        raise NeedsFullRun(cause)
    return changes


def _read_by_workers(store: Store, since: float) -> set[str]:
    """Only they can be affected by a login host or a resource that came and went unseen."""
    users = store.read_since(since - _INDEX_LAG)
    if len(users) <= _MAX_DIRECT_READS:
        return users
    # Otherwise every large run would be followed by a full one.
    return {user for user, record in store.records(users).items() if not record.run}


def _hosts_differ(
    services: Services, met: Iterable[Offering], catalogue: Mapping[str, Offering]
) -> bool:
    hosts, absent = services.rules.hosts, Offering("", "")
    return any(hosts(o).usable != hosts(catalogue.get(o.uuid, absent)).usable for o in met)
