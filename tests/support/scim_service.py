"""A ScimService for the centre in the environment, which skips its waits."""

import os

from tests.support.harness import SkippingClock
from waldur_scim.http.client import Network
from waldur_scim.scim.service import ScimService
from waldur_scim.settings.names import Settings


def scim_service(clock=None, **settings):
    loaded = Settings.load({**os.environ, **settings}, writing=False)
    return ScimService(loaded, Network(clock or SkippingClock()))
