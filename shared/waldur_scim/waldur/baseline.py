"""What one run remembers of Waldur for the next, to tell what changed without a trace."""

import hashlib
import json
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

_FORMAT = 1
_DIGEST = struct.Struct("<II")
Key = TypeVar("Key")


class Mark(NamedTuple):
    """The newest resource and its place in the list. Deleting any resource takes it from there."""

    position: int
    uuid: str


class Placement(NamedTuple):
    project: str
    offering: str


def digest(uuid: str, *used: object) -> tuple[int, int]:
    """Four bytes for a row and four for what we use of it. Two rows with one key look changed."""
    return _short(uuid), _short(repr((uuid, *used)))


def _short(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=4).digest())


@dataclass(frozen=True)
class Baseline:
    #: Every change made before this time, by Waldur's clock, is in it.
    taken_at: float
    #: The offerings with login hosts, and those of their resources that give access.
    offerings: frozenset[str]
    resources: Mapping[str, Placement]
    #: None where `resources` may have gaps.
    mark: Mark | None
    #: Of users and offering users.
    digests: Mapping[int, int]
    #: When a project's resources, or the row with this key, were last seen to differ.
    noticed_projects: Mapping[str, float] = field(default_factory=dict)
    noticed_rows: Mapping[int, float] = field(default_factory=dict)
    #: Where the search for expired roles last ended.
    expiry_page: int = 0

    def following(self, other: "Baseline | None", now: float, since: float) -> Self:
        """This baseline, fit to replace the other: it keeps whatever differs between the two.

        What was noticed before `since` is forgotten.
        """
        if other is None:
            return self
        moved = set(self.resources.values()) ^ set(other.resources.values())
        both = self.offerings & other.offerings
        projects = {place.project: now for place in moved if place.offering in both}
        changed = {
            k: now for k, value in self.digests.items() if other.digests.get(k, value) != value
        }
        return replace(
            self,
            noticed_projects=_latest(
                since, self.noticed_projects, other.noticed_projects, projects
            ),
            noticed_rows=_latest(since, self.noticed_rows, other.noticed_rows, changed),
            expiry_page=self.expiry_page or other.expiry_page,
        )

    def same_resources(self, other: "Baseline") -> bool:
        same_list = (self.offerings, self.mark) == (other.offerings, other.mark)
        return same_list and self.resources == other.resources

    def encode(self) -> bytes:
        head = {
            "format": _FORMAT,
            "taken_at": self.taken_at,
            "offerings": sorted(self.offerings),
            "resources": self.resources,
            "mark": self.mark,
            "noticed_projects": self.noticed_projects,
            "noticed_rows": list(self.noticed_rows.items()),
            "expiry_page": self.expiry_page,
        }
        digests = b"".join(_DIGEST.pack(*pair) for pair in self.digests.items())
        return zlib.compress(json.dumps(head).encode() + b"\n" + digests)

    @classmethod
    def decode(cls, data: bytes) -> Self | None:
        """None for anything that is not a whole baseline of this format."""
        try:
            text, _, digests = zlib.decompress(data).partition(b"\n")
            head = json.loads(text)
            if head["format"] != _FORMAT:
                return None
            return cls(
                head["taken_at"],
                frozenset(head["offerings"]),
                {uuid: Placement(*place) for uuid, place in head["resources"].items()},
                head["mark"] and Mark(*head["mark"]),
                dict(_DIGEST.iter_unpack(digests)),
                head["noticed_projects"],
                dict(head["noticed_rows"]),
                head["expiry_page"],
            )
        except (zlib.error, struct.error, ValueError, KeyError, TypeError):
            return None


def _latest(since: float, *times: Mapping[Key, float]) -> dict[Key, float]:
    latest: dict[Key, float] = {}
    for each in times:
        latest |= {key: at for key, at in each.items() if at >= latest.get(key, since)}
    return latest
