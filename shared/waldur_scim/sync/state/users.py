"""All that we remember of one user. `UserRecord` joins four parts, and is stored as one item."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from sys import intern
from typing import Any, NamedTuple, Self

from waldur_scim.entitlements.logins import Login, login_in
from waldur_scim.sync.state.audit import Change, PendingChange
from waldur_scim.sync.state.blocks import Block
from waldur_scim.sync.state.known_accounts import KnownAccount
from waldur_scim.sync.state.older_releases import record_fields
from waldur_scim.sync.state.work_entry import WorkEntry
from waldur_scim.sync.stored import from_stored

# The parts have empty `__slots__`, so that `UserRecord` can have slots for all of their fields.


@dataclass
class _Holdings:
    """Which accounts and logins are the user's, and which of our values they hold."""

    __slots__ = ()

    #: Our values that the user holds, whoever wrote them, by the name that they are under.
    written: dict[str, list[str]] = field(default_factory=dict)
    #: The id of the SCIM account last seen under each name.
    account_ids: dict[str, str] = field(default_factory=dict)
    #: The SCIM service that those ids are from. Empty until the record is in the ledger's index.
    service: str = ""
    #: Every account that has been the user's own, the latest last.
    accounts: tuple[KnownAccount, ...] = ()
    #: The logins that Waldur gives the user or recently did, each with when the user last held it.
    logins: dict[Login, float] = field(default_factory=dict)
    #: Since when an account with our values has been missing, without proof that it is deleted.
    missing_since: float | None = None
    #: For a record that was copied from another store: when that store last knew it to be true.
    copied_as_of: float = 0

    def remember_name(self, name: str) -> None:
        """Makes every sync look under this name, until one sees none of our values there."""
        self.written.setdefault(name, [])

    @property
    def held_logins(self) -> set[Login]:
        return {login_in(value) for values in self.written.values() for value in values}

    def held_at(self, login: Login) -> float:
        """When the user last held the login: 0 if never, and infinity if they hold it now."""
        return math.inf if login in self.held_logins else self.logins.get(login, 0)


@dataclass
class _LastSeenInWaldur:
    """What polls and runs compare Waldur with. A saved row is a change only if it differs."""

    __slots__ = ()

    #: The UUIDs of the user's offering users, because Waldur does not say whose a row was before.
    offering_users: tuple[str, ...] = ()
    #: A digest of each of those offering users.
    row_digests: tuple[int, ...] = ()
    is_inactive: bool = False
    #: When the user's next role expires, by Waldur's clock.
    role_ends_at: float | None = None


class LiftedBlock(NamedTuple):
    made_at: float
    lifted_at: float


@dataclass
class _Restrictions:
    """What keeps the user from access that Waldur calls for."""

    __slots__ = ()

    #: A copy of the user's block, so that the block is found from an account or after a rename.
    block: Block | None = None
    #: The last block that was lifted.
    lifted: LiftedBlock | None = None
    #: For each value that Waldur calls for and that is not granted, the reason.
    refused: dict[str, str] = field(default_factory=dict)
    #: The other users whose claim to a login is the cause of those refusals.
    rivals: tuple[str, ...] = ()
    #: The values that the user holds though the login is denied, or given to somebody else too.
    disputed: tuple[str, ...] = ()

    def has_lifted(self, block: Block) -> bool:
        """A slow `block` can store its copy after the `unblock` that lifted it."""
        return self.lifted is not None and self.lifted.made_at == block.at


