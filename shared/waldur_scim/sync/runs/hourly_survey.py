"""Surveys the users whose access may have changed since the last run that succeeded."""

from collections.abc import Iterable, Mapping

from waldur_scim.entitlements.facts import Offering
from waldur_scim.errors import TooManyRows
from waldur_scim.sync.runs import brake
from waldur_scim.sync.runs.fingerprint import fingerprint
from waldur_scim.sync.runs.survey import GRANT_LIFETIME, Survey, survey_users
from waldur_scim.sync.services import Services
from waldur_scim.sync.state import baseline, fingerprints, holds, watermark
from waldur_scim.sync.state.holds import HoldStatus
from waldur_scim.sync.state.store import Store
from waldur_scim.sync.state.watermark import Watermark
from waldur_scim.waldur.changes import find_changes, with_expired_roles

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
    since = look_back_to(mark, started_at)
    waldur.check_rights()
    catalogue = waldur.offerings()
    current = fingerprint(services, catalogue)
    if fingerprints.used_since(store, mark.full_at) - {current}:
        raise NeedsFullRun("login hosts or the rules have changed")
    previous = baseline.read(store)
    if previous is None and mark.full_at:
        raise NeedsFullRun("there is no baseline to compare Waldur with")
    try:
        changes = find_changes(waldur, services.rules, catalogue, since, previous)
        changes = with_expired_roles(waldur, changes, since, started_at)
    except TooManyRows as error:
        raise NeedsFullRun(str(error)) from None
    if changes.last_deletion and changes.last_deletion > mark.full_at - OVERLAP:
        raise NeedsFullRun("a user was deleted, and with them every role that they had granted")
    users, deleted = changes.users, changes.deleted
    # A token that lost its rights meanwhile would have shown a quiet hour.
    waldur.check_rights()

    held, due_times = holds.read_all(store), store.due_times()
    users |= {user for user, at in due_times.items() if at <= started_at}
    users |= {user for user, hold in held.items() if hold.status != HoldStatus.DISCARDED}
    users |= {block.user for block in services.runtime.blocks.read().all}
    # A login host or a resource can come and go between two runs and leave no trace in Waldur.
    # Only those whom a worker read meanwhile can have been affected.
    users |= store.read_since((mark.watermark or since) - _INDEX_LAG)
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


def _hosts_differ(
    services: Services, met: Iterable[Offering], catalogue: Mapping[str, Offering]
) -> bool:
    hosts, absent = services.rules.hosts, Offering("", "")
    return any(hosts(o).usable != hosts(catalogue.get(o.uuid, absent)).usable for o in met)
