"""Checks the settings, with no request."""

import difflib
from collections.abc import Iterator, Mapping

from waldur_scim.errors import SettingError
from waldur_scim.settings.names import SETTINGS, SWITCH
from waldur_scim_cli.checks.check import FAIL, OK, WARN, Check

_STATES = "SCIM_RESOURCE_STATES"


def check_settings(raw: Mapping[str, str], in_stack: bool) -> Iterator[Check]:
    def how_to_set(name: str) -> str:
        return (
            f"run `waldur-scim config set {name}`" if in_stack else f"set {name} in the environment"
        )

    problems = []
    for name, setting in SETTINGS.items():
        try:
            if not setting.parse(raw.get(name)) and setting.default is None:
                problems.append(Check("settings", FAIL, f"{name} is not set", how_to_set(name)))
        except SettingError as error:
            problems.append(Check("settings", FAIL, str(error), how_to_set(name)))
    yield from problems or [Check("settings", OK, f"all {len(SETTINGS)} are valid")]
    for name in sorted(raw.keys() - SETTINGS.keys()):
        close = difflib.get_close_matches(name.upper(), SETTINGS, n=1, cutoff=0.85)
        if close or in_stack:
            fix = f"rename it to {close[0]}" if close else "delete the parameter"
            yield Check("settings", WARN, f"{name} is not a setting and is ignored", fix)
    if not problems:
        if "Updating" not in SETTINGS[_STATES].parse(raw.get(_STATES)):
            detail = "a project is locked out from the moment that someone orders a change"
            fix = f"set {_STATES} to OK,Updating,Erred,Terminating"
            yield Check("states", WARN, f"{_STATES} lacks Updating, so {detail}", fix)
        if SETTINGS[SWITCH].parse(raw.get(SWITCH)):
            yield Check("switch", OK, "the sync is on")
        else:
            yield Check("switch", WARN, "the sync is off", f"set {SWITCH} to true when ready")
