"""The settings of a process that must outlive a bad edit of them."""

from waldur_scim.errors import SettingError
from waldur_scim.settings.names import STATE, Settings
from waldur_scim.settings.sources import LocalSettings


class LastValidSettings:
    """A runtime's settings source. Settings that are read afresh count only if they are valid."""

    def __init__(self, source: LocalSettings) -> None:
        self._source, self._valid = source, source(False)

    def __call__(self, fresh: bool) -> dict[str, str]:
        if fresh:
            new = self._source(True)
            Settings.load(new, writing=False)
            if new.get(STATE) != self._valid.get(STATE):
                raise SettingError(f"a new {STATE} needs a restart")
            self._valid = new
        return self._valid
