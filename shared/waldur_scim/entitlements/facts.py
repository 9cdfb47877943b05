"""What Waldur says about a user, as far as SSH access depends on it."""

from collections.abc import Mapping
from typing import NamedTuple

RESOURCE_STATES = ("Creating", "OK", "Erred", "Updating", "Terminating", "Terminated")


class Role(NamedTuple):
    project: str
    project_name: str
    expires_at: float | None = None


class User(NamedTuple):
    uuid: str
    username: str
    active: bool
    roles: tuple[Role, ...]


class Offering(NamedTuple):
    uuid: str
    name: str
    endpoints: tuple[str, ...] = ()
    opted_in: bool = False
    login_nodes: tuple[str, ...] = ()
    #: Why Waldur's row could not be read. The hosts are then unknown, not absent.
    unreadable: str = ""


class Resource(NamedTuple):
    project: str
    offering: str
    state: str


class OfferingUser(NamedTuple):
    offering: str
    username: str
    state: str
    uuid: str = ""


class Facts(NamedTuple):
    user: User
    offerings: Mapping[str, Offering]
    offering_users: tuple[OfferingUser, ...] = ()
    #: The resources of the projects in which the user has a role.
    resources: tuple[Resource, ...] = ()
