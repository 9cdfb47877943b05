"""The invariants. It sees the oracle, the SCIM accounts and what the sync reports."""

import math
from collections import Counter, defaultdict

from tests.simulation.scheduler import Violation

_SUCCESSES = ("unchanged", "granted", "revoked")


class Referee:
    def __init__(self, scheduler, centre):
        self._scheduler, self._centre = scheduler, centre
        #: Which invocations made each change, as (name, value, direction).
        self._writers = defaultdict(set)
        #: Changes that landed after their sender gave up. One may repeat a recorded change.
        self._late_writes = set()
        self._late_write_shows_at = {}
        #: By name, when the latest invocation began that read Waldur and reported success.
        self._synced_from = {}
        self.approved = set()

    def _deserved_since(self, name, start):
        """The values deserved at some moment since then, and those deserved all along."""
        states = []
        for time, deserved in reversed(self._centre.timeline):
            states.append(deserved.get(name, frozenset()))
            if time < start:
                break
        return frozenset.union(*states), frozenset.intersection(*states)

    def judge_write(self, sender, name, added, removed, *, late):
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
        _, always = self._deserved_since(name, sender.started_at)
        # Without Waldur, a block cannot know that a name has passed on. A full run follows it.
        if sender.name.startswith("block") and name in self._centre.changed_hands:
            always = frozenset()
        if wrong := sorted(always.intersection(removed)):
            raise Violation("no wrong removal", f"{sender.name} took {wrong} from {name}")

        changes = [(name, v, "added") for v in added] + [(name, v, "removed") for v in removed]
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
            if not always <= held <= ever:
                detail = f"{worker.name} reported {result.outcome}, but {name} holds {sorted(held)}"
                raise Violation("success is real", detail)

    def _held(self, name):
        return set(filter(self._centre.oracle.is_ours, self._centre.scim.entitlements(name)))

    def differences(self):
        """By account name, the values that are missing and those that are too many."""
        deserved, found = self._centre.timeline[-1][1], {}
        for name in self._centre.account_created_at:
            held, expected = self._held(name), deserved.get(name, frozenset())
            if held != expected:
                found[name] = sorted(expected - held), sorted(held - expected)
        return found

    def is_untraceable(self, name, surplus):
        """Waldur keeps no former names, so one that no worker has met cannot be found again."""
        vacated = name in self._centre.renamed_from and name not in self._centre.world.users_by_name
        written = any((name, value, "added") in self._writers for value in surplus)
        return vacated and not written and name not in self._synced_from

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
            if entry.removed and entry.trigger in ("hourly", "full"):
                losers[entry.run].add(entry.user)
        needed = dict.fromkeys(self._late_writes, 1)
        needed |= {change: len(writers) for change, writers in self._writers.items()}
        if missing := sorted(Counter(needed) - recorded):
            raise Violation("audit", f"no entry for {missing}")
        if invented := sorted(claimed - needed.keys()):
            raise Violation("audit", f"entries for changes that never happened: {invented}")
        for run, users in losers.items():
            if len(users - self.approved) > brake_users:
                raise Violation("brake", f"run {run} took access from {len(users)} users")
