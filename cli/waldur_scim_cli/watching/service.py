"""Installs what a system package would: an account, a settings file and the unit for `watch`."""

import os
import pwd
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from waldur_scim.errors import SettingError, SyncError, excerpt
from waldur_scim.settings.names import STATE
from waldur_scim_cli.bundle import project_root
from waldur_scim_cli.options.settings_file import SYSTEM_FILE, SYSTEM_STATE, VARIABLE

_ACCOUNT = "waldur-scim"
_UNIT = Path("/etc/systemd/system/waldur-scim.service")
_ALERTS = SYSTEM_FILE.with_name("alerts.yml")
_LINK = Path("/usr/local/bin/waldur-scim")
_COMMAND_IN_UNIT = "/opt/waldur-scim/bin/waldur-scim"
# The unit hides these from the service.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")

NEXT_STEPS = (
    f"Next, as root, fill in {SYSTEM_FILE} and run:",
    "  waldur-scim doctor",
    "  systemctl enable --now waldur-scim",
)


def install(warn: Callable[[str], None]) -> list[Path]:
    """Gives what it wrote. Of what exists, it replaces only the unit."""
    command = Path(sys.argv[0]).resolve()
    _check_surroundings(command)
    _run(["systemd-sysusers", "--inline", f'u {_ACCOUNT} - "Waldur SCIM sync"'])
    account = pwd.getpwnam(_ACCOUNT)
    as_account = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": [], "cwd": "/"}
    _run([str(command), "--version"], f" for the account {_ACCOUNT}", **as_account)
    if os.path.lexists(_LINK) and _LINK.resolve() != command:
        warn(f"{_LINK} is another program, which may use other settings; remove it and run again")
    try:
        return _write_files(command, account)
    except OSError as error:
        raise SyncError(f"{error.filename} cannot be written: {error.strerror}") from None


def _check_surroundings(command: Path) -> None:
    if os.environ.get(VARIABLE) or os.environ.get(STATE):
        raise SettingError(
            f"the service reads {SYSTEM_FILE} alone; leave out --config, {VARIABLE} and {STATE}"
        )
    if os.geteuid() != 0:
        raise SettingError("--service needs root; run it with sudo")
    for path in command, Path(sys.executable).resolve():
        if any(map(path.is_relative_to, _HIDDEN)) or not re.fullmatch(r"[\w/.+@-]+", str(path)):
            raise SettingError(
                f"the service could not run {path}; install into /opt/waldur-scim, "
                "with a Python that is not in a home folder"
            )


def _run(arguments: list[str], for_whom: str = "", **options: Any) -> None:
    try:
        subprocess.run(arguments, check=True, capture_output=True, text=True, **options)
    except OSError as error:
        raise SettingError(f"{arguments[0]} does not run{for_whom}: {error.strerror}") from None
    except subprocess.CalledProcessError as error:
        cause = excerpt(error.stderr.strip().rpartition("\n")[2])
        raise SettingError(f"{arguments[0]} failed{for_whom}: {cause}") from None


def _write_files(command: Path, account: pwd.struct_passwd) -> list[Path]:
    shipped, written = project_root() / "infra/systemd", []
    for folder, mode, owner in (
        (SYSTEM_FILE.parent, 0o755, (0, 0)),
        (SYSTEM_STATE.parent, 0o700, (account.pw_uid, account.pw_gid)),
    ):
        if not folder.exists():
            folder.mkdir()
            folder.chmod(mode)
            os.chown(folder, *owner)
    # The service may read its settings, and only root may change them.
    for path, mode, group in (SYSTEM_FILE, 0o640, account.pw_gid), (_ALERTS, 0o644, 0):
        if not os.path.lexists(path):
            path.write_bytes((shipped / path.name).read_bytes())
            os.chown(path, 0, group)
            path.chmod(mode)
            written.append(path)
    _UNIT.unlink(missing_ok=True)
    _UNIT.write_text((shipped / _UNIT.name).read_text().replace(_COMMAND_IN_UNIT, str(command)))
    _UNIT.chmod(0o644)
    written.append(_UNIT)
    if not os.path.lexists(_LINK):
        _LINK.symlink_to(command)
        written.append(_LINK)
    return written
