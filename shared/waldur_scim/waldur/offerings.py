"""Reads a few offerings out of a marketplace that may hold thousands."""

from collections.abc import Set

from waldur_scim.entitlements.facts import Offering
from waldur_scim.errors import TooManyRows, WaldurError
from waldur_scim.http.client import Params
from waldur_scim.http.parallel import in_parallel
from waldur_scim.waldur import rows
from waldur_scim.waldur.client import MAX_OFFERINGS_IN_URL, OFFERINGS, WaldurClient

# A catalogue this small does for a Waldur that ignores `uuid_list`.
_SMALL_CATALOGUE = 15
_MAX_ONE_BY_ONE = 30


def read_offerings(
    waldur: WaldurClient, needed: Set[str], welcome: Set[str] = frozenset()
) -> dict[str, Offering]:
    """Those of `needed` that Waldur shows, and of `welcome` where that takes no more requests."""
    if not needed:
        return {}
    wanted = needed | welcome if len(needed | welcome) <= MAX_OFFERINGS_IN_URL else needed
    # A release that refuses lists of offerings elsewhere ignores this one.
    hopeful = waldur.able.offering_lists or len(needed) > 1
    found = _listed(waldur, wanted) if hopeful and in_one_request(waldur, wanted) else None
    if found is None and len(needed) > _MAX_ONE_BY_ONE:
        found = list(waldur.offerings().values())
    if found is None:
        threads = waldur.http.limits.concurrency
        each = in_parallel(lambda uuid: _alone(waldur, uuid), sorted(needed), threads)
        found = [offering for offering in each if offering]
    return {offering.uuid: offering for offering in found if offering.uuid in wanted}


def in_one_request(waldur: WaldurClient, offerings: Set[str]) -> bool:
    return len(offerings) <= MAX_OFFERINGS_IN_URL and waldur.able.offerings_at_once


def _listed(waldur: WaldurClient, uuids: Set[str]) -> list[Offering] | None:
    params: Params = {
        "uuid_list": ",".join(sorted(uuids)),
        "o": "created",
        "field": rows.OFFERING_FIELDS,
    }
    try:
        found = waldur.rows(OFFERINGS, params, max(len(uuids), _SMALL_CATALOGUE))
    except WaldurError as error:
        if error.status != 400 and not isinstance(error, TooManyRows):
            raise
        waldur.able.offerings_at_once = False
        return None
    return [rows.offering(row) for row in found]


def _alone(waldur: WaldurClient, uuid: str) -> Offering | None:
    row = waldur.row(OFFERINGS, uuid, rows.OFFERING_FIELDS)
    if row is not None and rows.uuid(row) != uuid:
        raise WaldurError(f"Waldur answered with another offering than {uuid}")
    return None if row is None else rows.offering(row)
