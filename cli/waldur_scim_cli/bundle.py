"""Finds the files that come with the package and are not Python modules of it."""

from pathlib import Path

import waldur_scim


def project_root() -> Path:
    """The checkout, or the copy of its infra/ and handlers that the wheel installs."""
    package = Path(waldur_scim.__file__).parent
    if package.parent.name == "shared":
        return package.parents[1]
    return package.parent / "waldur_scim_bundle"
