"""Syncs a batch of users: lease, read both sides, save the intent, write, verify, record."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from waldur_scim.entitlements.facts import Offering
from waldur_scim.entitlements.plan import Goal, Plan
from waldur_scim.entitlements.rules import Assessment, Verdict
from waldur_scim.errors import OutOfTime, ScimError, SyncError, WaldurError
from waldur_scim.parallel import in_parallel, isolated
from waldur_scim.scim.resources import Account
from waldur_scim.scim.write import Writer
from waldur_scim.sync import holds
from waldur_scim.sync.fingerprint import fingerprints_behind, note_use
from waldur_scim.sync.jobs import ORPHAN_PREFIX, Grant, Item, Job, Result
from waldur_scim.sync.ledger import Ledger
from waldur_scim.sync.session import Session
from waldur_scim.sync.state import Outcome
from waldur_scim.sync.store import change_control
from waldur_scim.sync.targets import DirectLookups, Target, find_targets, known_names
from waldur_scim.waldur.direct import Answer, DirectReader

log = logging.getLogger(__name__)

_LEASE_WAIT_SECONDS = 15
_CLOCK_SKEW = 1
_LEASE_THREADS = 4


def sync_items(session: Session, job: Job) -> list[Result]:
    """One result for each user. Nobody's failure is raised."""
    runtime, clock = session.runtime, session.runtime.clock
    give_up_at = min(clock.now() + _LEASE_WAIT_SECONDS, runtime.deadline)
    results: dict[str, Result] = {}
    waiting = job.items

    def lease(item: Item) -> Ledger | None:
        record = runtime.store.lease(item.user, session.owner, clock.now(), runtime.ends_at)
        return Ledger(session, job, replace(item), record) if record else None

    while True:
        # The lease comes before any read, so the last worker to write has the latest view.
        threads = min(_LEASE_THREADS, session.scim.http.allowance.concurrency)
        ledgers = [ledger for ledger in in_parallel(lease, waiting, threads) if ledger]
        for group in _groups(session, ledgers):
            results |= {result.user: result for result in _Batch(session, job, group).sync()}
        waiting = [item for item in waiting if item.user not in results]
        if not waiting or clock.now() > give_up_at:
            break
        clock.sleep(clock.backoff(1))
    for item in waiting:
        error = OutOfTime("another worker is syncing this user")
        log.warning("Sync postponed for %s: %s", item.user, error)
        results[item.user] = Result(item.user, "", Outcome.FAILED, error=error)
    return [results[user] for user in job.users]


def _groups(session: Session, ledgers: list[Ledger]) -> list[list[Ledger]]:
    """Users who failed before go last, a few at a time and in a new order.

    Otherwise those whose requests hang would use up the others' time on every try.
    """
    failed = [ledger for ledger in ledgers if ledger.record.error]
    session.runtime.clock.random.shuffle(failed)
    size = min(http.allowance.concurrency for http in (session.scim.http, session.waldur.http))
    retries = [failed[start : start + size] for start in range(0, len(failed), size)]
    return [[ledger for ledger in ledgers if not ledger.record.error], *retries]


