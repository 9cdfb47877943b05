"""Keeps track of the resources that give access. A deleted one leaves no trace but its gap."""

from collections.abc import Collection, Iterable, Mapping

from waldur_scim.entitlements.facts import Resource
from waldur_scim.errors import TooManyRows, WaldurError
from waldur_scim.waldur import modified, rows
from waldur_scim.waldur.baseline import Baseline, Mark, Placement
from waldur_scim.waldur.client import RESOURCES, WaldurClient
from waldur_scim.waldur.marketplace import read_on_offerings
from waldur_scim.waldur.paging import read_page
from waldur_scim.waldur.rows import Row


def placements(
    resources: Iterable[tuple[str, Resource]], states: Collection[str]
) -> dict[str, Placement]:
    return {uuid: Placement(r.project, r.offering) for uuid, r in resources if r.state in states}


def saved_since(
    waldur: WaldurClient, since: float, offerings: Collection[str]
) -> dict[str, Resource]:
    return _parsed(modified.resources(waldur, since, offerings))


def of_project(
    waldur: WaldurClient, project: str, offerings: Collection[str]
) -> dict[str, Resource]:
    return _parsed(waldur.resource_rows(project, offerings))


def _parsed(found: Iterable[Row]) -> dict[str, Resource]:
    try:
        return {rows.uuid(row): rows.resource(row) for row in found}
    except WaldurError as error:
        # A row that does not say whom it concerns must neither be lost nor stop all the others.
        raise TooManyRows(str(error)) from None


def follow(
    waldur: WaldurClient,
    offerings: frozenset[str],
    states: Collection[str],
    saved: Mapping[str, Resource],
    previous: Baseline | None,
) -> tuple[dict[str, Placement], Mark | None]:
    """The resources that give access now, and their mark. All are read only if one is gone."""
    if not offerings:
        return {}, None
    mark, none_deleted = move_mark(waldur, previous.mark if previous else None)
    if previous and previous.offerings == offerings and none_deleted:
        return updated(previous.resources, saved, states), mark
    return _read_placements(waldur, offerings, states), mark


def updated(
    known: Mapping[str, Placement], read: Mapping[str, Resource], states: Collection[str]
) -> dict[str, Placement]:
    others = {uuid: place for uuid, place in known.items() if uuid not in read}
    return others | placements(read.items(), states)


def _read_placements(
    waldur: WaldurClient, offerings: Collection[str], states: Collection[str]
) -> dict[str, Placement]:
    listing = read_on_offerings(
        waldur,
        RESOURCES,
        {"state": sorted(states)},
        rows.RESOURCE_FIELDS,
        offerings,
        lambda page: [rows.or_error(rows.resource, row) for row in page],
    )
    sound = {uuid: r for uuid, r in listing.by_uuid.items() if not isinstance(r, WaldurError)}
    if not listing.complete or len(sound) < len(listing.by_uuid):
        raise TooManyRows("some of Waldur's resources could not be read")
    return placements(sound.items(), states)


def take_mark(waldur: WaldurClient) -> Mark | None:
    total, oldest = _at(waldur, 1)
    return Mark(total, oldest) if total == bool(oldest) else _mark(waldur, max(total, 1))


def move_mark(waldur: WaldurClient, mark: Mark | None) -> tuple[Mark | None, bool]:
    """The present mark, and whether every resource from before the old one is still there."""
    if mark is None or not mark.position:
        return take_mark(waldur), mark is not None
    total, uuid = _at(waldur, mark.position)
    if uuid != mark.uuid:
        return take_mark(waldur), False
    if total == mark.position:
        return mark, True
    # The new mark cannot show a deletion made just before it was taken, but the old one can.
    return _mark(waldur, total), _at(waldur, mark.position)[1] == mark.uuid


def _mark(waldur: WaldurClient, position: int) -> Mark | None:
    _, uuid = _at(waldur, position)
    return Mark(position, uuid) if uuid else None


def _at(waldur: WaldurClient, position: int) -> tuple[int, str]:
    """How many resources there are, and which one is at this position, oldest first."""
    params = {"o": "created", "field": "uuid"}
    total, found = read_page(waldur.http, RESOURCES, params, position, size=1)
    return total, rows.uuid(found[0]) if len(found) == 1 else ""
