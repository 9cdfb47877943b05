"""A stand-in Waldur: its data, the part of its REST API that we use, and its webhooks."""

from waldur_scim_tools.sandbox.waldur.app import WaldurApp
from waldur_scim_tools.sandbox.waldur.webhooks import deliver_webhooks
from waldur_scim_tools.sandbox.waldur.world import World

__all__ = ["WaldurApp", "World", "deliver_webhooks"]
