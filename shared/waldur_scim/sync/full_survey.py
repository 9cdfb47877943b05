"""Surveys everybody by reading both sides in bulk and comparing in memory."""

from collections.abc import Callable, Mapping
from typing import Any

from waldur_scim.entitlements import urn
from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.rules import assess
from waldur_scim.errors import SyncError, TooManyRows
from waldur_scim.journal import Journal
from waldur_scim.parallel import in_parallel
from waldur_scim.scim.listing import list_accounts
from waldur_scim.scim.resources import Account
from waldur_scim.sync.directory import Directory
from waldur_scim.sync.fingerprint import fingerprint
from waldur_scim.sync.jobs import ORPHAN_PREFIX
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import UserRecord
from waldur_scim.sync.survey import GRANT_LIFETIME, Finding, Survey, examine
from waldur_scim.sync.targets import known_names
from waldur_scim.waldur.changes import changed_users, deleted_users
from waldur_scim.waldur.direct import ssh_offerings
from waldur_scim.waldur.scan import Scan


class _ScannedLookups:
    def __init__(self, scan: Scan, directory: Directory) -> None:
        self._scan, self._directory = scan, directory
        self.uuids = {name: uuid for uuid, name in scan.usernames.items() if name}

    def account(self, name: str, *, granting: bool) -> Account | None:
        return self._directory.account(name)

    def holder(self, name: str) -> str | None:
        return self.uuids.get(name)

    def facts(self, uuid: str) -> Facts | SyncError | None:
        return self._scan.facts(uuid) if uuid in self._scan.usernames else None


def survey_everybody(
    session: Session, journal: Journal, started_at: float, since: float, *, remove_orphans: bool
) -> Survey:
    """`since` is how far back to look for the names of deleted users."""
    runtime, rules = session.runtime, session.rules
    progress = runtime.observer.progress
    readers: list[Callable[[], Any]] = [
        lambda: Scan(session.waldur, rules, journal, progress),
        lambda: list_accounts(session.scim, journal, progress("Reading SCIM users")),
    ]
    threads = min(2, session.scim.http.allowance.concurrency)
    scan, listing = in_parallel(lambda read: read(), readers, threads)
    directory = Directory(session, listing, journal)
    lookups = _ScannedLookups(scan, directory)

    def is_entitled(name: str) -> bool:
        facts = scan.facts(lookups.uuids[name])
        return isinstance(facts, Facts) and bool(assess(facts, rules, started_at).expected)

    directory.resolve(lookups.uuids, is_entitled)
    strays = [a for a in directory.unclaimed() if any(map(urn.host_and_login, a.entitlements))]
    deleted = deleted_users(session.waldur, since)
    records = _records_if_needed(session, directory, strays)
    absent = sorted((records.keys() | deleted.keys()) - scan.usernames.keys())
    directory.resolve_former(
        [*deleted.values(), *(name for r in records.values() for name in known_names(r))]
    )

    survey = Survey(started_at, everybody=True, complete=scan.complete)
    survey.fingerprint = fingerprint(session, scan.offerings)
    accounted_for: set[str] = set()
    for user in [*scan.usernames, *absent]:
        known = known_names(records.get(user), deleted.get(user))
        if user.startswith(ORPHAN_PREFIX) or not (known or user in scan.usernames):
            continue
        accounted_for.update(name.casefold() for name in known)
        finding = examine(session, user, lookups.facts(user), known, lookups)
        finding.username = finding.username or scan.usernames.get(user, "")
        finding.former_name = deleted.get(user)
        survey.add(finding)

    survey.orphans = _orphans(session, strays, accounted_for, lookups)
    asked_for_earlier = runtime.store.holds() if survey.orphans else {}
    for orphan in survey.orphans:
        if remove_orphans or orphan.user in asked_for_earlier:
            survey.add(orphan)
    _add_warnings(survey, scan, directory)
    _drop_outdated_grants(session, survey, scan)
    return survey


def _records_if_needed(
    session: Session, directory: Directory, strays: list[Account]
) -> Mapping[str, UserRecord]:
    """Records matter only for values under a former name or a former namespace."""
    namespace = session.rules.namespace
    foreign_ssh = (
        urn.host_and_login(value) and not urn.in_namespace(value, namespace)
        for value in directory.values()
    )
    needed = strays or not directory.whole or any(foreign_ssh)
    return session.runtime.store.records() if needed else {}


def _orphans(
    session: Session, strays: list[Account], accounted_for: set[str], lookups: _ScannedLookups
) -> list[Finding]:
    if not strays:
        return []
    known = accounted_for | {name.casefold() for name in lookups.uuids}
    orphans = []
    for account in strays:
        name = account.user_name or account.id
        ours = any(urn.in_namespace(v, session.rules.namespace) for v in account.entitlements)
        if ours and known.isdisjoint({name.casefold(), account.id.casefold()}):
            finding = examine(session, ORPHAN_PREFIX + name, None, {name: ()}, lookups)
            finding.former_name = name
            orphans.append(finding)
    return orphans


def _add_warnings(survey: Survey, scan: Scan, directory: Directory) -> None:
    if not scan.complete:
        survey.warn("Waldur's lists changed while they were read; some users may be missing")
    if directory.shortcoming:
        survey.warn(f"The SCIM user list {directory.shortcoming}, so users were read one by one")
    for offering in scan.offerings.values():
        if offering.unreadable:
            survey.warn(f"{offering.name}: {offering.unreadable}")


def _drop_outdated_grants(session: Session, survey: Survey, scan: Scan) -> None:
    """The three lists were read at different times. Users who changed meanwhile are read again."""
    granting = [finding for finding in survey.findings.values() if finding.grant]
    if not granting:
        return
    survey.fresh_until = session.runtime.clock.now() + GRANT_LIFETIME
    waldur = session.waldur
    try:
        offerings = ssh_offerings(scan.offerings, session.rules)
        changed, _ = changed_users(waldur, survey.started_at, offerings)
    except TooManyRows:
        changed = set(survey.findings)
    if fingerprint(session, waldur.offerings()) != survey.fingerprint:
        changed = set(survey.findings)
    waldur.check_rights()
    for finding in granting:
        if finding.user in changed:
            finding.grant = None
