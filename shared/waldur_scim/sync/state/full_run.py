"""Which full run is the current one, and which invocation is scanning for it."""

from dataclasses import dataclass, replace

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class _FullRun:
    full_run: str | None = None
    planner: str | None = None
    planner_until: float = 0


_RECORD = SharedRecord(_FullRun, ("state", "full_run"))


def current(store: Store) -> str | None:
    return _RECORD.read(store).full_run


def succeed(store: Store, previous: str | None, run_id: str) -> str:
    """Makes the run the current one, unless another has followed `previous`. Gives the winner."""
    after = _RECORD.update(store, lambda now: _FullRun(run_id) if now.full_run == previous else now)
    return str(after.full_run)


def claim_scan(store: Store, run_id: str, owner: str, now: float, until: float) -> bool:
    def claim(record: _FullRun) -> _FullRun:
        if record.full_run != run_id or record.planner_until > now:
            return record
        return replace(record, planner=owner, planner_until=until)

    return _RECORD.update(store, claim).planner == owner


def release_scan(store: Store, owner: str) -> None:
    _RECORD.update(
        store, lambda r: replace(r, planner=None, planner_until=0) if r.planner == owner else r
    )
