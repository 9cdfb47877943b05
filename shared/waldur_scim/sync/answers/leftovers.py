"""Access that our own records show to be there, or possibly there, when it should be gone."""

from typing import NamedTuple

from waldur_scim.sync.results import ORPHAN_PREFIX, Outcome
from waldur_scim.sync.runs.full_survey import ORPHANS_UNSEEN
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import holds, runs
from waldur_scim.sync.state.holds import HoldStatus

# Two days of runs at one every quarter of an hour.
_RUNS_SEARCHED = 200


class Orphans(NamedTuple):
    run: str
    number: int
    #: Of the first hundred.
    names: list[str]
    #: The run could not look at every account.
    unseen: bool


def unremoved(runtime: Runtime) -> dict[str, str]:
    """Why each user may still hold values, by name. Holds that wait for a person are left out."""
    store, found = runtime.store, {}
    due, held = store.records(store.due_times()), holds.read_all(store)
    for hold in held.values():
        if hold.status == HoldStatus.APPROVED:
            found[hold.username] = "an approved removal has not been made"
    for block in runtime.blocks.read().all:
        if block.user in due and due[block.user].synced_at < block.at:
            found[block.username] = "blocked, but no sync has taken the values away"
    for user, record in due.items():
        if record.outcome == Outcome.FAILED and not record.only_grant_failed:
            found[record.username or user] = record.error or "the last sync failed"
        elif record.outcome == Outcome.HELD and user not in held:
            found[record.username or user] = "a removal waits for the next run"
    return found


def orphans(runtime: Runtime) -> Orphans | None:
    """Those of the last full run that no sync has cleared since. None if there was no such run."""
    latest = runs.latest(runtime.store, _RUNS_SEARCHED)
    # A run that failed before its survey ended, or joined another, has counted nobody.
    surveyed = (run for run in latest if run.kind == "full" and run.counts)
    run = max(surveyed, key=lambda run: run.started_at, default=None)
    if run is None:
        return None
    records = runtime.store.records([ORPHAN_PREFIX + name for name in run.orphan_names])
    cleared = {
        user.removeprefix(ORPHAN_PREFIX)
        for user, record in records.items()
        if record.synced_at >= run.started_at
        and record.outcome in (Outcome.REVOKED, Outcome.UNCHANGED)
    }
    names = [name for name in run.orphan_names if name not in cleared]
    number = run.orphans - len(cleared) if names else 0
    return Orphans(run.id, number, names, ORPHANS_UNSEEN in run.warnings)
