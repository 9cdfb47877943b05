"""Surveys everybody by reading both sides in bulk and comparing in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from waldur_scim.entitlements import urn
from waldur_scim.entitlements.facts import Facts
from waldur_scim.entitlements.rules import Rules, assess
from waldur_scim.errors import TooManyRows
from waldur_scim.http.journal import ScanJournal
from waldur_scim.http.parallel import in_parallel
from waldur_scim.scim.listing import list_accounts
from waldur_scim.scim.resources import Account
from waldur_scim.sync.identity.account_list import ListedAccounts
from waldur_scim.sync.identity.bulk_lookups import ScannedLookups
from waldur_scim.sync.results import ORPHAN_PREFIX, is_orphan
from waldur_scim.sync.runs import unsettled
from waldur_scim.sync.runs.fingerprint import fingerprint
from waldur_scim.sync.runs.survey import GRANT_LIFETIME, Difference, Survey, compare
from waldur_scim.sync.services import Services
from waldur_scim.sync.state import holds
from waldur_scim.sync.state.users import KnownName, UserRecord, known_names
from waldur_scim.waldur.changes import deleted_users, find_changes
from waldur_scim.waldur.scan import Scan

ORPHANS_UNSEEN = (
    "Orphans could not be looked for: the SCIM user list does not show what every account holds"
)


class BothSides(NamedTuple):
    """All of Waldur's users and all of the SCIM service's accounts, ready to be paired."""

    scan: Scan
    listed: ListedAccounts
    lookups: ScannedLookups
    #: The accounts with SSH values that no current username leads to.
    with_ssh: list[Account]
    saw_every_account: bool
    #: The last names of lately deleted users.
    deleted: Mapping[str, str]
    records: Mapping[str, UserRecord]

    def users(self) -> Iterator[tuple[str, dict[str, KnownName]]]:
        """Waldur's users, then those it has deleted, each with the names that we know."""
        usernames = self.scan.usernames
        absent = sorted((self.records.keys() | self.deleted.keys()) - usernames.keys())
        for user in [*usernames, *absent]:
            known = known_names(self.records.get(user), self.deleted.get(user))
            if not is_orphan(user) and (known or user in usernames):
                yield user, known


def read_both_sides(
    services: Services, journal: ScanJournal, started_at: float, since: float
) -> BothSides:
    """`since` is how far back to look for the names of deleted users."""
    runtime, rules = services.runtime, services.rules
    progress = runtime.observer.progress
    readers: list[Callable[[], Any]] = [
        lambda: Scan(services.waldur, rules, journal, progress),
        lambda: list_accounts(services.scim, journal, progress("Reading SCIM users")),
    ]
    threads = min(2, services.threads)
    scan, listing = in_parallel(lambda read: read(), readers, threads)
    uuids = {name: uuid for uuid, name in scan.usernames.items() if name}
    listed = ListedAccounts(services, listing, journal, uuids)
    lookups = ScannedLookups(scan, listed, uuids, runtime.blocks.read())

    def is_entitled(name: str) -> bool:
        facts = scan.facts(uuids[name])
        return isinstance(facts, Facts) and bool(assess(facts, rules, started_at).expected)

    listed.resolve(uuids, is_entitled)
    unclaimed, saw_every_account = listed.unclaimed()
    with_ssh = [a for a in unclaimed if any(_is_ssh(value, rules) for value in a.entitlements)]
    deleted = deleted_users(services.waldur, services.waldur.time_at(since))
    records = _records_if_needed(services, listed, bool(with_ssh) or not saw_every_account)
    listed.resolve_former(
        [*deleted.values(), *(name for r in records.values() for name in known_names(r))],
        [
            i
            for r in records.values()
            for name, i in r.account_ids.items()
            if name not in uuids or not listed.whole
        ],
    )
    return BothSides(scan, listed, lookups, with_ssh, saw_every_account, deleted, records)


