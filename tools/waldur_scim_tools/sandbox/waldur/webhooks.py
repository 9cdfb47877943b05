"""Delivers events to registered hooks as Waldur does: once, unsigned, whatever the answer."""

import json
from datetime import UTC, datetime
from http.client import HTTPConnection, HTTPException
from ipaddress import ip_address
from urllib.parse import urlencode, urlsplit

from waldur_scim_tools.sandbox.waldur.records import Event, Hook
from waldur_scim_tools.sandbox.waldur.store import Store

_TIMEOUT_SECONDS = 10


def deliver_webhooks(world: Store) -> None:
    """From now on, a change to the world returns only after its hooks have been called."""

    def deliver(event: Event) -> None:
        if world.drop_webhooks or not event.reaches_hooks:
            return
        with world.lock:
            hooks = [hook for hook in world.hooks.values() if _fires(world, hook, event)]
        for hook in hooks:
            try:
                _post(hook, event)
            except (HTTPException, OSError, ValueError):
                return  # In Waldur too, a connection error skips the remaining hooks.

    world.on_event.append(deliver)


def _fires(world: Store, hook: Hook, event: Event) -> bool:
    if hook.release == "2024" and event.event_type.startswith("marketplace_offering_user_"):
        return False  # There, all of these are filed under nothing.
    author = world.users.get(hook.author)
    may_see = author is not None and author.sees_everything
    wanted = event.event_type in hook.event_types and hook.release in event.releases
    return may_see and hook.is_active and wanted


def _post(hook: Hook, event: Event) -> None:
    url = urlsplit(hook.destination_url)
    address = _loopback_address(url.hostname or "")
    if url.scheme != "http" or address is None:
        return
    payload = {
        "created": datetime.fromtimestamp(event.created, UTC).isoformat(),
        "message": event.message,
        "context": event.context,
        "event_type": event.event_type,
    }
    if hook.content_type == "json":
        content_type, body = "application/json", json.dumps(payload)
    else:
        # This sends the context's keys without their values, as Waldur does.
        content_type, body = "application/x-www-form-urlencoded", urlencode(payload, doseq=True)
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    connection = HTTPConnection(address, url.port or 80, timeout=_TIMEOUT_SECONDS)
    try:
        connection.request("POST", target, body, {"Host": url.netloc, "Content-Type": content_type})
        connection.getresponse().read()
    finally:
        connection.close()


def _loopback_address(host: str) -> str | None:
    """Decide without DNS, so that no name can lead a delivery off this machine."""
    if host == "localhost" or host.endswith(".localhost"):
        return "127.0.0.1"
    try:
        return host if ip_address(host).is_loopback else None
    except ValueError:
        return None
