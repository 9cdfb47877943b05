"""Keeps SSH entitlements in a SCIM v2 service in step with Waldur.

The public names are the three below and the four functions in `waldur_scim.tasks`.
"""

from typing import TYPE_CHECKING

from waldur_scim.errors import ScimError, SyncError

if TYPE_CHECKING:
    from waldur_scim.scim.client import ScimClient

__all__ = ["ScimClient", "ScimError", "SyncError"]


def __getattr__(name: str) -> object:
    # Imported on demand, so that the webhook starts without httpx.
    if name == "ScimClient":
        from waldur_scim.scim.client import ScimClient

        return ScimClient
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
