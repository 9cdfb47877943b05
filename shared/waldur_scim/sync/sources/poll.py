"""The poll: asks Waldur what has changed, and puts each affected user on the work list once."""

import logging
import math
from dataclasses import replace

from waldur_scim.errors import CannotReadIncrementally, NotConfigured
from waldur_scim.settings.names import Settings
from waldur_scim.sync.runs.full_run import start_if_wanted, want_full_run
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.services import Priority, Services, services_for_poll, services_for_worker
from waldur_scim.sync.sources.affected_users import AffectedUsers, find_affected, is_being_synced
from waldur_scim.sync.sources.group_changes import marks_for_losing_group
from waldur_scim.sync.state import cursors, global_changes, watermark
from waldur_scim.sync.state.store import Store
from waldur_scim.sync.state.work_entry import Lane, WorkEntry, merged
from waldur_scim.sync.work import work_list
from waldur_scim.sync.work.delivery import marks_for
from waldur_scim.sync.work.messages import SyncRequest
from waldur_scim.waldur.changes import CLOCK_SLACK, Cursor, Depth, members_of
from waldur_scim.waldur.event_log import UnreadableEvent
from waldur_scim.waldur.modified import LATE_COMMIT

log = logging.getLogger(__name__)

TRIGGER = "poll"
# Run the expensive queries only this often, which still finds a change within a minute.
_THOROUGH_INTERVAL = 40
# For more users or projects than this, a full run is the cheaper way.
_MOST_USERS, _MOST_PROJECTS = 500, 200
# A poll marks at most this many users whose role has expired. The rest wait for the next poll.
_MOST_EXPIRED = 1000


def poll(runtime: Runtime) -> None:
    """Queues what has changed since the last poll. Raises a SyncError if it could not."""
    try:
        settings = runtime.settings(writing=True)
    except NotConfigured:
        return
    store, clock = runtime.store, runtime.clock
    work_list.wake_for_due(store, runtime.dispatcher, clock.now(), settings.batch_size)
    stored = cursors.POLL.read(store)
    with services_for_poll(runtime, settings) as services:
        found = _find(services, stored if stored.at else _first_cursor(runtime))
    _queue(runtime, settings, found)
    if found.changes.gap:
        watermark.want_full_run(store, clock.now(), found.changes.gap)
    if found.fingerprint or found.global_events:
        global_changes.note(store, clock.now(), found.fingerprint, found.global_events)
    changes = found.changes
    if not (stored.at or changes.resource_map):
        changes.resource_map = cursors.resource_map(store, changes.cursor)
    cursors.move(store, clock, cursors.POLL, stored, changes.cursor, changes.resource_map)
    start_if_wanted(runtime, TRIGGER)


def _first_cursor(runtime: Runtime) -> Cursor:
    """The first poll takes over from the last run."""
    return replace(cursors.HOURLY.read(runtime.store), events={}, offering_users=[])


def _find(services: Services, cursor: Cursor) -> AffectedUsers:
    runtime, waldur = services.runtime, services.waldur
    waldur.check_rights_unless_recent()
    now = waldur.now()
    is_quick = -CLOCK_SLACK < now - (cursor.thorough_at or -math.inf) < _THOROUGH_INTERVAL
    is_quick = is_quick and cursor.offerings is not None
    try:
        found = find_affected(services, cursor, Depth.QUICK if is_quick else Depth.THOROUGH)
    except UnreadableEvent as error:
        # Wait before asking for a full run: the fault may pass, and the brake could hold that run's
        # removals.
        mark = watermark.read(runtime.store)
        if now - max(cursor.at or 0, mark.scanned_at) > LATE_COMMIT:
            want_full_run(runtime, str(error), TRIGGER)
        raise
    changes = found.changes
    if changes.touched and watermark.read(runtime.store).full_run_owed:
        # These resources changed and changed back. A full run may have seen the state in between,
        # and its grants may not be on the work list yet, so every member is read again.
        changes.lost, changes.touched = changes.lost | changes.touched, set()
    try:
        found.others |= _members_read_during_the_change(services, found, now - (cursor.at or now))
    except CannotReadIncrementally as error:
        changes.gap = str(error)
    return found


def _members_read_during_the_change(
    services: Services, found: AffectedUsers, seconds: float
) -> set[str]:
    """The members whom a worker read in the last `seconds`.

    Their resource has changed and changed back, and the worker may have seen the state in between.
    """
    store, touched = services.runtime.store, found.changes.touched
    since = services.runtime.clock.now() - seconds - CLOCK_SLACK
    if not touched:
        return set()
    records = store.records(members_of(services.waldur, touched))
    return {
        u for u, record in records.items() if is_being_synced(record) or record.synced_at > since
    }


def _queue(runtime: Runtime, settings: Settings, found: AffectedUsers) -> None:
    store, now, changes = runtime.store, runtime.clock.now(), found.changes
    requests = found.requests + [
        SyncRequest((user,)) for user in _not_yet_marked(store, found.expired)
    ]
    places = sorted(changes.lost | changes.gained)
    if len(places) > _MOST_PROJECTS:
        changes.gap, places = f"resources changed in {len(places)} places", []
    requests += [SyncRequest((), *place, only_grants=place not in changes.lost) for place in places]
    marks: dict[str, WorkEntry] = {}
    for key, mark in (item for each in requests for item in marks_for(each, now).items()):
        marks[key] = merged(marks.get(key), mark) or mark
    work_list.submit(store, runtime.dispatcher, marks, settings.batch_size)
    others = sorted(found.others - _with_nothing_to_lose(store, found.others & marks.keys()))
    if len(others) > _MOST_USERS:
        changes.gap, others = f"the offering users of {len(others)} users have changed", []
    if others:
        _queue_as_a_group(runtime, settings, others, found)
    if count := len(marks) + len(others):
        log.info("The poll queued %d changes", count, extra={"trigger": TRIGGER})


def _not_yet_marked(store: Store, expired: set[str]) -> list[str]:
    """Leaves out users who are already marked: the ledger shows a role as expired until it is
    synced.
    """
    records = store.records(sorted(expired)[:_MOST_EXPIRED]) if expired else {}
    return [
        u for u, record in records.items() if not (record.work and record.work.may_remove is None)
    ]


def _with_nothing_to_lose(store: Store, users: set[str]) -> set[str]:
    """The users who hold no login.

    Their event has marked them, so their new row needs no second mark.
    """
    records = store.records(users) if users else {}
    return users - {user for user, record in records.items() if record.held_logins}


def _queue_as_a_group(
    runtime: Runtime, settings: Settings, users: list[str], found: AffectedUsers
) -> None:
    changed_at = min((row.at for row in found.changes.offering_users), default=None)
    with services_for_worker(runtime, settings, len(users), Priority.URGENT) as services:
        marks = marks_for_losing_group(services, users, TRIGGER, changed_at)
    if len(users) <= settings.batch_size:
        # One batch cannot keep a leaver waiting, so it need not wait behind a large project.
        marks = {user: replace(mark, lane=Lane.NAMED_REMOVAL) for user, mark in marks.items()}
    work_list.submit(runtime.store, runtime.dispatcher, marks, settings.batch_size)


def last_success(runtime: Runtime) -> float | None:
    """When a poll last succeeded, by our own clock."""
    return cursors.POLL.read(runtime.store).succeeded_at
