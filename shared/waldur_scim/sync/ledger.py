"""One user's sync under a lease: what is about to change, what did, and what is left to do."""

import logging
from collections.abc import Container
from dataclasses import asdict, dataclass, field, replace

from waldur_scim.entitlements.plan import Plan
from waldur_scim.errors import SyncError
from waldur_scim.sync.jobs import Item, Job, Result
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Change, Outcome, UserRecord
from waldur_scim.sync.targets import Target

log = logging.getLogger(__name__)

_HOUR = 3600
_LONGEST_INTERVAL = 24 * _HOUR
# A server may apply a PATCH after its sender gave up or died, so an intent is kept this long.
_LATEST_LANDING = 5 * 60


def _take(values: dict[str, str], wanted: Container[str]) -> dict[str, str]:
    return {value: values.pop(value) for value in list(values) if value in wanted}


@dataclass
class Ledger:
    session: Session
    job: Job
    item: Item
    record: UserRecord
    targets: list[Target] = field(default_factory=list)
    #: The audit entries, once closed.
    changes: list[Change] = field(default_factory=list)
    error: SyncError | None = None
    #: The spec's name for the step under way.
    step: str = "Waldur read"
    finished: bool = False
    #: Removals that Waldur implies were not allowed in this job.
    deferred: bool = False
    #: A write may still land.
    uncertain: bool = False
    has_name: bool = False
    _intended: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        # Until the name has been cleaned up, the record is the only place that remembers it.
        if self.item.former_name:
            self.record.written.setdefault(self.item.former_name, [])

    @property
    def context(self) -> dict[str, str | None]:
        return {
            "user": self.item.user,
            "username": self.record.username,
            "run": self.job.run,
            "trigger": self.job.trigger,
        }

    def intend(self, name: str, plan: Plan) -> bool:
        """Enters a plan before it is sent, so that a crash loses no record. True if it is new."""
        record, clock, job = self.record, self.session.runtime.clock, self.job
        if not plan.size:
            return False
        # A plan can undo an earlier write only if that has landed after all.
        self._settle(name, added=plan.remove, removed=plan.add)
        blank = Change(clock.unique_id(), 0, record.user, name, job.trigger, job.run, {}, {})
        change = record.pending.setdefault(name, blank)
        known = (
            plan.add.keys() <= change.added.keys() and plan.remove.keys() <= change.removed.keys()
        )
        if known and name in self._intended:
            return False
        self._intended.add(name)
        change.at = record.due_at = clock.now()
        change.trigger, change.run = job.trigger, job.run
        change.added |= plan.add
        change.removed |= plan.remove
        record.written[name] = sorted({*record.written.get(name, ()), *plan.add})
        return True

    def observe(self, target: Target) -> None:
        """Settles what was pending, ours or a crashed worker's, by what the account holds."""
        record, name = self.record, target.name
        expected = target.goal.assessment.expected
        if target.account is None:
            # An account that should exist may come back, with our values in it.
            if not expected:
                record.written.pop(name, None)
                record.pending.pop(name, None)
            return
        held = set(target.account.entitlements)
        if intent := record.pending.get(name):
            self._settle(
                name, added=held, removed=intent.removed.keys() - held, cleared=not expected
            )
            too_late = self.session.runtime.clock.now() > intent.at + _LATEST_LANDING
            if too_late and name in record.pending:
                del record.pending[name]
                # It never landed; or the name has passed on, and its new holder's sync undid it.
                if target.former:
                    record.unfiled.append(asdict(replace(intent, confirmed=False)))
        ours = {*record.written.pop(name, ()), *target.goal.written, *expected}
        written = sorted((ours & held) - set(target.goal.spared))
        if written or target.plan().remove:
            record.written[name] = written

    def _settle(
        self, name: str, *, added: Container[str], removed: Container[str], cleared: bool = False
    ) -> None:
        """Makes an audit entry of the pending values that are among these. The rest stay."""
        intent = self.record.pending.get(name)
        if intent is None:
            return
        change = replace(
            intent, added=_take(intent.added, added), removed=_take(intent.removed, removed)
        )
        if change.added or change.removed:
            self.record.unfiled.append(asdict(change))
            self._log(change, cleared=cleared)
            intent.id = self.session.runtime.clock.unique_id()
        if not (intent.added or intent.removed):
            del self.record.pending[name]

    def _log(self, change: Change, *, cleared: bool) -> None:
        extra = {**self.context, "added": change.added, "removed": change.removed}
        name = change.username
        if change.removed and cleared:
            log.info("SCIM clear all entitlements for user %s", name, extra=extra)
        elif change.removed:
            count = len(change.removed)
            log.info("SCIM remove %d stale entitlements for user %s", count, name, extra=extra)
        if change.added:
            log.info("SCIM add %d entitlements for user %s", len(change.added), name, extra=extra)

    def close(self, synced_at: float) -> Result:
        record = self.record
        self.changes, record.unfiled = [Change(**fields) for fields in record.unfiled], []
        name = record.username or record.user
        seen = [change for change in self.changes if change.confirmed]
        added = {value: why for change in seen for value, why in change.added.items()}
        removed = {value: why for change in seen for value, why in change.removed.items()}
        outcome = self._outcome(bool(added), bool(removed))
        if outcome is Outcome.FAILED:
            log.warning("%s failed for %s: %s", self.step, name, self.error, extra=self.context)
        elif outcome is Outcome.NOT_FOUND:
            cause = "SCIM request failed [404]: no such user"
            log.warning("SCIM get_user failed for %s: %s", name, cause, extra=self.context)
        elif outcome is Outcome.UNCHANGED and self._changed_earlier_in_this_run():
            outcome = Outcome(record.outcome)

        self._schedule(outcome)
        record.synced_at, record.outcome, record.run = synced_at, outcome, self.job.run
        record.error = str(self.error)[:1000] if self.error else None
        return Result(record.user, record.username, outcome, added, removed, self.error)

    def _outcome(self, added: bool, removed: bool) -> Outcome:
        if self.error:
            return Outcome.FAILED
        if self.deferred:
            return Outcome.HELD
        if removed or added:
            return Outcome.REVOKED if removed else Outcome.GRANTED
        return Outcome.NOT_FOUND if self._lacks_account() else Outcome.UNCHANGED

    def _lacks_account(self) -> bool:
        return self.has_name and bool(self.targets) and self.targets[0].account is None

    def _changed_earlier_in_this_run(self) -> bool:
        changed = self.record.outcome in (Outcome.GRANTED, Outcome.REVOKED)
        return changed and self.job.run is not None and self.record.run == self.job.run

    def _schedule(self, outcome: Outcome) -> None:
        record, now = self.record, self.session.runtime.clock.now()
        may_land = self.uncertain or any(
            t.account and t.name in record.pending for t in self.targets
        )
        if outcome is Outcome.FAILED or may_land or (self.deferred and not self.item.held):
            record.due_at = now
        elif self._lacks_account() and self.targets[0].goal.assessment.expected:
            if record.due_at is None or record.due_at <= now:
                # The next hourly run, then 2, 4, 8... runs later.
                wait = (2 ** min(record.misses, 10) - 1) * _HOUR
                record.due_at = now + min(wait, _LONGEST_INTERVAL)
                record.misses += 1
        else:
            record.due_at, record.misses = None, 0
