"""The rows that were saved since a given time, whatever this Waldur makes of `modified=`."""

import math
from collections.abc import Callable, Collection

from waldur_scim.clock import iso_time, parse_time
from waldur_scim.errors import TooManyRows, WaldurError
from waldur_scim.http.client import Params
from waldur_scim.waldur import rows
from waldur_scim.waldur.client import OFFERING_USERS, RESOURCES, USERS, WaldurClient
from waldur_scim.waldur.paging import PAGE_SIZE, read_page
from waldur_scim.waldur.rows import Row

_MAX_ROWS = 10_000
_FEW_ROWS = 10
# A date means the server's day, and no time zone is further behind UTC.
_WESTERNMOST = 12 * 3600
_YEAR = 365 * 24 * 3600


def resources(waldur: WaldurClient, since: float, offerings: Collection[str]) -> list[Row]:
    params: Params = {"o": "created", "field": (*rows.RESOURCE_FIELDS, "modified")}
    return _saved(
        waldur, since, offerings, lambda only: waldur.rows(RESOURCES, {**params, **only}, _MAX_ROWS)
    )


def offering_users(waldur: WaldurClient, since: float, offerings: Collection[str]) -> list[Row]:
    def read(filters: Params) -> list[Row]:
        params: Params = {**filters, "field": (*rows.OFFERING_USER_FIELDS, "modified")}
        # A date brings back the whole day's rows, of which only the latest are of interest.
        for size in () if waldur.able.modified_times else (_FEW_ROWS, PAGE_SIZE):
            latest = {**params, "o": "-modified"}
            total, found = read_page(waldur.http, OFFERING_USERS, latest, 1, size)
            times = [_saved_at(row) for row in found]
            in_order = len(found) == size and times == sorted(times, reverse=True)
            # Rows of one instant look sorted even where the order was ignored.
            if len(found) == total or (in_order and times[-1] < min(since, times[0])):
                return found
        return waldur.rows(OFFERING_USERS, {**params, "o": "created"}, _MAX_ROWS)

    return _saved(waldur, since, offerings, read)


def users(waldur: WaldurClient, since: float) -> list[Row]:
    """Nothing where Waldur cannot filter them. Its events then tell of each rename."""
    able = waldur.able
    if not (able.modified_times and able.modified_users):
        return []
    params: Params = {"modified": iso_time(since), "field": ("uuid", "username", "is_active")}
    try:
        return waldur.rows(USERS, params, _FEW_ROWS)
    except TooManyRows:
        never = {"modified": iso_time(waldur.http.clock.now() + _YEAR), "field": "uuid"}
        able.modified_users = read_page(waldur.http, USERS, never, 1, size=1).total == 0
    except WaldurError as error:
        if error.status != 400:
            raise
        able.modified_users = False
    return waldur.rows(USERS, params, _MAX_ROWS) if able.modified_users else []


def _saved(
    waldur: WaldurClient,
    since: float,
    offerings: Collection[str],
    read: Callable[[Params], list[Row]],
) -> list[Row]:
    def read_dated(only: Params) -> list[Row]:
        if waldur.able.modified_times:
            try:
                return read({**only, "modified": iso_time(since)})
            except WaldurError as error:
                if not _refuses_modified(error):
                    raise
                waldur.able.modified_times = False
        try:
            return read({**only, "modified": iso_time(since - _WESTERNMOST).partition("T")[0]})
        except WaldurError as error:
            if not _refuses_modified(error):
                raise
            return read(only)

    found = waldur.narrowed(offerings, read_dated) if offerings else []
    ours = (row for row in found if rows.may_be(row, "offering_uuid", offerings))
    return [row for row in ours if _saved_at(row) >= int(since)]


def _refuses_modified(error: WaldurError) -> bool:
    return error.status == 400 and isinstance(error.body, dict) and "modified" in error.body


def _saved_at(row: Row) -> float:
    try:
        return parse_time(row.get("modified"))
    except ValueError:
        # One look too many does no harm.
        return math.inf
