"""How far the runs have got."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class Watermark:
    #: Every change in Waldur before this time has been dealt with or queued.
    watermark: float | None = None
    #: When a run last succeeded.
    reconciled_at: float | None = None
    #: When the last full run that saw everything started.
    full_at: float = 0
    #: When a full run was last asked for.
    full_wanted_at: float = 0
    #: Runs whose jobs may not all have been done, although the watermark has passed their users.
    open_runs: list[str] = field(default_factory=list)

    @property
    def full_run_owed(self) -> bool:
        return self.full_wanted_at > self.full_at


_RECORD = SharedRecord(Watermark, ("state", "watermark"))


def read(store: Store) -> Watermark:
    return _RECORD.read(store)


def start_at(store: Store, time: float) -> Watermark:
    """Sets the watermark, unless there is one."""
    return _RECORD.update(
        store, lambda mark: replace(mark, watermark=time) if mark.watermark is None else mark
    )


def note_success(store: Store, now: float) -> None:
    """For a run that ended well but may have missed somebody, so that the watermark stays."""
    _RECORD.update(store, lambda mark: replace(mark, reconciled_at=now))


def advance(store: Store, to: float, now: float, *, full: bool, open_run: str | None) -> Watermark:
    def change(mark: Watermark) -> Watermark:
        return replace(
            mark,
            watermark=max(mark.watermark or 0, to),
            reconciled_at=now,
            full_at=max(mark.full_at, to) if full else mark.full_at,
            open_runs=sorted({*mark.open_runs, open_run}) if open_run else mark.open_runs,
        )

    return _RECORD.update(store, change)


def want_full_run(store: Store, at: float) -> None:
    """Until a full run that started at or after this time succeeds, each hourly run starts one."""
    _RECORD.update(store, lambda mark: replace(mark, full_wanted_at=max(mark.full_wanted_at, at)))


def close_runs(store: Store, run_ids: Collection[str]) -> None:
    _RECORD.update(
        store, lambda mark: replace(mark, open_runs=[r for r in mark.open_runs if r not in run_ids])
    )
