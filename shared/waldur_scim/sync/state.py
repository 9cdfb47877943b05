"""What the sync remembers: only what neither Waldur nor the SCIM service knows."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from waldur_scim.clock import iso_time

# Longer than a planner's invocation, and than the queue's longest wait between two tries.
SILENCE_LIMIT = 20 * 60


class Outcome(StrEnum):
    UNCHANGED = "unchanged"
    GRANTED = "granted"
    REVOKED = "revoked"
    NOT_FOUND = "not_found"
    FAILED = "failed"
    HELD = "held"


@dataclass
class Change:
    """An entry of the audit trail. Values map to their reasons."""

    id: str
    at: float
    user: str
    username: str
    trigger: str
    run: str | None
    added: dict[str, str]
    removed: dict[str, str]
    #: False for a write that may or may not have landed; see `Ledger.observe`.
    confirmed: bool = True


@dataclass
class UserRecord:
    user: str
    username: str = ""
    #: The values that we granted, by the name that they were granted under.
    written: dict[str, list[str]] = field(default_factory=dict)
    #: Changes saved before their PATCH and not yet seen in the SCIM service, by name.
    pending: dict[str, Change] = field(default_factory=dict)
    #: The fields of changes that were seen, until the lease's end moves them to the audit trail.
    unfiled: list[dict[str, Any]] = field(default_factory=list)
    synced_at: float = 0
    outcome: str = ""
    error: str | None = None
    run: str | None = None
    #: When a scheduled run should look at this user again.
    due_at: float | None = None
    misses: int = 0


class RunState(StrEnum):
    PLANNING = "planning"
    SYNCING = "syncing"
    COMPLETED = "completed"
    FAILED = "failed"
    DIED = "died"


@dataclass
class Run:
    id: str
    #: "recent", "full" or "approval".
    kind: str
    trigger: str
    started_at: float
    #: A run that shows no progress by this time has died.
    alive_until: float
    state: str = RunState.PLANNING
    allow_mass_removal: bool = False
    remove_orphans: bool = False
    #: Outcomes of the users who needed no worker.
    counts: dict[str, int] = field(default_factory=dict)
    queued: int = 0
    batches: int = 0
    #: How many invocations have saved a part of the scan.
    journal_parts: int = 0
    orphans: int = 0
    orphan_names: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Who approved or discarded its held removals.
    decision: str | None = None
    error: str | None = None


@dataclass
class BatchReport:
    """The outcomes of one queued batch. A redelivery replaces it, so nobody counts twice."""

    run: str
    number: int
    at: float
    outcomes: dict[str, str]
    #: False while the queue will still retry the failed users.
    settled: bool

    @property
    def succeeded(self) -> bool:
        return Outcome.FAILED not in self.outcomes.values()


class HoldStatus(StrEnum):
    HELD = "held"
    APPROVED = "approved"
    DISCARDED = "discarded"


@dataclass
class Hold:
    """One user's removals, stopped by the brake."""

    user: str
    username: str
    run: str
    at: float
    removals: dict[str, str]
    status: str = HoldStatus.HELD

    def as_json(self) -> dict[str, Any]:
        return {
            "run": self.run,
            "username": self.username,
            "held_at": iso_time(self.at),
            "remove": self.removals,
        }


@dataclass
class Share:
    """The concurrent requests that one invocation may make, until a time."""

    waldur: int
    scim: int
    until: float


@dataclass
class Control:
    """The state that the whole stack shares. It changes by compare-and-swap on `version`."""

    version: int = 0
    #: Every change in Waldur before this time has been dealt with or queued.
    watermark: float | None = None
    reconciled_at: float | None = None
    #: When the last full run that saw everything started.
    full_at: float = 0
    #: Until `full_at` passes this, the hourly run starts a full one.
    full_wanted_at: float = 0
    full_run: str | None = None
    #: The runs that the watermark has passed and whose batches may not all have reported.
    open_runs: list[str] = field(default_factory=list)
    #: The invocation that is scanning for the full run, and its deadline.
    planner: str | None = None
    planner_until: float = 0
    #: Until when each combination of rules and login hosts may have been written by.
    fingerprints: dict[str, float] = field(default_factory=dict)
    #: Who lost access through a resource event in the last hour, and when.
    metered: dict[str, float] = field(default_factory=dict)
    #: The brake has engaged, and not all of its holds have been stored.
    braking: bool = False
    shares: dict[str, Share] = field(default_factory=dict)
    #: No invocation starts its requests before this, because a service answered 429.
    paused_until: float = 0
    halted: str | None = None
    #: The start and the end of the latest stretch of unbroken work on the bulk queue.
    bulk_busy_from: float = 0
    bulk_busy_until: float = 0

    def note_bulk_work(self, now: float) -> None:
        if now > self.bulk_busy_until + SILENCE_LIMIT:
            self.bulk_busy_from = now
        self.bulk_busy_until = now
