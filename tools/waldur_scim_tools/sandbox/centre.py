"""A made-up HPC centre: a stand-in Waldur with one cluster, and a SCIM service."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol

from waldur_scim_tools.sandbox.server import Request, Response, Server
from waldur_scim_tools.sandbox.waldur import WaldurApp, World

NAMESPACE = "urn:ietf:dev"
HOST = "login.example.org"
SCIM_KEY = "sandbox-scim-key"
SYNC_TOKEN = "sandbox-support-token"
STAFF_TOKEN = "sandbox-staff-token"
PLAIN_TOKEN = "sandbox-plain-token"
FOREIGN_VALUE = "urn:mace:example.org:group:library"


class ScimApp(Protocol):
    api_key: str

    def __call__(self, request: Request) -> Response: ...

    def add_user(self, name: str, entitlements: Iterable[str] = ()) -> str: ...

    def delete_user(self, name: str) -> None: ...

    def entitlements(self, name: str) -> list[str]: ...

    def set_entitlements(self, name: str, values: Iterable[str]) -> None: ...


def ssh(username: str, host: str = HOST, namespace: str = NAMESPACE) -> str:
    """The entitlement of a member added by `Centre.add_member`."""
    return f"{namespace}:res:{host}:{username}01:act:ssh"


class Centre:
    def __init__(self, scim: ScimApp, release: str = "8.0.5") -> None:
        self.world = world = World()
        self.scim = scim
        self.waldur = WaldurApp(world, release)
        self.waldur_server, self.scim_server = Server(self.waldur), Server(scim)
        with self.hours_ago(72):
            self.sync_account = world.add_user("sync", support=True)
            world.add_token(self.sync_account, SYNC_TOKEN)
            world.add_token(world.add_user("admin", staff=True), STAFF_TOKEN)
            world.add_token(world.add_user("visitor"), PLAIN_TOKEN)
            self.offering = world.add_offering("Cluster", [f"ssh://{HOST}"])
            self.project = world.add_project("Climate")
            self.resource = world.add_resource(self.project, self.offering)

    @contextmanager
    def serving(self) -> Iterator[None]:
        with self.waldur_server, self.scim_server:
            yield

    @contextmanager
    def hours_ago(self, hours: float) -> Iterator[None]:
        """Backdates the changes made inside."""
        before = self.world.now
        self.world.now = lambda: time.time() - hours * 3600
        try:
            yield
        finally:
            self.world.now = before

    def add_member(self, name: str, *, role: bool = True, holds: Iterable[str] | None = ()) -> str:
        """A user with an account on the cluster. `holds=None` leaves them out of SCIM."""
        if holds is not None:
            self.scim.add_user(name, holds)
        user = self.world.add_user(name)
        self.world.set_offering_user(user, self.offering, f"{name}01")
        if role:
            self.world.grant(user, self.project)
        return user

    def settings(self) -> dict[str, str]:
        return {
            "WALDUR_API_URL": self.waldur_server.url,
            "WALDUR_API_TOKEN": SYNC_TOKEN,
            "SCIM_API_URL": self.scim_server.url,
            "SCIM_API_KEY": SCIM_KEY,
            "SCIM_URN_NAMESPACE": NAMESPACE,
            "SCIM_MEMBERSHIP_SYNC_ENABLED": "true",
        }
