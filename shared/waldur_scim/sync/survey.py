"""Finds out, without writing anything, how users differ from what Waldur implies."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from waldur_scim.entitlements.rules import live_roles
from waldur_scim.errors import SyncError
from waldur_scim.parallel import in_parallel, isolated
from waldur_scim.sync.fingerprint import fingerprints_behind
from waldur_scim.sync.jobs import ORPHAN_PREFIX, Grant
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Outcome
from waldur_scim.sync.targets import DirectLookups, Lookups, find_targets, known_names
from waldur_scim.waldur.direct import Answer, DirectReader

log = logging.getLogger(__name__)

#: How long a worker may act on what a scan saw.
GRANT_LIFETIME = 15 * 60
_MAX_WARNINGS = 20


@dataclass(slots=True)
class Finding:
    user: str
    username: str
    add: dict[str, str] = field(default_factory=dict)
    remove: dict[str, str] = field(default_factory=dict)
    #: The user should hold values but has no SCIM account.
    not_found: bool = False
    #: The user now holds values that are ours.
    entitled: bool = False
    error: SyncError | None = None
    former_name: str | None = None
    grant: Grant | None = None
    warnings: tuple[str, ...] = ()

    @property
    def outcome(self) -> Outcome:
        """What a sync would come to, brake aside."""
        if self.error:
            return Outcome.FAILED
        if self.remove or self.add:
            return Outcome.REVOKED if self.remove else Outcome.GRANTED
        return Outcome.NOT_FOUND if self.not_found else Outcome.UNCHANGED


@dataclass
class Survey:
    started_at: float
    #: Only the users who differ or could not be read.
    findings: dict[str, Finding] = field(default_factory=dict)
    unchanged: set[str] = field(default_factory=set)
    #: SCIM users with values in our namespace whom neither Waldur nor our records know.
    orphans: list[Finding] = field(default_factory=list)
    entitled: int = 0
    warnings: list[str] = field(default_factory=list)
    fingerprint: str = ""
    #: The fingerprints that direct reads met, each of which reads the login hosts anew.
    fingerprints_met: set[str] = field(default_factory=set)
    #: True if it covers every user; a survey of chosen users does not.
    everybody: bool = False
    #: False if rows went missing from Waldur's lists.
    complete: bool = True
    fresh_until: float = 0

    def add(self, finding: Finding) -> None:
        self.entitled += finding.entitled
        for warning in finding.warnings:
            self.warn(warning)
        if finding.outcome is Outcome.UNCHANGED:
            self.unchanged.add(finding.user)
        else:
            self.findings[finding.user] = finding

    def warn(self, warning: str) -> None:
        if warning not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
            log.warning("%s", warning)
            self.warnings.append(warning)


def examine(
    session: Session,
    user: str,
    facts: Answer,
    names: Mapping[str, Collection[str]],
    lookups: Lookups,
) -> Finding:
    if isinstance(facts, SyncError):
        return Finding(user, "", error=facts)
    finding = Finding(user, facts.user.username if facts else min(names, default=""))
    targets = isolated(lambda _: find_targets(session, user, facts, names, lookups))(user)
    if isinstance(targets, SyncError):
        finding.error = targets
        return finding
    for target in targets:
        plan, goal = target.plan(), target.goal
        finding.add |= plan.add
        finding.remove |= plan.remove
        finding.warnings += goal.assessment.warnings
        if target.account:
            finding.entitled |= any(map(goal.owns, target.account.entitlements))
        elif goal.assessment.expected:
            finding.not_found = True
    if facts and finding.add and not finding.remove and len(targets) == 1:
        now = session.runtime.clock.now()
        expiry = min(role.expires_at or math.inf for role in live_roles(facts, now - 60))
        name, account, goal, _ = targets[0]
        if account and expiry > now + 2 * GRANT_LIFETIME:
            held = list(account.entitlements)
            finding.grant = Grant(name, account.id, held, goal.assessment.expected)
    return finding


def survey_users(
    session: Session, users: Collection[str], deleted: Mapping[str, str], started_at: float
) -> Survey:
    """Reads each user directly. `deleted` gives the last names of deleted users."""
    runtime, users = session.runtime, sorted(users)
    uuids = [user for user in users if not user.startswith(ORPHAN_PREFIX)]
    answers = DirectReader(session.waldur, session.rules).read(uuids)
    records = runtime.store.records(users)
    lookups = DirectLookups(session, writing=False)

    def look(user: str) -> Finding:
        names = known_names(records.get(user), deleted.get(user))
        finding = examine(session, user, answers.get(user), names, lookups)
        finding.former_name, finding.grant = deleted.get(user), None
        return finding

    survey = Survey(started_at, fingerprints_met=fingerprints_behind(session, answers.values()))
    threads = session.scim.http.allowance.concurrency
    for finding in in_parallel(look, users, threads, runtime.observer.progress("Reading users")):
        survey.add(finding)
    return survey
