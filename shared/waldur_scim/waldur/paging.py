"""Reads a whole list from Waldur's offset paging, and notices when rows went missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from waldur_scim.errors import TooManyRows, WaldurError
from waldur_scim.http import Http, Params
from waldur_scim.journal import Journal
from waldur_scim.parallel import Progress, in_parallel
from waldur_scim.waldur import rows
from waldur_scim.waldur.rows import Row

PAGE_SIZE = 300
MAX_ROWS = 2_000_000
T = TypeVar("T")


class Page(NamedTuple):
    total: int
    rows: list[Row]


@dataclass
class Listing(Generic[T]):
    by_uuid: dict[str, T]
    complete: bool


def read_page(http: Http, path: str, params: Params, number: int) -> Page:
    if empty := [name for name, value in params.items() if not value]:
        raise WaldurError(f"the filter {empty[0]} is empty, so Waldur would send every row")
    # The URL is built here because Waldur's own links can be wrong behind a proxy.
    try:
        reply = http.request("GET", path, {**params, "page_size": PAGE_SIZE, "page": number})
    except WaldurError as error:
        if number > 1 and error.status == 404 and isinstance(error.body, dict):
            return Page(0, [])
        raise
    body, total = reply.json(), reply.headers.get("X-Result-Count", "")
    if not isinstance(body, list) or not all(isinstance(row, dict) for row in body):
        raise WaldurError(f"Waldur's reply for {path} is not a JSON list; check WALDUR_API_URL")
    if not total.isdecimal():
        raise WaldurError(f"Waldur's reply for {path} has no X-Result-Count header")
    return Page(int(total), body)


def read_list(
    http: Http,
    path: str,
    params: Params,
    parse: Callable[[list[Row]], list[T]],
    *,
    limit: int = MAX_ROWS,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> Listing[T]:
    """Every row, parsed a page at a time. A list that came out short is walked once more."""

    def page(walk: int, number: int) -> tuple[int, int, dict[str, T]]:
        def read() -> Any:
            return read_page(http, path, params, number)

        key = f"{path}{sorted(params.items())}{walk}/{number}"
        total, found = journal.once(key, read) if journal else read()
        return total, len(found), dict(zip(map(rows.uuid, found), parse(found), strict=True))

    def walk(number: int) -> Listing[T]:
        total, size, found = page(number, 1)
        if total > limit:
            raise TooManyRows(f"Waldur lists {total} rows at {path}; the limit is {limit}")
        later = range(2, math.ceil(total / size) + 1) if size else range(0)
        threads = http.allowance.concurrency
        for _, _, more in in_parallel(lambda n: page(number, n), later, threads, progress):
            found |= more
        return Listing(found, complete=len(found) >= total)

    first = walk(1)
    if first.complete:
        return first
    first.by_uuid.clear()
    return walk(2)
