"""How stored items and queued jobs are read, whichever release wrote them."""

import functools
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

#: Adding a field with a default keeps the format. Changing a field's meaning raises it.
FORMAT = 1
T = TypeVar("T")


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(entry.name for entry in fields(kind))


def from_stored(kind: type[T], data: Mapping[str, Any]) -> T:
    """Builds the dataclass, and ignores the fields that a later release has added."""
    known = _field_names(kind)  # type: ignore[arg-type]
    return kind(**{name: data[name] for name in known if name in data})
