"""Step 2: which changes may be made. They are saved first, so that a crash loses no record."""

from collections.abc import Collection

from waldur_scim.sync.identity.pairing import UserAccount
from waldur_scim.sync.queue.jobs import Removals
from waldur_scim.sync.services import brake_of
from waldur_scim.sync.state import holds
from waldur_scim.sync.worker import intents
from waldur_scim.sync.worker.steps import Batch, Planned, Reading


def plan(batch: Batch, readings: list[Reading]) -> list[Planned]:
    plans = _enter_plans(batch, readings)
    changing = [p.reading.record for p in plans if any(found.plan().size for found in p.allowed)]
    if changing:
        batch.store.save(changing, batch.owner)
    return plans


def _enter_plans(batch: Batch, readings: list[Reading]) -> list[Planned]:
    stopped = _stopped_by_meter(batch, readings)
    plans = [
        Planned(reading, tuple(_limited(found, reading, stopped) for found in reading.accounts))
        for reading in readings
    ]
    for reading, allowed in plans:
        for found in allowed:
            if (changes := found.plan()).size:
                intents.enter(reading.record, found.name, changes, batch)
    return plans


def _limited(found: UserAccount, reading: Reading, stopped: Collection[str]) -> UserAccount:
    entry = reading.entry
    if found.block:
        return found
    # A removal always rests on a direct read.
    if reading.from_scan or entry.user in stopped:
        return found._replace(goal=found.goal.removing_only(()))
    if entry.removals in (Removals.ANY, Removals.METERED):
        return found
    return found._replace(goal=found.goal.removing_only(entry.listed))


def _stopped_by_meter(batch: Batch, readings: list[Reading]) -> set[str]:
    """Those who would be too many to lose access in one hour without a run."""
    metered = [reading for reading in readings if reading.entry.removals is Removals.METERED]
    losing = {
        r.entry.user for r in metered if any(a.plan().remove and not a.block for a in r.accounts)
    }
    if not losing:
        return set()
    held = losing & holds.read_all(batch.store).keys()
    per_hour = brake_of(batch.services.settings).resource_revocations_per_hour
    fits = holds.meter(batch.store, sorted(losing - held), batch.clock.now(), per_hour)
    return held if fits else losing
