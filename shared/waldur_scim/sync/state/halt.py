"""Whether the SCIM service was seen to destroy values, which only a person can declare mended."""

from dataclasses import dataclass

from waldur_scim.sync.state.older_releases import FIRST_DOCUMENT
from waldur_scim.sync.state.shared import SharedRecord
from waldur_scim.sync.state.store import Store


@dataclass(frozen=True)
class _Halt:
    halted: str | None = None


_RECORD = SharedRecord(_Halt, FIRST_DOCUMENT)


def cause(store: Store) -> str | None:
    return _RECORD.read(store).halted


def begin(store: Store, why: str) -> None:
    _RECORD.update(store, lambda _: _Halt(why[:2000]))


def lift(store: Store) -> str | None:
    """Returns the cause of the halt, if there was one."""
    lifted = cause(store)
    _RECORD.update(store, lambda _: _Halt())
    return lifted
