"""What the sync needs from the place where it runs, and its long-lived clients."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from waldur_scim.errors import NotConfigured
from waldur_scim.http.client import Network
from waldur_scim.http.parallel import Progress
from waldur_scim.scim.service import ScimService
from waldur_scim.settings.names import SETTINGS, Settings
from waldur_scim.sync.queue.dispatcher import Dispatcher
from waldur_scim.sync.results import Result
from waldur_scim.sync.state.blocks import BlockList, NoBlockList
from waldur_scim.sync.state.store import Store
from waldur_scim.waldur.client import WaldurClient

#: Gives the settings as text. The argument asks it to bypass its cache.
SettingsSource = Callable[[bool], Mapping[str, str]]
# Kept back from the work, for saving its results.
_SAVING_SECONDS = 8


class Observer:
    """Hears how the work goes. This one only logs warnings."""

    def metric(self, name: str, value: float) -> None:
        pass

    def warn(self, message: str) -> None:
        logging.getLogger(__name__).warning("%s", message)

    def results(self, results: Sequence[Result]) -> None:
        pass

    def progress(self, label: str) -> Progress:
        return lambda done, total: None


class Runtime:
    """Serves one invocation at a time. `alone` means that nothing else shares the load caps."""

    dispatcher: Dispatcher
    #: False where the store ends with this process.
    remembers = True
    state_file: Path | None = None
    blocks: BlockList = NoBlockList()

    def __init__(
        self,
        source: SettingsSource,
        store: Store,
        observer: Observer | None = None,
        network: Network | None = None,
        *,
        alone: bool = False,
    ) -> None:
        self.source = source
        self.store = store
        self.observer = observer or Observer()
        self.network = replace(network or Network(), reload_secret=self._reload_secret)
        self.clock = self.network.clock
        self.alone = alone
        #: When this invocation is killed, and so when its leases may pass to another.
        self.ends_at = math.inf
        self._clients: tuple[Settings, WaldurClient, ScimService] | None = None

    @property
    def deadline(self) -> float:
        """No request to Waldur or the SCIM service runs past this."""
        return self.ends_at - _SAVING_SECONDS

    @property
    def seconds_left(self) -> float:
        """Never more than Lambda's longest invocation, so that a part of it can be reserved."""
        return max(0, min(self.deadline - self.clock.now(), 900))

    def settings(self, *, writing: bool) -> Settings:
        try:
            settings = Settings.load(self.source(False), writing=writing)
        except NotConfigured:
            # No work is skipped on the word of a cache: the operator may just have switched on.
            settings = Settings.load(self.source(True), writing=writing)
        logging.getLogger("waldur_scim").setLevel(settings.log_level)
        return settings

    def clients(self, settings: Settings) -> tuple[WaldurClient, ScimService]:
        """Kept while the settings stand, with their connections and what they have learnt."""
        if self._clients is None or self._clients[0] != settings:
            for client in self._clients[1:] if self._clients else ():
                client.http.close()
            waldur = WaldurClient(
                settings.waldur_url,
                settings.waldur_token,
                settings.waldur_ca,
                self.network,
                settings.waldur_timeout,
            )
            scim = ScimService(settings, self.network)
            self._clients = settings, waldur, scim
        return self._clients[1:]

    def _reload_secret(self, name: str) -> str:
        return str(SETTINGS[name].parse(self.source(True).get(name)))
