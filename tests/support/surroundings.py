"""Things that go wrong around the sync."""

import time

from waldur_scim.clock import Clock
from waldur_scim_tools.sandbox.server import json_response

HOUR = 3600


def refuse(server, status, method=None):
    server.intercept = lambda request, app: (
        json_response(status, {}) if method in (None, request.method) else app(request)
    )


def set_host_clock(monkeypatch, hours_ahead):
    """For commands in this process. Waldur's clock stays as it is."""
    monkeypatch.setattr(Clock, "now", lambda self: time.time() + hours_ahead * HOUR)


def let_hours_pass(monkeypatch, centre, hours_from_now):
    set_host_clock(monkeypatch, hours_from_now)
    centre.world.now = Clock().now
