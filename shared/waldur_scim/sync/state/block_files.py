"""Blocks without a stack: a small file for each, in a folder beside the state file."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from waldur_scim.errors import SyncError
from waldur_scim.sync.state.blocks import Block, Blocks


class BlockFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self) -> Blocks:
        keys = []
        # Not a glob, which would take an unreadable folder for an empty one.
        with self._explaining(), suppress(FileNotFoundError, NotADirectoryError):
            keys = [path.stem for path in self._folder.iterdir() if path.suffix == ".json"]
        return self.find(keys)

    def find(self, keys: Collection[str]) -> Blocks:
        blocks = []
        for path in map(self._path, keys):
            with self._explaining(), suppress(FileNotFoundError, NotADirectoryError):
                blocks.append(Block.decode(path.read_text("utf-8", "replace"), str(path)))
        return Blocks(blocks)

    def put(self, block: Block) -> None:
        with self._explaining():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=self._folder, delete=False) as draft:
                draft.write(block.encode())
                draft.flush()
                os.fsync(draft.fileno())
            Path(draft.name).replace(self._path(block.key))

    def remove(self, block: Block) -> None:
        with self._explaining():
            self._path(block.key).unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.json"

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SyncError(
                f"the blocks in {self._folder} cannot be used: {error.strerror}"
            ) from None
