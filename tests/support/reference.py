"""Loads the recordings of a real Waldur and its published schema, which live outside the repo."""

import json
import os
from pathlib import Path

import pytest

_FOLDER = os.environ.get("WALDUR_SCIM_REFERENCE_DIR")

needs_reference = pytest.mark.skipif(not _FOLDER, reason="WALDUR_SCIM_REFERENCE_DIR is not set")


FIRST, CHANGES = "waldur-recordings", "waldur-recordings-changes"


def recording(name, folder=FIRST):
    return _load(f"{folder}/{name}.json")


def recording_names(folder=FIRST):
    """Every recorded request and webhook delivery; none when the folder is not given."""
    if not _FOLDER:
        return []
    paths = Path(_FOLDER, "reference", folder).iterdir()
    return sorted(path.stem for path in paths if not path.name.startswith("_"))


def schema():
    return _load("waldur-openapi-8.0.5-subset.json")


def _load(name):
    return json.loads(Path(_FOLDER, "reference", name).read_text())