def survey_everybody(
    services: Services,
    journal: ScanJournal,
    started_at: float,
    since: float,
    *,
    remove_orphans: bool,
) -> Survey:
    settles = unsettled.before_scan(services, journal, since)
    runtime, sides = services.runtime, read_both_sides(services, journal, started_at, since)
    scan, listed, lookups = sides.scan, sides.listed, sides.lookups
    survey = Survey(started_at, services.waldur.now(), everybody=True, complete=scan.complete)
    survey.fingerprint = fingerprint(services, scan.offerings)
    survey.baseline, survey.settles = scan.baseline(), settles
    survey.holds, survey.due_times = holds.read_all(runtime.store), runtime.store.due_times()
    survey.ids_are_made_up = listed.ids_are_made_up
    unexplained = {account.id: account for account in sides.with_ssh}
    for user, known in sides.users():
        difference = compare(services, user, lookups.facts(user), known, lookups)
        difference.username = difference.username or scan.usernames.get(user, "")
        difference.former_name = sides.deleted.get(user)
        survey.add(difference)
        for account_id in difference.account_ids.values():
            unexplained.pop(account_id, None)

    survey.orphans = _orphans(services, unexplained.values(), lookups)
    for orphan in survey.orphans:
        # A held orphan is one whose removal somebody asked for earlier.
        if remove_orphans or orphan.blocked or orphan.user in survey.holds:
            survey.add(orphan)
    _add_warnings(survey, scan, listed, sides.saw_every_account)
    _drop_outdated_grants(services, survey, scan)
    return survey


def _is_ssh(value: str, rules: Rules) -> bool:
    """In any namespace, because ours may have changed."""
    return bool(urn.host_and_login(value)) or urn.is_tangled(value, rules.namespace)


def _records_if_needed(
    services: Services, listed: ListedAccounts, may_have_leavers: bool
) -> Mapping[str, UserRecord]:
    """Records matter only for values under a former name or a former namespace."""
    namespace = services.rules.namespace
    foreign_ssh = (
        urn.host_and_login(value) and not urn.in_namespace(value, namespace)
        for value in listed.values()
    )
    needed = may_have_leavers or any(foreign_ssh)
    return services.runtime.store.records() if needed else {}


def _orphans(
    services: Services, accounts: Iterable[Account], lookups: ScannedLookups
) -> list[Difference]:
    orphans = []
    for account in accounts:
        name = account.user_name or account.id
        known = {name: KnownName(account.id)}
        difference = compare(services, ORPHAN_PREFIX + name, None, known, lookups)
        difference.former_name = name
        namespace = services.rules.namespace
        if difference.error or any(urn.in_namespace(v, namespace) for v in difference.remove):
            orphans.append(difference)
    return orphans


def _add_warnings(
    survey: Survey, scan: Scan, listed: ListedAccounts, saw_every_account: bool
) -> None:
    if not scan.complete:
        survey.warn("Waldur's lists changed while they were read; some users may be missing")
    if listed.shortcoming:
        survey.warn(f"The SCIM user list {listed.shortcoming}, so users were read one by one")
    if not saw_every_account:
        survey.warn(ORPHANS_UNSEEN)
    for offering in scan.offerings.values():
        if offering.unreadable:
            survey.warn(f"{offering.name}: {offering.unreadable}")


def _drop_outdated_grants(services: Services, survey: Survey, scan: Scan) -> None:
    """The three lists were read at different times. Users who changed meanwhile are read again."""
    granting = [difference for difference in survey.differences.values() if difference.grant]
    if not granting:
        return
    survey.fresh_until = services.runtime.clock.now() + GRANT_LIFETIME
    waldur = services.waldur
    try:
        changes = find_changes(
            waldur, services.rules, scan.offerings, scan.began_at, survey.baseline
        )
        changed = set(survey.differences) if changes.deletions else changes.users
    except TooManyRows:
        changed = set(survey.differences)
    if fingerprint(services, waldur.offerings()) != survey.fingerprint:
        changed = set(survey.differences)
    waldur.check_rights()
    for difference in granting:
        if difference.user in changed:
            difference.grant = None
