"""What only a full run can settle: the rules and login hosts granted by, and deleted users."""

from dataclasses import dataclass, field, replace

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class Matters:
    #: Those that values may have been granted by, each with when that was last noted.
    fingerprints: dict[str, float] = field(default_factory=dict)
    #: The events of deleted users that the last full run had seen before it read anything else.
    deletions: list[str] = field(default_factory=list)


_RECORD = SharedRecord(Matters, ("state", "fingerprints"))


def read(store: Store) -> Matters:
    return _RECORD.read(store)


def note_use(store: Store, fingerprint: str, at: float) -> None:
    _RECORD.update(store, lambda m: replace(m, fingerprints=m.fingerprints | {fingerprint: at}))


def settle(store: Store, settled: Matters) -> None:
    """A fingerprint that has been noted again meanwhile stays."""

    def change(matters: Matters) -> Matters:
        return Matters(
            dict(matters.fingerprints.items() - settled.fingerprints.items()), settled.deletions
        )

    _RECORD.update(store, change)
