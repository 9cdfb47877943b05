"""A job: some users for a worker, and its form on the stack's own queues."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Self

from waldur_scim.errors import InputError
from waldur_scim.sync.stored import FORMAT, from_stored

#: The trigger of a job that makes approved removals.
APPROVAL = "approval"
# Well inside SQS's 1 MiB.
_MAX_JOB_BYTES = 250_000


class Removals(Enum):
    """Which of the removals that Waldur implies a worker may make."""

    #: The brake does not apply: a message or a person named the user.
    ANY = auto()
    #: As many as the brake allows in an hour without a run.
    METERED = auto()
    #: Those that a run found and the brake let through.
    LISTED = auto()
    #: None was foreseen. If the worker meets one, it takes it up afterwards as METERED.
    NONE = auto()
    #: They wait for a person's approval.
    HELD = auto()


@dataclass
class ScannedGrant:
    """What a scan saw of a user who only gains values, so that the worker need not read again."""

    username: str
    scim_id: str
    held: list[str]
    #: Each expected value, with its reason.
    expected: dict[str, str]


@dataclass
class JobEntry:
    user: str
    removals: Removals = Removals.ANY
    listed: list[str] = field(default_factory=list)
    #: A name to clean up that our records may not have.
    former_name: str | None = None
    grant: ScannedGrant | None = None
    #: The ids of the accounts that a run saw to differ, by name. A search may not find them.
    account_ids: dict[str, str] = field(default_factory=dict)
    #: Probably the user's name, by which Waldur can be asked for several users at once.
    username: str | None = None

    @property
    def removes(self) -> bool:
        return self.removals not in (Removals.NONE, Removals.HELD)

    def to_stored(self) -> dict[str, Any]:
        return {
            "user": self.user,
            "may_remove": None
            if self.removals in (Removals.ANY, Removals.METERED)
            else self.listed,
            "held": self.removals is Removals.HELD,
            "former_name": self.former_name,
            "grant": self.grant and vars(self.grant),
            **{name: value for name in ("account_ids", "username") if (value := vars(self)[name])},
        }

    @classmethod
    def from_stored(cls, data: dict[str, Any], *, metered: bool) -> Self:
        listed = data["may_remove"]
        if data["held"]:
            removals = Removals.HELD
        elif listed is None:
            removals = Removals.METERED if metered else Removals.ANY
        else:
            removals = Removals.LISTED if listed else Removals.NONE
        grant = data["grant"] and from_stored(ScannedGrant, data["grant"])
        return from_stored(
            cls, {**data, "removals": removals, "listed": listed or [], "grant": grant}
        )

    def without_detail(self) -> Self:
        """A worker then reads afresh, and may remove anything where something was allowed."""
        removals = Removals.ANY if self.removals is Removals.LISTED else self.removals
        return replace(self, removals=removals, listed=[], grant=None)


@dataclass
class Job:
    entries: list[JobEntry]
    trigger: str
    run: str | None = None
    number: int = 0
    #: When the change happened in Waldur, if that is known.
    changed_at: float | None = None
    #: When the scan behind the grants began, and until when they may be used.
    scanned_at: float = 0
    fresh_until: float = 0

    @property
    def users(self) -> list[str]:
        return [entry.user for entry in self.entries]

    @property
    def removes(self) -> bool:
        return any(entry.removes for entry in self.entries)

    def split(self, size: int) -> list[Self]:
        """Jobs of at most `size` users. Those who lose access come first, and by themselves."""
        losing = [entry for entry in self.entries if entry.removes]
        others = [entry for entry in self.entries if not entry.removes]
        pieces = [
            some[s : s + size] for some in (losing, others) for s in range(0, len(some), size)
        ]
        return [replace(self, entries=piece, number=number) for number, piece in enumerate(pieces)]

    def encode(self) -> str:
        text = self._encode(self.entries)
        if len(text) > _MAX_JOB_BYTES:
            text = self._encode(entry.without_detail() for entry in self.entries)
        return text

    def _encode(self, entries: Iterable[JobEntry]) -> str:
        fields = {name: value for name, value in vars(self).items() if name != "entries"}
        fields["metered"] = any(entry.removals is Removals.METERED for entry in self.entries)
        return json.dumps({"format": FORMAT, "items": [e.to_stored() for e in entries], **fields})

    @classmethod
    def decode(cls, text: str) -> Self:
        try:
            data = json.loads(text)
            if data["format"] != FORMAT:
                raise InputError("the message was written by a later release")
            entries = [
                JobEntry.from_stored(item, metered=data["metered"]) for item in data["items"]
            ]
            return from_stored(cls, {**data, "entries": entries})
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("this queue takes only the stack's own messages") from None


def job_for(users: Iterable[str], trigger: str) -> Job:
    return Job([JobEntry(user) for user in dict.fromkeys(users)], trigger)
