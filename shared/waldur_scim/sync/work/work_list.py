"""Putting users on the work list, reading it, and waking workers for it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from waldur_scim.sync.state.store import Store
from waldur_scim.sync.state.work_entry import Lane, Place, WorkEntry
from waldur_scim.sync.work.jobs import Dispatcher, Job, Queue

#: The lanes whose entries a worker takes when they are due.
FOR_WORKERS = tuple(lane for lane in Lane if lane <= Lane.NO_ACCOUNT)
_SHORTEST_BACK_OFF, _LONGEST_BACK_OFF = 5, 3600
# So that a large run does not keep the store from a leaver's worker.
_MARKS_AT_ONCE = 500
_MOST_WOKEN_IN_A_LANE = 1000
# For so long after a mark, its own message is probably still on its way.
_SECONDS_IN_FLIGHT = 30
_PROJECT_PREFIX = "project:"


class ChangedProject(NamedTuple):
    project: str
    #: The resource's offering, if the event named it.
    offering: str | None

    @property
    def key(self) -> str:
        return f"{_PROJECT_PREFIX}{self.project}:{self.offering or ''}"

    @classmethod
    def from_key(cls, key: str) -> Self | None:
        """None for a user's key."""
        project, _, offering = key.removeprefix(_PROJECT_PREFIX).partition(":")
        return cls(project, offering or None) if key.startswith(_PROJECT_PREFIX) else None


def back_off(age: float) -> float:
    return min(max(_SHORTEST_BACK_OFF, age / 4), _LONGEST_BACK_OFF)


def mark(store: Store, marks: Mapping[str, WorkEntry]) -> None:
    items = list(marks.items())
    for start in range(0, len(items), _MARKS_AT_ONCE):
        store.mark(dict(items[start : start + _MARKS_AT_ONCE]))


def submit(
    store: Store,
    dispatcher: Dispatcher,
    marks: Mapping[str, WorkEntry],
    size: int,
    run_token: str = "",
) -> None:
    """Marks the users, and then wakes workers for them in batches of `size`."""
    mark(store, marks)
    wake(dispatcher, marks, size, run_token)


def wake(
    dispatcher: Dispatcher, marks: Mapping[str, WorkEntry], size: int, run_token: str = ""
) -> None:
    groups: dict[tuple[Lane, str], list[str]] = defaultdict(list)
    for user, entry in marks.items():
        groups[entry.lane, entry.run or ""].append(user)
    for (lane, run), users in sorted(groups.items()):
        jobs = [
            Job(some, lane, run or None, run_token=run_token) for some in batches(users, lane, size)
        ]
        dispatcher.send(Queue.of(lane), jobs)


def wake_for_due(
    store: Store, dispatcher: Dispatcher, now: float, size: int, lanes: Iterable[Lane] = FOR_WORKERS
) -> None:
    """Sends jobs for the entries that have failed or whose message was lost."""
    waiting: dict[Queue, list[tuple[Lane, list[str]]]] = defaultdict(list)
    for lane in lanes:
        is_retry = lane in (Lane.RETRY_REMOVAL, Lane.RETRY_GRANT, Lane.NO_ACCOUNT)
        due_by = now if is_retry else now - _SECONDS_IN_FLIGHT
        if users := due(store, lane, due_by, _MOST_WOKEN_IN_A_LANE):
            waiting[Queue.of(lane)].append((lane, users))
    for queue, groups in waiting.items():
        for lane, users in [] if dispatcher.has_backlog(queue) else groups:
            jobs = [Job(some, lane, is_retry=True) for some in batches(users, lane, size)]
            dispatcher.send(queue, jobs)


def batches(users: list[str], lane: Lane, size: int) -> list[list[str]]:
    size = 1 if lane is Lane.PROJECT else size
    return [users[start : start + size] for start in range(0, len(users), size)]


def due(store: Store, lane: Lane, now: float, limit: int) -> list[str]:
    """The users in this lane whose next try is due. The longest overdue come first."""
    return list(store.listed(Place(lane, 0).key, Place(lane, now).key, limit))


def places(
    store: Store, first: Lane = Lane.NAMED_REMOVAL, last: Lane = Lane.RECHECK
) -> dict[str, Place]:
    """The users in the lanes from `first` to `last`, due or not. No record is read."""
    keys = store.listed(Place(first, 0).key, Place(last, math.inf).key)
    return {user: Place.from_key(key) for user, key in keys.items()}
