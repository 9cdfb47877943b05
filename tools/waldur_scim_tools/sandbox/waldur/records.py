"""The rows of Waldur's database. Times are Unix seconds; references are UUIDs."""

from dataclasses import dataclass, field
from typing import Any

RELEASES = ("2024", "8.0.5", "8.1.3")
RESOURCE_STATES = ("Creating", "OK", "Erred", "Updating", "Terminating", "Terminated")
OFFERING_STATES = ("Draft", "Active", "Paused", "Archived", "Unavailable")
OFFERING_USER_STATES = (
    "Requested",
    "Creating",
    "Pending account linking",
    "Pending additional validation",
    "OK",
    "Requested deletion",
    "Deleting",
    "Deleted",
    "Error creating",
    "Error deleting",
)


@dataclass(slots=True)
class User:
    uuid: str
    username: str
    active: bool
    staff: bool
    support: bool
    modified: float
    email: str

    @property
    def sees_everything(self) -> bool:
        return self.staff or self.support

    @property
    def full_name(self) -> str:
        return f"{self.username.title()} Example"


@dataclass(slots=True)
class Project:
    uuid: str
    name: str


@dataclass(slots=True)
class Role:
    uuid: str
    user: str
    scope: str
    scope_type: str
    name: str
    expires: float | None
    created: float
    modified: float
    active: bool = True
    granter: str | None = None


@dataclass(slots=True)
class Offering:
    uuid: str
    name: str
    endpoints: list[str]
    plugin_options: dict[str, Any]
    created: float
    modified: float
    state: str = "Active"
    provider: str = ""  # The name of another organisation than the usual one.


@dataclass(slots=True)
class Resource:
    uuid: str
    name: str
    project: str
    offering: str
    state: str
    created: float
    modified: float
    paused: bool = False
    restrict_member_access: bool = False


@dataclass(slots=True)
class OfferingUser:
    uuid: str
    user: str
    offering: str
    username: str | None
    state: str
    created: float
    modified: float
    restricted: bool = False


@dataclass(slots=True)
class Event:
    uuid: str
    created: float
    event_type: str
    message: str
    context: dict[str, str]
    reaches_hooks: bool
    releases: tuple[str, ...]  # Those that log it.


@dataclass(slots=True)
class Hook:
    uuid: str
    author: str
    created: float
    modified: float
    release: str
    destination_url: str = ""
    event_types: list[str] = field(default_factory=list)
    event_groups: list[str] = field(default_factory=list)
    content_type: str = "json"
    is_active: bool = True
