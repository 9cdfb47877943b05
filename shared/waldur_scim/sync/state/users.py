"""What we remember of a user, and the audit trail's entries."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from waldur_scim.sync.stored import from_stored


@dataclass
class Change:
    """An entry of the audit trail. Values map to their reasons."""

    id: str
    at: float
    user: str
    username: str
    trigger: str
    run: str | None
    added: dict[str, str]
    removed: dict[str, str]
    #: False for a write that was sent, and whose result nobody saw.
    confirmed: bool = True


@dataclass
class UserRecord:
    """Only the worker that has the user's lease changes it."""

    user: str
    username: str = ""
    #: The values that we granted, by the name that they were granted under.
    written: dict[str, list[str]] = field(default_factory=dict)
    #: Changes saved before their PATCH and not yet seen in the SCIM service, by name.
    pending: dict[str, Change] = field(default_factory=dict)
    #: The fields of changes that were seen, until the lease's end moves them to the audit trail.
    unfiled: list[dict[str, Any]] = field(default_factory=list)
    synced_at: float = 0
    outcome: str = ""
    error: str | None = None
    run: str | None = None
    #: When a run should give this user to a worker again.
    due_at: float | None = None
    #: How many tries in a row found no SCIM account.
    misses: int = 0
    #: When a worker last acted on its own reading of Waldur. Not kept while the user is due.
    read_at: float | None = None
    #: The id of the SCIM account last seen under each name.
    account_ids: dict[str, str] = field(default_factory=dict)

    @property
    def is_needed(self) -> bool:
        """False once the record may expire."""
        return bool(self.written or self.pending or self.due_at is not None)

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Self:
        pending = {name: from_stored(Change, c) for name, c in data.get("pending", {}).items()}
        return from_stored(cls, {**data, "pending": pending})


class KnownName(NamedTuple):
    """What we know of a name that a user may hold values under."""

    account_id: str | None = None
    written: Collection[str] = ()


def known_names(
    record: UserRecord | None, former_name: str | None = None, ids: Mapping[str, str] | None = None
) -> dict[str, KnownName]:
    """The names in the record, and those that a run has come across."""
    record = record or UserRecord("")
    ids = {**record.account_ids, **(ids or {})}
    names = {*ids, *record.pending, *record.written, *filter(None, [former_name])}
    return {name: KnownName(ids.get(name), record.written.get(name, ())) for name in sorted(names)}
