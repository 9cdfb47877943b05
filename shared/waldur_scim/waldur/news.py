"""Finds what is new in Waldur since the last poll, at little cost when nothing is."""

import hashlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from waldur_scim.entitlements.facts import Resource
from waldur_scim.errors import TooManyRows
from waldur_scim.waldur import events, modified, resources
from waldur_scim.waldur.baseline import Baseline, Mark, Placement
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.event_log import Event, count_events, read_events
from waldur_scim.waldur.modified import SavedAccount

# More would make the poll slow and its cursor large, and TooManyRows says so.
_MAX_ACCOUNTS = 3000
# Past this, reading every resource is the cheaper way.
_MAX_PROJECTS = 200


class NewEvents(NamedTuple):
    found: list[Event]
    #: When each event that is now known was logged, by its key.
    seen: dict[str, int]
    #: Why some were left unread.
    overflow: str | None = None


def new_events(waldur: WaldurClient, since: float, seen: Mapping[str, int]) -> NewEvents:
    known = {key: at for key, at in seen.items() if at >= int(since)}
    # The log only grows, so the same number of events are the same events.
    if count_events(waldur, since, events.WATCHED_EVENTS) == len(known):
        return NewEvents([], known)
    overflow = None
    # The second try is for an import, which must not make a leaver wait for a full run.
    for types in events.WATCHED_EVENTS, events.REVOKING_EVENTS:
        try:
            logged = {_key(event.uuid): event for event in read_events(waldur, since, types)}
        except TooManyRows as error:
            overflow = str(error)
            continue
        now = waldur.now()
        times = {key: int(now if e.at == math.inf else e.at) for key, e in logged.items()}
        return NewEvents([e for key, e in logged.items() if key not in known], times, overflow)
    return NewEvents([], known, overflow)


def offering_users_seem_still(waldur: WaldurClient, since: float, seen: Collection[str]) -> bool:
    """By the newest alone, so one that was committed late may be hidden behind it."""
    newest = modified.last_saved_offering_user(waldur)
    return all(at < int(since) or _key(uuid, at) in seen for uuid, at in newest.items())


def new_offering_users(
    waldur: WaldurClient, since: float, seen: Collection[str]
) -> tuple[list[SavedAccount], list[str]]:
    """Those that were saved anew, and the key of each saving that is now known."""
    times, seen = modified.offering_user_times(waldur, since, len(seen)), set(seen)
    if len(times) > _MAX_ACCOUNTS:
        raise TooManyRows(f"{len(times)} offering users were saved")
    known = seen & {_key(*saving) for saving in times.items()}
    new = [at for uuid, at in times.items() if _key(uuid, at) not in known]
    if not new:
        return [], sorted(known)
    oldest = min(*new, waldur.now())
    read = modified.offering_users(waldur, oldest, sum(at >= int(oldest) for at in times.values()))
    found = {key: a for a in read if (key := _key(a.uuid, a.at)) not in known}
    return list(found.values()), sorted(known | found.keys())


def resources_are_still(waldur: WaldurClient, mark: Mark | None, since: float) -> bool:
    """Whether none was added, deleted or, as far as it is cheap to tell, saved."""
    unmoved = mark is not None and resources.move_mark(waldur, mark) == (mark, True)
    return unmoved and not modified.any_resource(waldur, since)


def follow_marketplace(
    waldur: WaldurClient,
    known: Baseline | None,
    offerings: frozenset[str],
    states: Collection[str],
    since: float,
) -> Baseline:
    """Where every resource that gives access is now."""
    now = waldur.now()
    saved = resources.saved_since(waldur, since, offerings) if known else {}
    return Baseline(now, offerings, *resources.follow(waldur, offerings, states, saved, known), {})


def follow_projects(
    waldur: WaldurClient, known: Baseline, projects: Collection[str], states: Collection[str]
) -> Baseline:
    """After events in these projects. A move's event names only the project that gains."""
    if len(projects) > _MAX_PROJECTS:
        return follow_marketplace(waldur, None, known.offerings, states, 0)
    read: dict[str, Resource] = {}
    for project in sorted(projects) if known.offerings else ():
        read |= resources.of_project(waldur, project, known.offerings)
    elsewhere = {uuid: at for uuid, at in known.resources.items() if at.project not in projects}
    return replace(known, resources=resources.updated(elsewhere, read, states))


def moves(before: Baseline, after: Baseline) -> tuple[set[Placement], set[Placement]]:
    """Where access was lost and where it was gained. Other offerings are a full run's matter."""
    both = before.offerings & after.offerings
    old, new = ({p for p in b.resources.values() if p.offering in both} for b in (before, after))
    return old - new, new - old


def _key(*identity: object) -> str:
    """Short, as thousands must fit in one item of the store."""
    return hashlib.blake2b(repr(identity).encode(), digest_size=7).hexdigest()
