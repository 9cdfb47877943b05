"""Runs, the reports of their jobs, and the pages that a long scan has saved."""

from dataclasses import dataclass, field
from enum import StrEnum

from waldur_scim.errors import SyncError
from waldur_scim.http.journal import ScanJournal
from waldur_scim.sync.results import Outcome
from waldur_scim.sync.state.store import Document, Store
from waldur_scim.sync.stored import from_stored

_DAY = 86400
_RUNS_KEPT = 90 * _DAY
_SCANS_KEPT = 7 * _DAY


class RunState(StrEnum):
    PLANNING = "planning"
    SYNCING = "syncing"
    COMPLETED = "completed"
    FAILED = "failed"
    DIED = "died"


UNDER_WAY = (RunState.PLANNING, RunState.SYNCING)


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
    #: The full run that an hourly one went on to, to make up for an earlier one.
    followed_by: str | None = None


def read(store: Store, run_id: str) -> Run | None:
    stored = store.document("run", run_id)
    return from_stored(Run, stored.data) if stored else None


def latest(store: Store, count: int) -> list[Run]:
    return [from_stored(Run, data) for data in store.documents("run", last=count)]


def put(store: Store, run: Run) -> None:
    store.put_documents("run", {run.id: vars(run)}, keep=run.started_at + _RUNS_KEPT)


@dataclass
class JobReport:
    """The outcomes of one queued job. A redelivery replaces it, so nobody counts twice."""

    run: str
    number: int
    at: float
    outcomes: dict[str, str]
    #: False while the queue will still retry the failed users.
    settled: bool

    @property
    def succeeded(self) -> bool:
        return Outcome.FAILED not in self.outcomes.values()


def report(store: Store, run_id: str, number: int) -> JobReport | None:
    stored = store.document(f"report/{run_id}", str(number))
    return from_stored(JobReport, stored.data) if stored else None


def reports(store: Store, run_id: str) -> list[JobReport]:
    return [from_stored(JobReport, data) for data in store.documents(f"report/{run_id}")]


def put_report(store: Store, new: JobReport) -> None:
    """Leaves a report that succeeded as it is."""
    kind, key, version = f"report/{new.run}", str(new.number), 1
    # It outlives its run, which would otherwise look unfinished on its last day.
    keep = new.at + _RUNS_KEPT + 7 * _DAY
    # Nearly every report is its job's first, so the write is tried before any read.
    while not store.swap_document(kind, key, Document(vars(new), version), keep):
        stored = store.document(kind, key)
        if stored and from_stored(JobReport, stored.data).succeeded:
            return
        version = stored.version + 1 if stored else 1


def saved_scan(store: Store, run: Run) -> ScanJournal:
    parts = []
    for number in range(run.journal_parts):
        if (part := store.blob(f"scan/{run.id}/{number}")) is None:
            raise SyncError(f"the saved scan of run {run.id} has expired")
        parts.append(part)
    return ScanJournal(*parts)


def save_scan_part(store: Store, run: Run, part: bytes, now: float) -> None:
    store.put_blob(f"scan/{run.id}/{run.journal_parts}", part, keep=now + _SCANS_KEPT)
