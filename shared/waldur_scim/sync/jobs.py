"""A batch of users for a worker, its form on the bulk queue, and a worker's results."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from waldur_scim.errors import InputError, SyncError
from waldur_scim.sync.state import Outcome

FORMAT = 1
#: Stands in for the UUID of a SCIM user whom Waldur does not know.
ORPHAN_PREFIX = "scim:"
# Well inside SQS's 1 MiB.
_MAX_JOB_BYTES = 250_000


@dataclass
class Grant:
    """What a scan saw of a user who only gains values, so that the worker need not read again."""

    username: str
    scim_id: str
    held: list[str]
    #: Each expected value, with its reason.
    expected: dict[str, str]


@dataclass
class Item:
    user: str
    #: The values that the brake let through. None allows whatever Waldur now implies.
    may_remove: list[str] | None = None
    #: The brake holds this user's removals.
    held: bool = False
    #: A name to clean up that our records may not have.
    former_name: str | None = None
    grant: Grant | None = None


@dataclass
class Job:
    items: list[Item]
    trigger: str
    run: str | None = None
    number: int = 0
    #: When the change happened in Waldur, if that is known.
    changed_at: float | None = None
    #: When the scan behind the grants began, and until when they may be used.
    scanned_at: float = 0
    fresh_until: float = 0
    #: Removals count against the hourly allowance for resource events.
    metered: bool = False

    @property
    def users(self) -> list[str]:
        return [item.user for item in self.items]

    def split(self, size: int) -> list[Self]:
        starts = range(0, len(self.items), size)
        return [replace(self, items=self.items[s : s + size], number=s // size) for s in starts]

    def encode(self) -> str:
        text = json.dumps({"format": FORMAT, **vars(self)}, default=vars)
        if len(text) <= _MAX_JOB_BYTES:
            return text
        # Without the details a worker reads afresh, and may remove where anything was allowed.
        items = [
            replace(i, grant=None, may_remove=None if i.may_remove else []) for i in self.items
        ]
        return json.dumps({"format": FORMAT, **vars(self), "items": items}, default=vars)

    @classmethod
    def decode(cls, text: str) -> Self:
        try:
            fields = json.loads(text)
            if fields.pop("format") != FORMAT:
                raise InputError("the message was written by a later release")
            items = [
                Item(**{**item, "grant": item["grant"] and Grant(**item["grant"])})
                for item in fields.pop("items")
            ]
            return cls(items, **fields)
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("the bulk queue takes only the stack's own messages") from None


def job_for(users: Sequence[str], trigger: str, **fields: Any) -> Job:
    return Job([Item(user) for user in dict.fromkeys(users)], trigger, **fields)


@dataclass
class Result:
    user: str
    username: str
    outcome: Outcome
    added: dict[str, str] = field(default_factory=dict)
    removed: dict[str, str] = field(default_factory=dict)
    error: SyncError | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "user_uuid": None if self.user.startswith(ORPHAN_PREFIX) else self.user,
            "username": self.username,
            "outcome": str(self.outcome),
            "added": sorted(self.added),
            "removed": sorted(self.removed),
            "error": self.error and str(self.error),
        }
