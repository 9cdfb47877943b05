"""Finds out, without writing anything, how users differ from what Waldur implies."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from waldur_scim.entitlements.facts import Facts, Offering
from waldur_scim.entitlements.rules import live_roles
from waldur_scim.errors import SyncError
from waldur_scim.http.parallel import in_parallel, isolated
from waldur_scim.sync.identity.direct_lookups import DirectLookups, Lookups
from waldur_scim.sync.identity.pairing import UserAccount, accounts_of
from waldur_scim.sync.queue.jobs import ScannedGrant
from waldur_scim.sync.results import Outcome, is_orphan
from waldur_scim.sync.services import Services
from waldur_scim.sync.state.fingerprints import Matters
from waldur_scim.sync.state.holds import Hold
from waldur_scim.sync.state.users import KnownName, known_names
from waldur_scim.waldur.baseline import Baseline
from waldur_scim.waldur.direct import Answer, DirectReader

log = logging.getLogger(__name__)

#: How long a worker may act on what a scan saw.
GRANT_LIFETIME = 15 * 60
_MAX_WARNINGS = 20


@dataclass(slots=True)
class Difference:
    """How one user's accounts differ from what Waldur implies."""

    user: str
    username: str
    add: dict[str, str] = field(default_factory=dict)
    remove: dict[str, str] = field(default_factory=dict)
    #: The user should hold values but has no SCIM account.
    not_found: bool = False
    #: The user now holds values that are ours.
    entitled: bool = False
    #: An operator has blocked the user, so the brake does not apply.
    blocked: bool = False
    error: SyncError | None = None
    former_name: str | None = None
    grant: ScannedGrant | None = None
    #: The ids of the accounts that were compared, by name.
    account_ids: dict[str, str] = field(default_factory=dict)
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
    #: The same moment by Waldur's clock.
    waldur_time: float
    #: Only the users who differ or could not be read.
    differences: dict[str, Difference] = field(default_factory=dict)
    unchanged: set[str] = field(default_factory=set)
    #: SCIM users with values in our namespace whom neither Waldur nor our records know.
    orphans: list[Difference] = field(default_factory=list)
    entitled: int = 0
    #: How many users hold values by the ledger, and how many of them Waldur has lost silently.
    in_ledger: int = 0
    vanished: int = 0
    warnings: list[str] = field(default_factory=list)
    fingerprint: str = ""
    #: The offerings as direct reads saw them, which may differ from one read to the next.
    offerings_met: set[Offering] = field(default_factory=set)
    #: True if it covers every user; a survey of chosen users does not.
    everybody: bool = False
    #: False if rows went missing from Waldur's lists.
    complete: bool = True
    fresh_until: float = 0
    #: Whether the SCIM service was seen to make up its ids. Only a listing shows that.
    ids_are_made_up: bool | None = None
    #: What the next run compares Waldur with.
    baseline: Baseline | None = None
    settles: Matters | None = None
    #: What the store said while the survey was taken.
    holds: Mapping[str, Hold] = field(default_factory=dict)
    due_times: Mapping[str, float] = field(default_factory=dict)

    def add(self, difference: Difference) -> None:
        self.entitled += difference.entitled
        for warning in difference.warnings:
            self.warn(warning)
        if difference.outcome is Outcome.UNCHANGED:
            self.unchanged.add(difference.user)
        else:
            self.differences[difference.user] = difference

    @property
    def removals(self) -> dict[str, dict[str, str]]:
        """Those that the brake judges, by user."""
        differences = self.differences.values()
        return {
            found.user: found.remove for found in differences if found.remove and not found.blocked
        }

    def warn(self, warning: str) -> None:
        if warning not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
            log.warning("%s", warning)
            self.warnings.append(warning)


def compare(
    services: Services,
    user: str,
    facts: Answer,
    names: Mapping[str, KnownName],
    lookups: Lookups,
) -> Difference:
    if isinstance(facts, SyncError):
        return Difference(user, "", error=facts)
    difference = Difference(user, facts.user.username if facts else min(names, default=""))
    accounts = isolated(lambda _: accounts_of(services, user, facts, names, lookups))(user)
    if isinstance(accounts, SyncError):
        difference.error = accounts
        return difference
    for found in accounts:
        plan, goal = found.plan(), found.goal
        difference.add |= plan.add
        difference.remove |= plan.remove
        difference.blocked |= bool(found.block)
        difference.warnings += goal.assessment.warnings
        difference.error = difference.error or found.fault()
        if found.account:
            difference.account_ids[found.name] = found.account.id
            difference.entitled |= any(map(goal.owns, found.account.entitlements))
        elif goal.assessment.expected:
            difference.not_found = True
    if facts and difference.outcome is Outcome.GRANTED and len(accounts) == 1:
        difference.grant = _grant(facts, accounts[0], services.runtime.clock.now())
    return difference


def _grant(facts: Facts, own: UserAccount, now: float) -> ScannedGrant | None:
    """None where a role could expire before a worker gets to it."""
    expiry = min(role.expires_at or math.inf for role in live_roles(facts, now - 60))
    if own.account is None or expiry <= now + 2 * GRANT_LIFETIME:
        return None
    held = list(own.account.entitlements)
    return ScannedGrant(own.name, own.account.id, held, own.goal.assessment.expected)


def survey_users(
    services: Services,
    users: Collection[str],
    deleted: Mapping[str, str],
    started_at: float,
    held: Mapping[str, Hold],
) -> Survey:
    """Reads each user directly. `deleted` gives the last names of deleted users."""
    runtime, users = services.runtime, sorted(users)
    waldur_time = services.waldur.now()
    uuids = [user for user in users if not is_orphan(user)]
    records = runtime.store.records(users)
    usernames = {user: record.username for user, record in records.items()}
    answers = DirectReader(services.waldur, services.rules).read(uuids, usernames)
    lookups = DirectLookups(services, runtime.blocks.read(), writing=False)

    def look(user: str) -> Difference:
        ids = held[user].account_ids if user in held else None
        names = known_names(records.get(user), deleted.get(user), ids)
        difference = compare(services, user, answers.get(user), names, lookups)
        difference.former_name, difference.grant = deleted.get(user), None
        return difference

    survey = Survey(started_at, waldur_time, holds=held)
    for answer in answers.values():
        if isinstance(answer, Facts):
            survey.offerings_met.update(answer.offerings.values())
    progress = runtime.observer.progress("Reading users")
    for difference in in_parallel(look, users, services.threads, progress):
        survey.add(difference)
    return survey
