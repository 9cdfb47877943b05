"""Surveys the users whose access may have changed since the reconciler's last success."""

from waldur_scim.errors import TooManyRows
from waldur_scim.sync import holds
from waldur_scim.sync.fingerprint import changed_since_full_run, fingerprint
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Control, HoldStatus
from waldur_scim.sync.survey import GRANT_LIFETIME, Survey, survey_users
from waldur_scim.waldur.changes import changed_users, users_with_expired_roles
from waldur_scim.waldur.direct import ssh_offerings

LOOKBACK = 2 * 3600
# A worker may write an older view this long after a run found the user in order.
OVERLAP = GRANT_LIFETIME + 5 * 60
_MAX_DIRECT_READS = 500


class NeedsFullRun(Exception):
    """Only a survey of everybody will do, for the reason given."""


def look_back_to(control: Control, now: float) -> float:
    if control.watermark is None:
        return now - LOOKBACK
    return min(control.watermark - OVERLAP, now - LOOKBACK)


def survey_recent(session: Session, started_at: float) -> Survey:
    waldur, store = session.waldur, session.runtime.store
    control = store.control()
    since = look_back_to(control, started_at)
    waldur.check_rights()
    catalogue = waldur.offerings()
    current = fingerprint(session, catalogue)
    if changed_since_full_run(control, current):
        raise NeedsFullRun("login hosts or the rules have changed")
    try:
        users, deleted = changed_users(waldur, since, ssh_offerings(catalogue, session.rules))
        users |= users_with_expired_roles(waldur, since, started_at)
    except TooManyRows as error:
        raise NeedsFullRun(str(error)) from None
    # A token that lost its rights meanwhile would have shown a quiet hour.
    waldur.check_rights()

    open_holds = store.holds()
    users |= {user for user, at in store.due_times().items() if at <= started_at}
    users |= {user for user, hold in open_holds.items() if hold.status != HoldStatus.DISCARDED}
    if len(users) > _MAX_DIRECT_READS:
        raise NeedsFullRun(f"{len(users)} users need a look")
    survey = survey_users(session, users, deleted, started_at)
    if users:
        # Lists that a weak token emptied would show users who lack access as in order.
        waldur.check_rights()
    if survey.fingerprints_met - {current}:
        raise NeedsFullRun("login hosts changed during the run")
    survey.fingerprint = current
    if holds.may_engage(survey, store, session.settings):
        raise NeedsFullRun("so many users would lose access that the brake may engage")
    return survey
