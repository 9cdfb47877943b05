"""A host name with several addresses, some of which drop every packet."""

import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from waldur_scim.errors import SyncError
from waldur_scim.http.client import Network
from waldur_scim.http.limits import RequestLimits
from waldur_scim.waldur.client import WaldurClient
from waldur_scim_tools.sandbox.centre import SYNC_TOKEN

SILENT = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]
SECONDS = 1.5


@pytest.fixture
def behind(centre, monkeypatch):
    """Gives a client of Waldur under a name with these addresses, and each wait that it set."""
    port, resolve, waits = urlsplit(centre.waldur_server.url).port, socket.getaddrinfo, []

    class Noting(socket.socket):
        def connect(self, address):
            waits.append(self.gettimeout())
            super().connect(address)

    def start(addresses):
        def addresses_of(host, *arguments, **options):
            hosts = addresses if host == "localhost" else [host]
            return [found for each in hosts for found in resolve(each, *arguments, **options)]

        monkeypatch.setattr(socket, "getaddrinfo", addresses_of)
        monkeypatch.setattr(socket, "socket", Noting)
        waldur = WaldurClient(f"http://localhost:{port}/api", SYNC_TOKEN, "", Network(), 30)
        sockets.callback(waldur.http.close)
        waldur.http.limits = RequestLimits(deadline=waldur.http.clock.now() + SECONDS)
        return waldur, waits

    with ExitStack() as sockets:
        for address in SILENT:
            # Linux drops new connections while a listener's backlog is full.
            sockets.enter_context(socket.create_server((address, port), backlog=0))
            sockets.enter_context(socket.create_connection((address, port)))
        yield start


def test_three_silent_addresses_share_the_time_that_is_left(behind):
    waldur, waits = behind(SILENT)
    with pytest.raises(SyncError):
        waldur.caller()
    assert len(waits) == 3
    assert sum(waits) <= SECONDS


def test_an_address_that_answers_is_reached_behind_a_silent_one(behind):
    waldur, waits = behind([SILENT[0], "127.0.0.1"])
    assert waldur.caller().uuid
    assert len(waits) == 2
