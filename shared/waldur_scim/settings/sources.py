"""Where the settings come from without a stack: the environment, a file, and secrets' own files."""

import codecs
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from waldur_scim.errors import SettingError
from waldur_scim.settings.names import SECRET_FILES
from waldur_scim.settings.parsers import trimmed

ENVIRONMENT = "the environment"
_LARGEST_FILE = 4 * 1024 * 1024


class Entry(NamedTuple):
    text: str
    #: Such as "the environment".
    origin: str
    #: The file that holds the text.
    file: Path | None = None


class SettingsFile(NamedTuple):
    path: Path
    read: Callable[[Path], dict[str, Entry]]


class LocalSettings:
    """A runtime's settings source. The environment wins over the settings file."""

    def __init__(self, environment: Mapping[str, str], file: SettingsFile | None = None) -> None:
        self._environment, self.file = dict(environment), file
        self.entries = self._read()

    def __call__(self, fresh: bool) -> dict[str, str]:
        """`fresh` reads every file again. If that fails, the settings stay as they were."""
        if fresh:
            self.entries = self._read()
        return {name: entry.text for name, entry in self.entries.items()}

    def _read(self) -> dict[str, Entry]:
        # A container's tools pass on an unset variable as an empty one.
        entries = {
            name: Entry(text, ENVIRONMENT) for name, text in self._environment.items() if text
        }
        given = {SECRET_FILES.get(name, name) for name in entries}
        for name, entry in (self.file.read(self.file.path) if self.file else {}).items():
            if entry.text and SECRET_FILES.get(name, name) not in given:
                entries[name] = entry
        for pointer, name in SECRET_FILES.items():
            if pointer in entries and name in entries:
                raise SettingError(f"{name} and {pointer} are both set; remove one")
            if pointer in entries:
                entries[name] = _secret_in_file(pointer, entries.pop(pointer))
        return entries


def _secret_in_file(pointer: str, entry: Entry) -> Entry:
    path = Path(os.path.expanduser(trimmed(entry.text)))  # noqa: PTH111
    # The path is never quoted: it may be the secret itself, set under the wrong name.
    text = read_text(path, f"the file that {pointer} names")
    if not trimmed(text):
        raise SettingError(f"the file that {pointer} names is empty")
    return Entry(text, f"{pointer} in {entry.origin}", path)


def read_text(path: Path, what: str) -> str:
    """As editors and shells save it. Bytes that are no text become U+FFFD."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise SettingError(f"{what} cannot be read: {error.strerror}") from None
    if len(content) > _LARGEST_FILE:
        raise SettingError(f"{what} is over {_LARGEST_FILE // 1024**2} MB")
    return content.decode(_encoding(content), "replace")


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero byte of its first character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0), "utf-8-sig")
