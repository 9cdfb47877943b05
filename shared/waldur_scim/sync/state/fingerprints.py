"""What only a full run can settle: the rules and login hosts granted by, and deleted users."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class Matters:
    #: Those that values may have been granted by, each with when that was last noted.
    fingerprints: dict[str, float] = field(default_factory=dict)
    #: The events of deleted users that the last full run had seen before it read anything else.
    deletions: list[str] = field(default_factory=list)
    #: How far back it looked for them, by Waldur's clock. Older ones are settled too.
    deletions_since: float = 0

    def unsettled(self, deletions: Mapping[str, float]) -> dict[str, float]:
        """Those of these events, each with its time, that the last full run did not allow for."""
        seen, since = set(self.deletions), self.deletions_since
        return {event: at for event, at in deletions.items() if event not in seen and at >= since}


_RECORD = SharedRecord(Matters, ("state", "fingerprints"))


def read(store: Store) -> Matters:
    return _RECORD.read(store)


def note_use(store: Store, fingerprint: str, at: float) -> None:
    _RECORD.update(store, lambda m: replace(m, fingerprints=m.fingerprints | {fingerprint: at}))


def settle(store: Store, settled: Matters) -> None:
    """A fingerprint that has been noted again meanwhile stays."""

    def change(matters: Matters) -> Matters:
        left = matters.fingerprints.items() - settled.fingerprints.items()
        return replace(settled, fingerprints=dict(sorted(left)))

    _RECORD.update(store, change)
