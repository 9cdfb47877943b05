"""Tells systemd how the service stands, as sd_notify(3) describes."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    """Does nothing where systemd did not start us."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), address)
