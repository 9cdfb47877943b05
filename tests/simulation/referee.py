"""The invariants. It sees the oracle, the SCIM accounts and what the sync reports."""

import math
from collections import Counter, defaultdict

from tests.simulation.scheduler import MINUTE, Violation
from waldur_scim.sync.state import holds

_SUCCESSES = ("unchanged", "granted", "revoked")


class Referee:
    def __init__(self, scheduler, centre):
        self._scheduler, self._centre = scheduler, centre
        #: Which invocations made each change, as (name, value, direction).
        self._writers = defaultdict(set)
        #: Changes that landed after their sender gave up. One may repeat a recorded change.
        self._late_writes = set()
        self._late_write_shows_at = {}
        self._maybe_recorded = set()
        #: By name, when the latest invocation began that read Waldur and reported success.
        self._synced_from = {}
        #: By user, when the sync last learnt that they may lose access.
        self._told_at = {}
        self._granted_at = {}
        self.approved = set()
        #: The names that the first full run saw to hold values.
        self.in_first_ledger = set()

    def _deserved_since(self, name, start):
        """The values deserved at some moment since then, and those deserved all along."""
        states = []
        for time, deserved in reversed(self._centre.timeline):
            states.append(deserved.get(name, frozenset()))
            if time < start:
                break
        return frozenset.union(*states), frozenset.intersection(*states)

    def _ownership_since(self, start):
        states = []
        for time, ownership in reversed(self._centre.ownership):
            states.append(ownership)
            if time < start:
                break
        return states

    def _may_be_blocked(self, name, start):
        # A new block counts for five minutes even if it cannot be read, or is lifted at once.
        own = {name, *self._former_names(name)}
        return any(own & names for _, names in self._ownership_since(start - 5 * MINUTE))

    def _former_names(self, name):
        user = self._centre.world.users_by_name.get(name)
        return self._centre.former_names.get(user and user.uuid, set())

    def _owed(self, name, values, start):
        """Less those that a block, a second claimant or a system account may rightly withhold."""
        if self._may_be_blocked(name, start):
            return frozenset()
        return frozenset(
            value
            for value in values
            if not self._centre.oracle.is_system_account(value)
            and all(len(given.get(value, ())) <= 1 for given, _ in self._ownership_since(start))
        )

    def _judge_ownership(self, sender, name, added, *, late):
        """Guarantees 8 and 9."""
        centre, start = self._centre, sender.scanned_at or sender.started_at
        if added and centre.blocked_accounts.get(name, (None, math.inf))[1] < sender.started_at:
            raise Violation("a block holds", f"{sender.name} gave the account {name} {added}")
        for value in added:
            if centre.oracle.is_system_account(value):
                raise Violation("one login, one person", f"{sender.name} gave {name} {value}")
            claimants = (given.get(value, set()) for given, _ in self._ownership_since(start))
            rivals = set.intersection(*claimants) - {name} - centre.changed_hands
            holders = [
                r for r in rivals & centre.account_created_at.keys() if value in self._held(r)
            ]
            if holders and not late and not self._held_before(name, value):
                detail = f"{sender.name} gave {name} {value}, which {min(holders)} holds"
                raise Violation("one login, one person", detail)

    def _held_before(self, name, value):
        """Two who share a login keep it, also through a rename."""
        former = self._former_names(name)
        return any(
            value in self._held(old) or (old, value, "removed") in self._writers
            for old in former & self._centre.account_created_at.keys()
        )

    def judge_write(self, sender, name, added, removed, unrecorded, *, late):
        """`unrecorded` says that a block sent the write after its store had failed."""
        for value in added + removed:
            if not self._centre.oracle.is_ours(value):
                raise Violation("foreign values", f"{sender.name} touched {value} of {name}")
        ever, _ = self._deserved_since(name, sender.scanned_at or sender.started_at)
        if wrong := sorted(set(added) - ever):
            raise Violation("no wrong grant", f"{sender.name} gave {name} {wrong}")
        holder = self._centre.world.users_by_name.get(name)
        blocked_at = self._centre.blocked.get(holder and holder.uuid, math.inf)
        if added and blocked_at < sender.started_at and name not in self._centre.changed_hands:
            raise Violation("a block holds", f"{sender.name} gave {name} {added}")
        self._judge_ownership(sender, name, added, late=late)
        _, always = self._deserved_since(name, sender.started_at)
        # Without Waldur, a block cannot know that a name has passed on. The next run does.
        passed_on = sender.name.startswith("block") and name in self._centre.changed_hands
        if passed_on or self._may_be_blocked(name, sender.started_at):
            always = frozenset()
        if wrong := sorted(always.intersection(removed)):
            raise Violation("no wrong removal", f"{sender.name} took {wrong} from {name}")

        self._granted_at |= {(name, value): self._scheduler.time for value in added}
        changes = [(name, v, "added") for v in added] + [(name, v, "removed") for v in removed]
        if unrecorded:
            self._maybe_recorded.update(changes)
            changes = []
        if late:
            self._late_writes.update(changes)
            self._late_write_shows_at[name] = self._scheduler.time + self._centre.read_lag
            return
        for change in changes:
            self._writers[change].add(sender.name)
        if name in self._synced_from and name not in self._centre.changed_hands:
            ever, always = self._deserved_since(name, self._synced_from[name])
            if stale := sorted(set(added) - ever | always.intersection(removed)):
                raise Violation("newest view wins", f"{sender.name} changed {stale} of {name}")

    def judge_result(self, worker, result):
        name, start = result.username, worker.scanned_at or worker.started_at
        centre = self._centre
        if result.outcome not in _SUCCESSES or name in centre.changed_hands:
            return
        if centre.account_created_at.get(name, start) >= start:
            return
        self._synced_from[name] = max(start, self._synced_from.get(name, 0))
        # No read can see a late write until the lag has passed. Convergence covers that case.
        if self._late_write_shows_at.get(name, 0) < start:
            ever, always = self._deserved_since(name, start)
            held = self._held(name)
            # A grant waits until the login's former holder is known to have lost it.
            handed_over = {v for v in always if result.warnings and self._was_anothers(name, v)}
            if not self._owed(name, always - handed_over, start) <= held <= ever:
                detail = f"{worker.name} reported {result.outcome}, but {name} holds {sorted(held)}"
                raise Violation("success is real", detail)

    def _was_anothers(self, name, value):
        others = self._centre.account_created_at.keys() - {name}
        removals = {*self._writers, *self._late_writes, *self._maybe_recorded}
        was_held = any(value in self._held(o) or (o, value, "removed") in removals for o in others)
        # A worker may have saved a grant to another user and then died. The sync cannot know
        # whether that grant landed, so it counts that user as a holder.
        was_deserved = any(value in self._deserved_since(o, 0)[0] for o in others)
        return was_held or was_deserved

    def note_told(self, users, at=None):
        at = at or self._scheduler.time
        self._told_at |= {user: max(at, self._told_at.get(user, 0)) for user in users}

    def judge_work_list(self, store, users=None):
        """Access that the sync has been told should be gone is on the work list, or is held."""
        centre = self._centre
        for user in self._told_at.keys() & centre.world.users.keys() & set(users or self._told_at):
            name, told_at = centre.world.users[user].username, self._told_at[user]
            if (
                name in centre.changed_hands
                or centre.account_created_at.get(name, told_at) >= told_at
            ):
                continue
            # A write that lands late may not show in the reads that follow the telling.
            shown_by = told_at - centre.read_lag
            held = {v for v in self._held(name) if self._granted_at.get((name, v), 0) < shown_by}
            if surplus := held - self._deserved_since(name, told_at)[0]:
                entry = (record := store.records([user]).get(user)) and record.work
                holds_of_user = holds.read_for(store, [user]).get(user, ())
                surplus -= {value for hold in holds_of_user for value in hold.removals}
                if surplus and not (entry and not entry.lane.is_waiting):
                    detail = f"{name} holds {sorted(surplus)}, and has the entry {entry}"
                    raise Violation("on the list or held", detail)

    def _held(self, name):
        return set(filter(self._centre.oracle.is_ours, self._centre.scim.entitlements(name)))

    def differences(self):
        """By account name, the values that are missing and those that are too many."""
        deserved, found = self._centre.timeline[-1][1], {}
        for name in self._centre.account_created_at:
            held, expected = self._held(name), deserved.get(name, frozenset())
            missing = self._owed(name, expected, math.inf) - held
            surplus = held if name in self._centre.blocked_accounts else held - expected
            if missing or surplus:
                found[name] = sorted(missing), sorted(surplus)
        return found

    def is_untraceable(self, name, surplus):
        """Waldur keeps no former names, so one that no worker has met cannot be found again."""
        vacated = name in self._centre.renamed_from and name not in self._centre.world.users_by_name
        written = any((name, value, "added") in self._writers for value in surplus)
        known = written or name in self._synced_from or name in self.in_first_ledger
        return vacated and not known

    def judge_audit(self, entries, brake_users):
        recorded, claimed, losers = Counter(), set(), defaultdict(set)
        for entry in entries:
            for direction in ("added", "removed"):
                for value, reason in getattr(entry, direction).items():
                    recorded[entry.username, value, direction] += 1
                    if entry.confirmed:
                        claimed.add((entry.username, value, direction))
                    if not (reason and entry.trigger and entry.at):
                        raise Violation("audit", f"{entry} lacks a time, reason or trigger")
            braked = [why for why in entry.removed.values() if "blocked by" not in why]
            if braked and entry.trigger in ("hourly", "full"):
                losers[entry.run].add(entry.user)
        needed = dict.fromkeys(self._late_writes, 1)
        for (name, value, direction), writers in self._writers.items():
            # A late write can undo a change before any read shows it. Two changes then look as one.
            undone = (name, value, "removed" if direction == "added" else "added")
            needed[name, value, direction] = max(1, len(writers) - (undone in self._late_writes))
        if missing := sorted(Counter(needed) - recorded):
            raise Violation("audit", f"no entry for {missing}")
        if invented := sorted(claimed - needed.keys() - self._maybe_recorded):
            raise Violation("audit", f"entries for changes that never happened: {invented}")
        for run, users in losers.items():
            if len(users - self.approved) > brake_users:
                raise Violation("brake", f"run {run} took access from {len(users)} users")
