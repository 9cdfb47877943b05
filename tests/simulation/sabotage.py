"""Ways to break the product on purpose, to show that the simulation notices."""

from unittest.mock import patch

from waldur_scim.scim.write import _Write
from waldur_scim.sync import recent, reconciler
from waldur_scim.sync.memory import MemoryStore
from waldur_scim.sync.state import UserRecord


def _without_lease():
    """Everybody gets the lease, and nobody's save is refused."""
    save, release = MemoryStore.save, MemoryStore.release

    def lease(store, user, owner, now, until):
        return store.records([user]).get(user) or UserRecord(user)

    def as_holder(method):
        def call(store, records, owner, *args, **kwargs):
            store._leases |= {record.user: (owner, 0) for record in records}
            method(store, records, owner, *args, **kwargs)

        return call

    return [
        patch.multiple(MemoryStore, lease=lease, save=as_holder(save), release=as_holder(release))
    ]


def _without_verification():
    """A PATCH that is answered with success is taken to have worked."""
    verified = _Write._verified

    def believe(write, shown, piece, kept):
        if shown is None:
            return verified(write, shown, piece, kept)
        return shown._replace(entitlements=tuple(sorted(kept | piece.add.keys())))

    return [patch.object(_Write, "_verified", believe)]


def _without_watermark():
    """Each run looks back two hours, however long ago the last one succeeded."""

    def look_back_to(control, now):
        return now - recent.LOOKBACK

    return [patch.object(module, "look_back_to", look_back_to) for module in (recent, reconciler)]


SABOTAGES = {
    "lease": _without_lease,
    "verification": _without_verification,
    "watermark": _without_watermark,
}
