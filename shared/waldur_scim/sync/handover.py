"""Acts on a survey: applies the brake, queues who differs, and moves the watermark."""

import logging
from collections import Counter

from waldur_scim.errors import SyncError
from waldur_scim.settings import Settings
from waldur_scim.sync import holds, runs
from waldur_scim.sync.fingerprint import note_use
from waldur_scim.sync.follow_up import remember_former_names
from waldur_scim.sync.jobs import Item, Job
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import Control, Outcome, Run
from waldur_scim.sync.store import change_control
from waldur_scim.sync.survey import Survey

log = logging.getLogger(__name__)

_ORPHAN_NAMES_KEPT = 100


def carry_out(runtime: Runtime, settings: Settings, run: Run, survey: Survey) -> None:
    held = holds.apply_brake(runtime, settings, run, survey)
    items, run.counts = _items(runtime, survey, held)
    run.warnings, run.orphans = survey.warnings, len(survey.orphans)
    run.orphan_names = [orphan.username for orphan in survey.orphans[:_ORPHAN_NAMES_KEPT]]
    if survey.orphans:
        log.warning(
            "%d SCIM users hold values in our namespace but are unknown to Waldur",
            run.orphans,
            extra={"run": run.id, "usernames": run.orphan_names},
        )

    def advance(control: Control) -> None:
        control.reconciled_at = runtime.clock.now()
        if not (survey.complete and names_saved):
            return
        if items and run.id not in control.open_runs:
            control.open_runs.append(run.id)
        control.watermark = max(control.watermark or 0, run.started_at)
        if survey.everybody:
            control.full_at = max(control.full_at, run.started_at)
            used = control.fingerprints.items()
            control.fingerprints = {key: until for key, until in used if until >= control.full_at}

    note_use(runtime.store, survey.fingerprint, max(runtime.clock.now(), survey.fresh_until))
    job = Job(
        items, run.trigger, run.id, scanned_at=survey.started_at, fresh_until=survey.fresh_until
    )
    try:
        names_saved = remember_former_names(runtime, settings, items)
        runs.queue(runtime, run, job, settings.batch_size)
    except SyncError as error:
        runs.fail(runtime, run, error)
        return
    # Only now is every difference in a queue, so only now may the watermark pass it.
    change_control(runtime.store, advance)
    log.info("Run %s queued %d users", run.id, len(items), extra={"run": run.id, **run.counts})
    runtime.observer.metric("Reconciled", 1)
    holds.report_waiting(runtime)
    runtime.dispatcher.recover_dead_letters(
        lambda dead: runtime.store.mark_due(dead.users, runtime.clock.now())
    )


def _items(runtime: Runtime, survey: Survey, held: set[str]) -> tuple[list[Item], dict[str, int]]:
    """The users for the workers, removals first, and the outcomes of all the others."""
    due_times = runtime.store.due_times()
    due = {user for user, at in due_times.items() if at <= survey.started_at}
    items: list[Item] = []
    counts: Counter[str] = Counter()
    for user, found in survey.findings.items():
        is_held = user in held
        if is_held and not (found.add or found.former_name or user in due):
            counts[Outcome.HELD] += 1
        elif found.outcome is Outcome.NOT_FOUND and user in due_times and user not in due:
            counts[Outcome.NOT_FOUND] += 1
        else:
            may_remove = [] if is_held else list(found.remove)
            items.append(Item(user, may_remove, is_held, found.former_name, found.grant))
    # Users who are due but in order still need a worker, to settle their records.
    in_order = due - survey.findings.keys() if survey.everybody else due & survey.unchanged
    items += [Item(user, may_remove=[]) for user in sorted(in_order)]
    counts[Outcome.UNCHANGED] = len(survey.unchanged - in_order)
    items.sort(key=lambda item: not item.may_remove)
    return items, {str(outcome): count for outcome, count in counts.items()}
