"""Whether the last full run saw the SCIM service make up its own ids.

A worker sees too few accounts to tell, and would take an id that happens to equal a Waldur
username for that user's account.
"""

from dataclasses import dataclass

from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class _AccountIds:
    made_up: bool | None = None


_RECORD = SharedRecord(_AccountIds, ("state", "account_ids"))


def are_made_up(store: Store) -> bool | None:
    """None before the first full run."""
    return _RECORD.read(store).made_up


def note(store: Store, *, made_up: bool) -> None:
    _RECORD.update(store, lambda _: _AccountIds(made_up))
