"""The messages that `watch` has queued and not yet done, so that a restart loses none."""

from collections.abc import Collection, Mapping

from waldur_scim.sync.state.store import Data, Store

_KIND = "unfinished"


def add(store: Store, messages: Mapping[str, Data]) -> None:
    store.put_documents(_KIND, {key: {**data, "key": key} for key, data in messages.items()})


def read(store: Store) -> list[Data]:
    """Oldest first."""
    return store.documents(_KIND)[::-1]


def drop(store: Store, keys: Collection[str]) -> None:
    if keys:
        store.delete_documents(_KIND, keys)
