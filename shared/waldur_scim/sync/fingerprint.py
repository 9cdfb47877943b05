"""Notices changes that concern everybody and leave no event: login hosts and the rules."""

import hashlib
from collections.abc import Iterable, Mapping

from waldur_scim.entitlements.facts import Facts, Offering
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Control
from waldur_scim.sync.store import Store, change_control
from waldur_scim.waldur.direct import Answer


def fingerprint(session: Session, offerings: Mapping[str, Offering]) -> str:
    rules, settings = session.rules, session.settings
    hosts = sorted(
        (offering.uuid, rules.hosts(offering).usable, bool(offering.unreadable))
        for offering in offerings.values()
        if rules.hosts(offering).usable or offering.unreadable
    )
    target = settings.scim_url, settings.base_path, rules.namespace, rules.owns_everything
    return hashlib.sha256(repr((target, sorted(rules.resource_states), hosts)).encode()).hexdigest()


def fingerprints_behind(session: Session, answers: Iterable[Answer]) -> set[str]:
    """Those of the login hosts that these answers depend on."""
    catalogues = {
        id(answer.offerings): answer.offerings
        for answer in answers
        if isinstance(answer, Facts) and answer.user.active and answer.user.roles
    }
    return {fingerprint(session, offerings) for offerings in catalogues.values()}


def note_use(store: Store, used: str, until: float) -> None:
    """Workers note theirs too, or a host added and removed between two runs would go unseen."""

    def note(control: Control) -> None:
        control.fingerprints[used] = max(until, control.fingerprints.get(used, 0))

    change_control(store, note)


def changed_since_full_run(control: Control, current: str) -> bool:
    return any(
        used != current and until >= control.full_at for used, until in control.fingerprints.items()
    )
