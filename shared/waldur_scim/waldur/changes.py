"""Finds the users whose access may have changed since a given time."""

import bisect
import functools
import logging
import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from waldur_scim.clock import iso_time, parse_time
from waldur_scim.errors import InputError, TooManyRows, WaldurError
from waldur_scim.http import Params
from waldur_scim.parallel import in_parallel
from waldur_scim.waldur import events, rows
from waldur_scim.waldur.client import OFFERING_USERS, RESOURCES, USERS, WaldurClient
from waldur_scim.waldur.paging import PAGE_SIZE, Page, read_page
from waldur_scim.waldur.rows import Row

log = logging.getLogger(__name__)

# Past these, reading everybody is the cheaper way, and TooManyRows says so.
_MAX_ROWS = 3000
_MAX_PROJECTS = 200


@contextmanager
def _or_everybody() -> Iterator[None]:
    """A row that does not say whom it concerns must neither be lost nor stop all the others."""
    try:
        yield
    except WaldurError as error:
        raise TooManyRows(str(error)) from None


def changed_users(
    waldur: WaldurClient, since: float, offerings: Collection[str]
) -> tuple[set[str], dict[str, str]]:
    """The users to look at, and the last username of each who was deleted."""
    found = _events(waldur, since, events.WATCHED_EVENTS)
    subjects = [subject for subject in map(_subject, found) if subject]
    users = {subject.user for subject in subjects if subject.user}
    projects = {
        subject.project
        for subject in subjects
        if subject.project and (subject.offering is None or subject.offering in offerings)
    }

    modified = {"modified": iso_time(since)}
    # A rename leaves no event of its own.
    users |= set(map(rows.uuid, waldur.rows(USERS, {**modified, "field": "uuid"}, _MAX_ROWS)))

    def modified_owners(path: str, key: str) -> set[str]:
        if not offerings:
            return set()
        params: Params = {**modified, "o": "created", "field": ("uuid", key, "offering_uuid")}
        changed = waldur.narrowed(
            offerings, lambda only: waldur.rows(path, {**params, **only}, _MAX_ROWS)
        )
        with _or_everybody():
            return {
                rows.uuid(r, key) for r in changed if rows.may_be(r, "offering_uuid", offerings)
            }

    users |= modified_owners(OFFERING_USERS, "user_uuid")
    projects |= modified_owners(RESOURCES, "project_uuid")
    if len(projects) > _MAX_PROJECTS:
        raise TooManyRows(f"resources changed in {len(projects)} projects")
    threads = waldur.http.allowance.concurrency
    for members in in_parallel(lambda p: waldur.members(p, _MAX_ROWS), sorted(projects), threads):
        users.update(members)
    return users, _deleted_names(found)


def deleted_users(waldur: WaldurClient, since: float) -> dict[str, str]:
    try:
        return _deleted_names(_events(waldur, since, [events.USER_DELETED]))
    except TooManyRows as error:
        log.warning("Deleted users that we have no record of will show as orphans: %s", error)
        return {}


def _events(waldur: WaldurClient, since: float, types: Sequence[str]) -> list[Row]:
    # Oldest first, so that new events are appended and shift no page.
    params: Params = {
        "event_type": types,
        "created_from": int(since),
        "o": "created",
        "field": ("uuid", "created", "event_type", "context"),
    }
    return [row for row in waldur.rows("/events/", params, _MAX_ROWS) if not _before(row, since)]


def _before(event: Row, since: float) -> bool:
    try:
        return parse_time(event.get("created")) < int(since)
    except ValueError:
        # One look too many does no harm.
        return False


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


def users_with_expired_roles(waldur: WaldurClient, since: float, now: float) -> set[str]:
    """Waldur sweeps expired roles once a day and has no filter for them, but it can sort."""
    params = {"scope_type": "project", "o": "expiration_time"}

    @functools.cache
    def page(number: int) -> Page:
        return read_page(waldur.http, "/user-permissions/", params, number)

    total, first = page(1)
    if total and not first:
        raise WaldurError("Waldur sent fewer roles than it counted")
    size = len(first)
    numbers = range(1, math.ceil(total / size) + 1 if total else 2)

    def expiries(number: int) -> list[float]:
        counted, found = page(number)
        if len(found) < min(size, counted - (number - 1) * size) or (total and not found):
            raise TooManyRows("Waldur sent fewer roles than it counted")
        with _or_everybody():
            times = [rows.expiry(row) or math.inf for row in found]
        if len(numbers) > 1 and times != sorted(times):
            raise TooManyRows("Waldur does not sort roles by their expiry")
        return times or [math.inf]

    # A smaller page limit, or a short page? The last page adds up only in the first case.
    rest = total - (numbers[-1] - 1) * size
    if size < min(total, PAGE_SIZE) and len(page(numbers[-1]).rows) != rest:
        raise TooManyRows("Waldur sent fewer roles than it counted")
    # Older releases list every role ever revoked; those come first and are jumped over.
    start = 0
    if max(expiries(1)) < since:
        start = bisect.bisect_left(numbers, since, key=lambda number: expiries(number)[-1])
    if start == len(numbers):
        return set()
    number = numbers[start]
    if number != numbers[-1] and expiries(number)[-1] <= now:
        # Roles that expire together have no fixed order, so paging could skip one.
        raise TooManyRows("the expired roles fill more than one page")
    timed = zip(page(number).rows, expiries(number), strict=False)
    with _or_everybody():
        return {rows.uuid(row, "user_uuid") for row, expiry in timed if since <= expiry <= now}
