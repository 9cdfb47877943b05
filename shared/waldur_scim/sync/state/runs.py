"""Runs, the reports of their workers, and the pages that a long scan has saved."""

from dataclasses import dataclass, field
from enum import StrEnum

from waldur_scim.errors import SyncError
from waldur_scim.http.journal import ScanJournal
from waldur_scim.sync.state.older_releases import run_fields
from waldur_scim.sync.state.store import Store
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
    #: "recent", "full", "approval", or "change" for one that only lists a worker's holds.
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
    #: How many invocations have saved a part of the scan.
    journal_parts: int = 0
    orphans: int = 0
    orphan_names: list[str] = field(default_factory=list)
    #: It could not look for orphans on every account.
    orphans_unseen: bool = False
    warnings: list[str] = field(default_factory=list)
    #: Who approved or discarded its held removals.
    decision: str | None = None
    error: str | None = None
    #: The full run that this hourly run started afterwards, because one was wanted.
    followed_by: str | None = None
    #: A random value that the run's jobs carry. Unlike the id, it is shown to nobody.
    token: str = ""


def read(store: Store, run_id: str) -> Run | None:
    stored = store.document("run", run_id)
    return from_stored(Run, run_fields(stored.data)) if stored else None


def latest(store: Store, count: int) -> list[Run]:
    return [from_stored(Run, run_fields(data)) for data in store.documents("run", last=count)]


def put(store: Store, run: Run) -> None:
    store.put_documents("run", {run.id: vars(run)}, keep=run.started_at + _RUNS_KEPT)


@dataclass
class Report:
    """The outcomes of some of a run's users, from one batch. A user can be in several reports."""

    at: float
    outcomes: dict[str, str]
    #: False while the failed users will still be retried for this run.
    settled: bool


def reports(store: Store, run_id: str) -> list[Report]:
    return [from_stored(Report, data) for data in store.documents(f"report/{run_id}")]


def put_report(store: Store, run_id: str, key: str, report: Report) -> None:
    # It outlives its run, which would otherwise look unfinished on its last day.
    keep = report.at + _RUNS_KEPT + 7 * _DAY
    store.put_documents(f"report/{run_id}", {key: vars(report)}, keep)


def saved_scan(store: Store, run: Run) -> ScanJournal:
    parts = []
    for number in range(run.journal_parts):
        if (part := store.blob(f"scan/{run.id}/{number}")) is None:
            raise SyncError(f"the saved scan of run {run.id} has expired")
        parts.append(part)
    return ScanJournal(*parts)


def save_scan_part(store: Store, run: Run, part: bytes, now: float) -> None:
    store.put_blob(f"scan/{run.id}/{run.journal_parts}", part, keep=now + _SCANS_KEPT)