@dataclass
class _SyncProgress:
    """The work that is unfinished, and how the last sync ended."""

    __slots__ = ()

    #: The user's entry on the work list. The stores keep it apart, because marking needs no lease.
    work: WorkEntry | None = None
    #: By account name.
    pending: dict[str, PendingChange] = field(default_factory=dict)
    #: Finished audit entries, in their stored form. The end of the lease moves them to the trail.
    unfiled: tuple[dict[str, Any], ...] = ()
    synced_at: float = 0
    outcome: str = ""
    error: str | None = None
    run: str | None = None
    #: What our last write did, and how many times in a row we have had to repeat a write.
    last_write: tuple[str, ...] = ()
    repeats: int = 0

    def changes_not_in_trail(self) -> list[Change]:
        seen = [Change.from_stored(fields) for fields in self.unfiled]
        return seen + [change.as_unconfirmed() for change in self.pending.values()]


@dataclass
class _Identity:
    __slots__ = ()

    #: See `sync.user_keys`.
    user: str
    username: str = ""


@dataclass(slots=True)
class UserRecord(_SyncProgress, _Restrictions, _LastSeenInWaldur, _Holdings, _Identity):
    """Only the holder of the user's lease changes the record.

    A full run has every record in memory. Slots, and tuples in place of lists, keep each one small.
    """

    @property
    def is_needed(self) -> bool:
        """False once the record may expire."""
        in_ledger = (
            self.written or self.logins or self.row_digests or self.block or self.role_ends_at
        )
        return bool(in_ledger or self.pending or self.work)

    @property
    def names(self) -> set[str]:
        """The account names under which the user may hold values."""
        return {*self.account_ids, *self.pending, *self.written}

    def copy(self) -> Self:
        """A copy whose ledger fields can be changed without changing this record."""
        copy = type(self)(*_values(self))
        copy.written, copy.logins = dict(self.written), dict(self.logins)
        copy.account_ids = dict(self.account_ids)
        return copy

    def fields(self) -> dict[str, Any]:
        return dict(zip(_FIELD_NAMES, _values(self), strict=True))

    def to_stored(self) -> dict[str, Any]:
        fields = {
            **self.fields(),
            "pending": {name: change.to_stored() for name, change in self.pending.items()},
            "logins": [[*login, at] for login, at in self.logins.items()],
            "block": self.block and vars(self.block),
        }
        return {name: value for name, value in fields.items() if value and name != "work"}

    @classmethod
    def from_stored(cls, data: Mapping[str, Any], work: WorkEntry | None = None) -> Self:
        data = record_fields(data)
        # A full run holds every record, and each repeats its names, ids and values.
        parsed = {
            "user": intern(data["user"]),
            "username": intern(data.get("username", "")),
            "written": {
                intern(name): list(map(intern, held))
                for name, held in data.get("written", {}).items()
            },
            "account_ids": {intern(n): intern(i) for n, i in data.get("account_ids", {}).items()},
            "pending": {
                n: PendingChange.from_stored(c) for n, c in data.get("pending", {}).items()
            },
            "accounts": tuple(KnownAccount(*map(intern, a)) for a in data.get("accounts", ())),
            "offering_users": tuple(map(intern, data.get("offering_users", ()))),
            "logins": {Login(intern(host), name): at for host, name, at in data.get("logins", ())},
            "block": Block.from_stored(data["block"]) if data.get("block") else None,
            "lifted": LiftedBlock(*data["lifted"]) if data.get("lifted") else None,
            "service": intern(data.get("service", "")),
            "work": work,
        }
        tuples = {name: tuple(data[name]) for name in _PLAIN_TUPLES if name in data}
        return from_stored(cls, {**data, **tuples, **parsed})


_PLAIN_TUPLES = ("unfiled", "rivals", "disputed", "last_write", "row_digests")
_FIELD_NAMES = tuple(UserRecord.__dataclass_fields__)
_values = attrgetter(*_FIELD_NAMES)


class KnownName(NamedTuple):
    """What we know of a name that a user may hold values under."""

    account_id: str | None = None
    written: Collection[str] = ()


def known_names(record: UserRecord | None) -> dict[str, KnownName]:
    record = record or UserRecord("")
    return {
        name: KnownName(record.account_ids.get(name), record.written.get(name, ()))
        for name in sorted(record.names)
    }
