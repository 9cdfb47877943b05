"""Finds the users whose access may have changed since a given time."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from waldur_scim.entitlements.facts import Offering
from waldur_scim.entitlements.identifiers import as_uuid
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import InputError, TooManyRows, WaldurError
from waldur_scim.http.client import Params
from waldur_scim.http.parallel import in_parallel
from waldur_scim.waldur import events, modified, rows
from waldur_scim.waldur.baseline import Baseline, Mark, Placement, digest
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.direct import ssh_offerings
from waldur_scim.waldur.expiry import expired_roles
from waldur_scim.waldur.resources import move_mark, placements, read_placements
from waldur_scim.waldur.rows import Row

log = logging.getLogger(__name__)

# Past these, reading everybody is the cheaper way, and TooManyRows says so.
_MAX_ROWS = 3000
_MAX_PROJECTS = 200
_CLOCK_SKEW = 5 * 60


class Changes(NamedTuple):
    users: set[str]
    #: The last username of each user who was deleted.
    deleted: dict[str, str]
    #: When a user was last deleted. That deletes the roles which they granted, and only a look
    #: at everybody can tell whose those were.
    last_deletion: float | None
    baseline: Baseline


def find_changes(
    waldur: WaldurClient,
    rules: Rules,
    catalogue: Mapping[str, Offering],
    since: float,
    previous: Baseline | None,
) -> Changes:
    """Without a baseline every saved row counts, and what left no trace goes unseen."""
    now, offerings = waldur.http.clock.now(), frozenset(ssh_offerings(catalogue, rules))
    found = read_events(waldur, since, events.WATCHED_EVENTS)
    subjects = [subject for subject in map(_subject, found) if subject]
    users = {subject.user for subject in subjects if subject.user}
    projects = {
        subject.project
        for subject in subjects
        if subject.project and (subject.offering is None or subject.offering in offerings)
    }

    saved_since = min(since, previous.taken_at - _CLOCK_SKEW) if previous else since
    resources, mark, saved_in = _resources(waldur, rules, offerings, saved_since, previous)
    digests = dict(previous.digests) if previous else {}
    noticed_rows, owners = {}, []
    for owner, (key, value) in _saved_people(waldur, offerings, saved_since):
        owners.append((key, owner))
        if digests.get(key) != value:
            digests[key], noticed_rows[key] = value, now
    noticed_projects = {} if previous else dict.fromkeys(saved_in, now)
    baseline = Baseline(now, offerings, resources, mark, digests, noticed_projects, noticed_rows)
    baseline = baseline.following(previous, now, since)

    users |= {owner for key, owner in owners if key in baseline.noticed_rows}
    projects |= baseline.noticed_projects.keys()
    if len(projects) > _MAX_PROJECTS:
        raise TooManyRows(f"resources changed in {len(projects)} projects")
    threads = waldur.http.limits.concurrency
    for members in in_parallel(lambda p: waldur.members(p, _MAX_ROWS), sorted(projects), threads):
        users.update(members)
    deletions = [_logged_at(row) for row in found if row.get("event_type") == events.USER_DELETED]
    return Changes(users, _deleted_names(found), max(deletions, default=None), baseline)


def with_expired_roles(waldur: WaldurClient, changes: Changes, since: float, now: float) -> Changes:
    """Waldur sweeps expired roles only once a day, and until then nothing is saved or logged."""
    holders, page = expired_roles(waldur, since, now, changes.baseline.expiry_page)
    baseline = replace(changes.baseline, expiry_page=page)
    return changes._replace(users=changes.users | holders, baseline=baseline)


def _resources(
    waldur: WaldurClient,
    rules: Rules,
    offerings: frozenset[str],
    since: float,
    previous: Baseline | None,
) -> tuple[dict[str, Placement], Mark | None, set[str]]:
    """The resources that give access, their mark, and the projects in which one was saved."""
    if not offerings:
        return {}, None, set()
    found = modified.resources(waldur, since, offerings)
    try:
        saved = {rows.uuid(row): rows.resource(row) for row in found}
    except WaldurError as error:
        # A row that does not say whom it concerns must neither be lost nor stop all the others.
        raise TooManyRows(str(error)) from None
    mark, none_deleted = move_mark(waldur, previous.mark if previous else None)
    if previous and previous.offerings == offerings and none_deleted:
        resources = {uuid: at for uuid, at in previous.resources.items() if uuid not in saved}
        resources |= placements(saved.items(), rules.resource_states)
    else:
        resources = read_placements(waldur, offerings, rules.resource_states)
    return resources, mark, {resource.project for resource in saved.values()}


def _saved_people(
    waldur: WaldurClient, offerings: Collection[str], since: float
) -> Iterator[tuple[str, tuple[int, int]]]:
    """The user and the digest of each offering user and user that was saved."""
    accounts = modified.offering_users(waldur, since, offerings)
    has_states = waldur.has_states(accounts)
    for row in accounts:
        if (owner := as_uuid(row.get("user_uuid"))) is None:
            raise TooManyRows("Waldur sent an offering user that names no user")
        account = rows.or_error(rows.offering_user, row, has_states)
        yield owner, digest(str(as_uuid(row.get("uuid"))), owner, account)
    for row in modified.users(waldur, since):
        yield rows.uuid(row), digest(rows.uuid(row), row.get("username"), row.get("is_active"))


def deleted_users(waldur: WaldurClient, since: float) -> dict[str, str]:
    try:
        return _deleted_names(read_events(waldur, since, [events.USER_DELETED]))
    except TooManyRows as error:
        log.warning("Deleted users that we have no record of will show as orphans: %s", error)
        return {}


def read_events(waldur: WaldurClient, since: float, types: Sequence[str]) -> list[Row]:
    # Oldest first, so that new events are appended and shift no page.
    params: Params = {
        "event_type": types,
        "created_from": int(since),
        "o": "created",
        "field": ("uuid", "created", "event_type", "message", "context"),
    }
    found = waldur.rows("/events/", params, _MAX_ROWS)
    return [row for row in found if _logged_at(row) >= int(since)]


def _logged_at(event: Row) -> float:
    try:
        return rows.moment(event, "created")
    except WaldurError:
        # One look too many does no harm.
        return math.inf


def _subject(event: Row) -> events.Subject | None:
    try:
        return events.subject_of(event)
    except InputError as error:
        log.warning("Waldur event %s names nobody: %s", event.get("uuid"), error)
        return None


def _deleted_names(found: list[Row]) -> dict[str, str]:
    names = {}
    for event in found:
        subject = _subject(event) if event.get("event_type") == events.USER_DELETED else None
        if subject and subject.user and (name := event["context"].get("affected_user_username")):
            names[subject.user] = str(name)
    return names
