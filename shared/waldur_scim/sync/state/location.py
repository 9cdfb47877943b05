"""Where the state is kept without a stack."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from waldur_scim.errors import SettingError
from waldur_scim.settings.names import SETTINGS
from waldur_scim.settings.parsers import trimmed

VARIABLE = "WALDUR_SCIM_STATE"


def named_file(environment: Mapping[str, str]) -> Path | None:
    text = trimmed(environment.get(VARIABLE, ""))
    return None if text.lower() in ("", "none") else Path(os.path.expanduser(text))  # noqa: PTH111


def default_file(environment: Mapping[str, str]) -> Path | None:
    """One for each pair of services. None if a file is named or refused, or a URL is unusable."""
    if trimmed(environment.get(VARIABLE, "")):
        return None
    try:
        waldur, scim, base_path = (
            SETTINGS[name].parse(environment.get(name))
            for name in ("WALDUR_API_URL", "SCIM_API_URL", "SCIM_BASE_PATH")
        )
    except SettingError:
        return None
    if not (waldur and scim):
        return None
    # Another spelling of the same address must not start afresh, with nobody blocked.
    base_path = base_path.lower().rstrip("/")
    pair = waldur.lower().removesuffix("/api"), scim.lower().removesuffix(base_path) + base_path
    name = hashlib.sha256(" ".join(pair).encode()).hexdigest()[:16]
    folder = Path(environment.get("XDG_STATE_HOME", ""))
    if not folder.is_absolute():
        folder = Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return folder / "waldur-scim" / f"{name}.sqlite3"
