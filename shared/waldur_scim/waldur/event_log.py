"""Reads Waldur's event log."""

import logging
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from waldur_scim.errors import InputError, TooManyRows, WaldurError
from waldur_scim.http.client import Params
from waldur_scim.waldur import events, rows
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.paging import read_page
from waldur_scim.waldur.query import MAX_COUNTING_BYTES
from waldur_scim.waldur.rows import Row

log = logging.getLogger(__name__)

_EVENTS = "/events/"
# Past this, reading everybody is the cheaper way, and TooManyRows says so.
_MAX_EVENTS = 3000


class Event(NamedTuple):
    uuid: str
    #: Infinite where it cannot be read, as one look too many does no harm.
    at: float
    type: str
    row: Row

    @property
    def subject(self) -> events.Subject | None:
        try:
            return events.subject_of(self.row)
        except InputError as error:
            log.warning("Waldur event %s names nobody: %s", self.uuid, error)
            return None


def read_events(waldur: WaldurClient, since: float, types: Sequence[str]) -> list[Event]:
    fields = ("uuid", "created", "event_type", "message", "context")
    # Oldest first, so that new events are appended and shift no page.
    params: Params = {**_filters(since, types), "o": "created", "field": fields}
    found = map(_event, waldur.rows(_EVENTS, params, _MAX_EVENTS))
    return [event for event in found if event.at >= int(since)]


def count_events(waldur: WaldurClient, since: float, types: Sequence[str]) -> int:
    params = {**_filters(since, types), "field": "uuid"}
    return read_page(waldur.http, _EVENTS, params, 1, size=1, most_bytes=MAX_COUNTING_BYTES).total


def deletions_among(found: Iterable[Event]) -> list[Event]:
    return [event for event in found if event.type == events.USER_DELETED]


def read_deletions(waldur: WaldurClient, since: float) -> list[Event]:
    """None at all where there are too many to read."""
    try:
        return deletions_among(read_events(waldur, since, [events.USER_DELETED]))
    except TooManyRows as error:
        log.warning("Deleted users that we have no record of will show as orphans: %s", error)
        return []


def last_names(deletions: Iterable[Event]) -> dict[str, str]:
    """The username that each deleted user had."""
    names = {}
    for event in deletions:
        user = subject.user if (subject := event.subject) else None
        if user and (name := event.row["context"].get("affected_user_username")):
            names[user] = str(name)
    return names


def _filters(since: float, types: Sequence[str]) -> Params:
    return {"event_type": types, "created_from": int(since)}


def _event(row: Row) -> Event:
    try:
        at = rows.moment(row, "created")
    except WaldurError:
        at = math.inf
    return Event(rows.uuid(row), at, str(row.get("event_type")), row)
