"""What Waldur looked like to the last run that moved the watermark."""

from dataclasses import dataclass

from waldur_scim.clock import Clock
from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store
from waldur_scim.waldur.baseline import Baseline

# After an outage longer than this, the first run is a full one.
_KEPT = 14 * 24 * 3600


@dataclass(frozen=True)
class _Blobs:
    baseline: str | None = None
    #: Kept for a reader who has just learnt its key.
    former_baseline: str | None = None


_RECORD = SharedRecord(_Blobs, ("state", "baseline"))


def read(store: Store) -> Baseline | None:
    return _open(store, _RECORD.read(store).baseline)


def save(store: Store, baseline: Baseline, clock: Clock, look_back: float) -> None:
    """Whatever differs from the stored one, or was noticed by it that lately, is kept."""
    unused: str | None = None
    now = baseline.taken_at

    def change(blobs: _Blobs) -> _Blobs:
        nonlocal unused
        merged = baseline.following(_open(store, blobs.baseline), now, now - look_back)
        key, unused = f"baseline/{clock.unique_id()}", blobs.former_baseline
        store.put_blob(key, merged.encode(), keep=clock.now() + _KEPT)
        return _Blobs(key, blobs.baseline)

    _RECORD.update(store, change)
    if unused:
        store.delete_blob(unused)


def _open(store: Store, key: str | None) -> Baseline | None:
    data = store.blob(key) if key else None
    return Baseline.decode(data) if data else None
