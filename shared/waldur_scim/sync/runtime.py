"""What the sync needs from the place where it runs, and its long-lived clients."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from waldur_scim.errors import NotConfigured
from waldur_scim.http import Network
from waldur_scim.parallel import Progress
from waldur_scim.scim.service import ScimService
from waldur_scim.settings import SETTINGS, Settings
from waldur_scim.sync.jobs import Job, Result
from waldur_scim.sync.store import Store
from waldur_scim.waldur.client import WaldurClient

#: Gives the settings as text. The argument asks it to bypass its cache.
SettingsSource = Callable[[bool], Mapping[str, str]]
# Kept back from the work, for saving its results.
_SAVING_SECONDS = 8


class Dispatcher(Protocol):
    """Hands work to other invocations."""

    def send(self, jobs: Sequence[Job]) -> None: ...

    def plan_full_run(self, run_id: str, hop: int) -> None: ...

    def recover_dead_letters(self, absorb: Callable[[Job], None]) -> None:
        """Queues well-formed role changes again, and passes bulk jobs to `absorb`."""


class Observer:
    """Hears how the work goes. This one ignores it."""

    def metric(self, name: str, value: float) -> None:
        pass

    def results(self, results: Sequence[Result]) -> None:
        pass

    def progress(self, label: str) -> Progress:
        return lambda done, total: None


class Runtime:
    """Serves one invocation at a time. `alone` means that nothing else shares the load caps."""

    dispatcher: Dispatcher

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
                settings.waldur_url, settings.waldur_token, settings.waldur_ca, self.network
            )
            scim = ScimService(
                settings.scim_url,
                settings.scim_key,
                base_path=settings.base_path,
                auth_scheme=settings.auth_scheme,
                user_lookup=settings.user_lookup,
                use_etags=settings.use_etags,
                ca_bundle=settings.scim_ca,
                network=self.network,
            )
            self._clients = settings, waldur, scim
        return self._clients[1:]

    def _reload_secret(self, name: str) -> str:
        return str(SETTINGS[name].parse(self.source(True).get(name)))
