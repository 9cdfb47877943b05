"""What all of Waldur's lists share: filtering, ordering, `field=` and paging."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

from waldur_scim_tools.sandbox.server import Request
from waldur_scim_tools.sandbox.waldur import values
from waldur_scim_tools.sandbox.waldur.records import User
from waldur_scim_tools.sandbox.waldur.values import Invalid, Parser, Refused

Row = TypeVar("Row")
Fields = dict[str, Callable[[Row], object]]

DEFAULT_PAGE_SIZE = 10
MAX_PAGE_SIZE = 300
_CACHED_QUERIES = 64


@dataclass(frozen=True)
class Filter(Generic[Row]):
    parse: Parser
    matches: Callable[[Row, Any], bool]
    index: Callable[[Any], Iterable[Row]] | None = None  # Narrows the rows without a scan.


@dataclass
class Listing(Generic[Row]):
    """One list endpoint. The caller holds the world's lock."""

    rows: Mapping[str, Row]
    fields: Callable[[User], Fields[Row]]  # What this viewer is shown of a row.
    filters: dict[str, Filter[Row]]
    orders: dict[str, Callable[[Row], Any]]
    default_order: str
    visible_to_weak: Callable[[User], Callable[[Row], bool]]
    listed: Callable[[Row], bool] = lambda row: True
    takes_field: bool = True
    _cache: dict[Hashable, list[Row]] = field(default_factory=dict)
    _cached_version: int = -1

    def page(
        self, request: Request, viewer: User, version: int, ignored: Collection[str]
    ) -> tuple[list[dict[str, object]], dict[str, str]]:
        """The rows and the headers."""
        wanted, order = self._parse(request, ignored)
        number = _positive(request.query.get("page", [""])[-1] or "1")
        size = _positive(request.query.get("page_size", [""])[-1]) or DEFAULT_PAGE_SIZE
        size = min(size, MAX_PAGE_SIZE)
        # PostgreSQL may order ties differently for each page, so that a walk repeats some rows
        # and misses others. Creation times do not tie in a real database.
        flip_ties = number % 2 == 0 and not {"created", "-created"} & set(order)

        if version != self._cached_version or len(self._cache) > _CACHED_QUERIES:
            self._cache, self._cached_version = {}, version
        key = (viewer.uuid, frozenset(wanted.items()), order, flip_ties)
        rows = self._cache.get(key)
        if rows is None:
            rows = self._sort(self._select(wanted, viewer), order, flip_ties)
            # Look-ups of a few rows are cheap, and would push the scans out of the cache.
            if len(rows) > size or not any(self.filters[name].index for name in wanted):
                self._cache[key] = rows

        last = max(1, -(-len(rows) // size))
        if not 1 <= number <= last:
            raise Refused(404, {"detail": "Invalid page."})
        body = self.render(rows[(number - 1) * size : number * size], request, viewer)
        headers = {"X-Result-Count": str(len(rows)), "Link": _links(request, number, last)}
        return body, headers

    def find(self, uuid: str, viewer: User) -> Row | None:
        row = self.rows.get(values.hex_uuid(uuid) or "")
        if row is None or viewer.sees_everything or self.visible_to_weak(viewer)(row):
            return row
        return None

    def render(self, rows: list[Row], request: Request, viewer: User) -> list[dict[str, object]]:
        fields = self.fields(viewer)
        asked = request.query.get("field", ()) if self.takes_field else ()
        fields = {name: read for name, read in fields.items() if name in asked} or fields
        return [{name: read(row) for name, read in fields.items()} for row in rows]

    def _parse(
        self, request: Request, ignored: Collection[str]
    ) -> tuple[dict[str, Hashable], tuple[str, ...]]:
        wanted: dict[str, Hashable] = {}
        order: tuple[str, ...] = ()
        for name, given in request.query.items():
            if name in ignored:
                continue
            try:
                if name == "o":
                    order = tuple(filter(None, given[-1].split(",")))
                    for term in order:
                        values.require_choice(term.removeprefix("-"), self.orders)
                elif name in self.filters:
                    wanted[name] = self.filters[name].parse(given)
            except Invalid as error:
                raise Refused(400, {name: [str(error)]}) from None
        wanted = {name: value for name, value in wanted.items() if value is not None}
        return wanted, order or (self.default_order,)

    def _select(self, wanted: dict[str, Hashable], viewer: User) -> list[Row]:
        candidates: Iterable[Row] = self.rows.values()
        for name, value in wanted.items():
            if index := self.filters[name].index:
                candidates = index(value)
                break
        rows = list(filter(self.listed, candidates))
        for name, value in wanted.items():
            matches = self.filters[name].matches
            rows = [row for row in rows if matches(row, value)]
        return rows if viewer.sees_everything else list(filter(self.visible_to_weak(viewer), rows))

    def _sort(self, rows: list[Row], order: tuple[str, ...], flip_ties: bool) -> list[Row]:
        # Rows come oldest first, which settles the order when a test's clock stands still.
        if flip_ties or "-created" in order:
            rows.reverse()
        for term in reversed(order):
            rows.sort(key=self.orders[term.removeprefix("-")], reverse=term.startswith("-"))
        return rows


def absolute_url(request: Request, path: str) -> str:
    return f"http://{request.headers.get('host', 'localhost')}{path}"


def _positive(value: str) -> int:
    """Return 0 for anything but a positive whole number."""
    return int(value) if value.isdecimal() else 0


def _links(request: Request, number: int, last: int) -> str:
    url = absolute_url(request, request.path)
    # Waldur sorts the parameters by name. Encode them once for all the links.
    pairs = sorted(request.query.items())
    before = urlencode([pair for pair in pairs if pair[0] < "page"], doseq=True)
    after = urlencode([pair for pair in pairs if pair[0] > "page"], doseq=True)
    links = []
    for relation, page in ("first", 1), ("prev", number - 1), ("next", number + 1), ("last", last):
        if 1 <= page <= last:
            query = "&".join(filter(None, [before, f"page={page}" if page > 1 else "", after]))
            links.append(f'<{url}{"?" if query else ""}{query}>; rel="{relation}"')
    return ", ".join(links)