class _Batch:
    """Users whose leases we hold. They share each round trip to the store."""

    def __init__(self, session: Session, job: Job, ledgers: list[Ledger]) -> None:
        self._session, self._job, self._ledgers = session, job, ledgers
        self._store, self._clock = session.runtime.store, session.runtime.clock
        self._writer = Writer(session.scim)

    def sync(self) -> list[Result]:
        if not self._ledgers:
            return []
        try:
            if self._session.halt:
                raise self._session.halt
            self._read()
            self._limit_removals()
            self._save_intents()
            self._each(self._write, self._ledgers)
        except SyncError as error:
            self._session.halt = error if error.stops_run else None
            for ledger in self._ledgers:
                if not ledger.finished:
                    ledger.error = ledger.error or error
        now = self._clock.now()
        results = [ledger.close(now) for ledger in self._ledgers]
        self._store.release(
            [ledger.record for ledger in self._ledgers],
            self._session.owner,
            [change for ledger in self._ledgers for change in ledger.changes],
            keep=now + self._session.settings.retention_days * 86400,
        )
        self._store.drop_holds(
            [
                result.user
                for result in results
                if result.outcome not in (Outcome.FAILED, Outcome.HELD)
                and (result.removed or self._job.trigger == holds.APPROVAL)
            ]
        )
        return results

    def _each(self, step: Callable[[Ledger], None], ledgers: Sequence[Ledger]) -> None:
        def attempt(ledger: Ledger) -> None:
            if ledger.error is None:
                ledger.error = isolated(step)(ledger)

        in_parallel(attempt, ledgers, self._session.scim.http.allowance.concurrency)

    def _read(self) -> None:
        session, direct = self._session, []
        for ledger in self._ledgers:
            if grant := self._usable_grant(ledger):
                ledger.record.username, ledger.has_name = grant.username, True
                ledger.targets = [self._target_from(grant, ledger)]
            else:
                direct.append(ledger)
        uuids = [d.item.user for d in direct if not d.item.user.startswith(ORPHAN_PREFIX)]
        answers = DirectReader(session.waldur, session.rules).read_settled(uuids)
        for used in sorted(fingerprints_behind(session, answers.values())):
            note_use(self._store, used, until=session.runtime.ends_at)
        self._each(lambda ledger: self._read_scim(ledger, answers.get(ledger.item.user)), direct)

    def _usable_grant(self, ledger: Ledger) -> Grant | None:
        """A scan's view serves only while it is fresh and no worker has had a later one."""
        grant, record, job = ledger.item.grant, ledger.record, self._job
        if grant is None or self._session.scim.use_etags or self._clock.now() > job.fresh_until:
            return None
        if record.synced_at > job.scanned_at - _CLOCK_SKEW or record.pending:
            return None
        return grant if {record.username, *record.written} <= {"", grant.username} else None

    def _target_from(self, grant: Grant, ledger: Ledger) -> Target:
        verdicts = [Verdict(Offering("", ""), (v,), None, why) for v, why in grant.expected.items()]
        written = ledger.record.written.get(grant.username, ())
        goal = Goal(Assessment(tuple(verdicts)), self._session.rules, written)
        account = Account(grant.scim_id, grant.username, tuple(grant.held), certain=False)
        # A removal always rests on a direct read.
        ledger.item.may_remove = []
        return Target(grant.username, account, goal)

    def _read_scim(self, ledger: Ledger, facts: Answer) -> None:
        if isinstance(facts, SyncError):
            raise facts
        record = ledger.record
        if record.username and not (facts and facts.user.username == record.username):
            # An attempt that failed may have learnt the name without seeing the account.
            record.written.setdefault(record.username, [])
        names = known_names(record)
        ledger.has_name = bool(facts and facts.user.username)
        record.username = (
            facts.user.username if facts else record.username or min(names, default="")
        )
        ledger.step = "SCIM get_user"
        lookups = DirectLookups(self._session, writing=True)
        try:
            ledger.targets = find_targets(self._session, record.user, facts, names, lookups)
        except WaldurError:
            ledger.step = "Waldur read"
            raise
        for target in ledger.targets:
            for warning in target.goal.assessment.warnings:
                log.warning("%s", warning, extra=ledger.context)
            ledger.observe(target)

    def _limit_removals(self) -> None:
        if not self._job.metered:
            return
        losing = [e for e in self._ledgers if any(t.plan().remove for t in e.targets)]
        allowed = holds.meter(self._session, [ledger.item.user for ledger in losing])
        for ledger in self._ledgers:
            if ledger.item.user not in allowed:
                ledger.item.may_remove = []

    def _save_intents(self) -> None:
        changing = []
        for ledger in self._ledgers:
            plans = {t.name: _limited(t, ledger.item).plan() for t in ledger.targets}
            if [name for name, plan in plans.items() if ledger.intend(name, plan)]:
                changing.append(ledger.record)
        self._store.save(changing, self._session.owner)

    def _write(self, ledger: Ledger) -> None:
        ledger.step = "SCIM update"
        errors = []
        # Former names go first, and one account's failure does not spare another.
        for target in reversed(ledger.targets):
            try:
                if target.account:
                    self._write_account(ledger, target, target.account)
            except ScimError as error:
                if error.stops_run:
                    raise
                errors.append(error)
        if errors:
            ledger.error = errors[0]
            self._session.scim.check_usable(errors[0])
            raise errors[0]
        ledger.finished = True

    def _write_account(self, ledger: Ledger, target: Target, account: Account) -> None:
        def announce(plan: Plan) -> None:
            if ledger.intend(target.name, plan):
                self._store.save([ledger.record], self._session.owner)

        written = self._writer.write(account, _limited(target, ledger.item).goal, announce)
        if written.foreign_lost:
            self._session.runtime.observer.metric("ForeignValuesLost", len(written.foreign_lost))
            log.error(
                "Other systems' values vanished from user %s during our write; restore them",
                target.name,
                extra={"username": target.name, "lost": list(written.foreign_lost)},
            )
        if halt := written.new_halt:
            change_control(self._store, lambda control: setattr(control, "halted", halt[:2000]))
        ledger.uncertain |= written.may_still_land
        if written.account:
            seen = target._replace(account=written.account)
            ledger.deferred |= bool(seen.plan().remove)
            ledger.observe(seen)
        if written.error:
            raise written.error


def _limited(target: Target, item: Item) -> Target:
    if item.may_remove is None:
        return target
    return target._replace(goal=target.goal.removing_only(item.may_remove))
