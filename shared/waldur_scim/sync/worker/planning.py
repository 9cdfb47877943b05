"""Step 2: which changes may be made. They are saved first, so that a crash loses no record."""

from collections.abc import Collection

from waldur_scim.sync.identity.pairing import UserAccount
from waldur_scim.sync.services import brake_of
from waldur_scim.sync.state import holds
from waldur_scim.sync.worker import intents
from waldur_scim.sync.worker.steps import Batch, Planned, Reading

#: The trigger of a removal that arose after its run had read Waldur.
_LATE_REMOVAL = "late_removal"


def plan(batch: Batch, readings: list[Reading]) -> list[Planned]:
    unforeseen = {r.entry.user: values for r in readings if (values := _unforeseen(r))}
    admitted, held = _put_to_the_brake(batch, unforeseen)
    plans, changing = [], []
    for reading in readings:
        user, record = reading.entry.user, reading.record
        allowed = tuple(_limited(found, reading, user in admitted) for found in reading.accounts)
        trigger = _LATE_REMOVAL if user in admitted and batch.job.run else batch.job.trigger
        changes = [(found.name, steps) for found in allowed if (steps := found.plan()).size]
        for name, steps in changes:
            intents.enter(record, name, steps, batch, trigger)
        changing += [record] if changes else []
        needs_a_run = user in unforeseen and user not in admitted and user not in held
        plans.append(Planned(reading, allowed, needs_a_run))
    if changing:
        batch.save(changing)
    return plans


def _unforeseen(reading: Reading) -> set[str]:
    """The removals that the entry does not allow."""
    allowed = reading.entry.may_remove
    if allowed is None or reading.from_scan:
        return set()
    braked = (found for found in reading.accounts if not found.block)
    return {value for found in braked for value in found.plan().remove} - set(allowed)


def _put_to_the_brake(
    batch: Batch, removals: dict[str, set[str]]
) -> tuple[Collection[str], Collection[str]]:
    """The users whose removals may go ahead, and those whose removals a hold already covers."""
    if not removals:
        return (), ()
    services, stopped = batch.services, holds.read_all(batch.store)
    new = sorted(removals.keys() - stopped.keys())
    fits = new and holds.admit(batch.store, brake_of(services.settings), new, services.waldur.now())
    held = [u for u in removals if u in stopped and removals[u] <= stopped[u].removals.keys()]
    return new if fits else (), held


def _limited(found: UserAccount, reading: Reading, admitted: bool) -> UserAccount:
    # A removal always rests on a direct read.
    if reading.from_scan:
        return found._replace(goal=found.goal.removing_only(()))
    if found.block or reading.entry.may_remove is None:
        return found
    allowed = found.plan().remove if admitted else reading.entry.may_remove
    return found._replace(goal=found.goal.removing_only(allowed))
