"""Which combinations of rules and login hosts have been granted by, and until when."""

from dataclasses import dataclass, field

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class _Fingerprints:
    fingerprints: dict[str, float] = field(default_factory=dict)


_RECORD = SharedRecord(_Fingerprints, ("state", "fingerprints"))


def note_use(store: Store, fingerprint: str, until: float) -> None:
    def note(used: _Fingerprints) -> _Fingerprints:
        latest = max(until, used.fingerprints.get(fingerprint, 0))
        return _Fingerprints(used.fingerprints | {fingerprint: latest})

    _RECORD.update(store, note)


def used_since(store: Store, time: float) -> set[str]:
    return {key for key, until in _RECORD.read(store).fingerprints.items() if until >= time}


def forget_before(store: Store, time: float) -> None:
    def forget(used: _Fingerprints) -> _Fingerprints:
        return _Fingerprints({key: at for key, at in used.fingerprints.items() if at >= time})

    _RECORD.update(store, forget)
