"""Finds every user whose access may have changed since a given time, for a run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from waldur_scim.entitlements.facts import Offering
from waldur_scim.entitlements.rules import Rules
from waldur_scim.errors import TooManyRows
from waldur_scim.http.parallel import in_parallel
from waldur_scim.waldur import events, modified, resources, rows
from waldur_scim.waldur.baseline import Baseline, digest
from waldur_scim.waldur.client import WaldurClient
from waldur_scim.waldur.direct import ssh_offerings
from waldur_scim.waldur.event_log import (
    Event,
    deletions_among,
    last_names,
    read_deletions,
    read_events,
)
from waldur_scim.waldur.expiry import expired_roles

# Past these, reading everybody is the cheaper way, and TooManyRows says so.
_MAX_MEMBERS = 3000
_MAX_PROJECTS = 200


class Changes(NamedTuple):
    users: set[str]
    #: The offering users that changed. Nothing in Waldur tells whose they were before.
    offering_users: set[str]
    #: Deleting a user deletes the roles which they granted, and only a look at everybody can
    #: tell whose those were.
    deletions: list[Event]
    baseline: Baseline


def find_changes(
    waldur: WaldurClient,
    rules: Rules,
    catalogue: Mapping[str, Offering],
    since: float,
    previous: Baseline | None,
) -> Changes:
    """Without a baseline every saved row counts, and what left no trace goes unseen."""
    now, offerings = waldur.now(), frozenset(ssh_offerings(catalogue, rules))
    found = read_events(waldur, since, events.WATCHED_EVENTS)
    subjects = [subject for event in found if (subject := event.subject)]
    users = {subject.user for subject in subjects if subject.user}
    projects = {
        subject.project
        for subject in subjects
        if subject.project and (subject.offering is None or subject.offering in offerings)
    }

    saved_since = min(since, previous.taken_at - modified.LATE_COMMIT) if previous else since
    saved = resources.saved_since(waldur, saved_since, offerings)
    placed, mark = resources.follow(waldur, offerings, rules.resource_states, saved, previous)
    accounts = modified.offering_users(waldur, saved_since)
    digests = previous.digests if previous else {}
    # A baseline has no rows of other offerings, so it cannot tell whether those have changed.
    elsewhere = {
        account.uuid
        for account in accounts
        if previous and digest(account.uuid)[0] not in digests and not account.may_be_on(offerings)
    }
    people = [
        (a.user, digest(a.uuid, a.user, a.content)) for a in accounts if a.uuid not in elsewhere
    ]
    for row in modified.users(waldur, saved_since):
        user = rows.uuid(row)
        people.append((user, digest(user, row.get("username"), row.get("is_active"))))
    baseline = Baseline(
        now,
        offerings,
        placed,
        mark,
        {**digests, **dict(pair for _, pair in people)},
        noticed_projects={} if previous else {r.project: now for r in saved.values()},
        noticed_rows={key: now for _, (key, value) in people if digests.get(key) != value},
    ).following(previous, now, since)

    users |= {user for user, (key, _) in people if key in baseline.noticed_rows}
    projects |= baseline.noticed_projects.keys()
    if len(projects) > _MAX_PROJECTS:
        raise TooManyRows(f"resources changed in {len(projects)} projects")
    threads = waldur.http.limits.concurrency
    for some in in_parallel(lambda p: waldur.members(p, _MAX_MEMBERS), sorted(projects), threads):
        users.update(some)
    changed = {a.uuid for a in accounts if digest(a.uuid)[0] in baseline.noticed_rows}
    return Changes(users, changed | elsewhere, deletions_among(found), baseline)


def with_expired_roles(waldur: WaldurClient, changes: Changes, since: float, now: float) -> Changes:
    """Waldur sweeps expired roles only once a day, and until then nothing is saved or logged."""
    holders, page = expired_roles(waldur, since, now, changes.baseline.expiry_page)
    baseline = replace(changes.baseline, expiry_page=page)
    return changes._replace(users=changes.users | holders, baseline=baseline)


def deleted_users(waldur: WaldurClient, since: float) -> dict[str, str]:
    return last_names(read_deletions(waldur, since))
