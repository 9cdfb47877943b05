"""Blocks without a stack: a small file for each, in a folder beside the state file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from waldur_scim.errors import SyncError
from waldur_scim.sync.state.blocks import Block, Blocks


class BlockFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self) -> Blocks:
        blocks, paths = [], []
        with self._explaining():
            # Not a glob, which would take an unreadable folder for an empty one.
            with suppress(FileNotFoundError, NotADirectoryError):
                paths = [path for path in self._folder.iterdir() if path.suffix == ".json"]
            for path in paths:
                with suppress(FileNotFoundError):
                    blocks.append(Block.decode(path.read_text("utf-8", "replace"), str(path)))
        return Blocks(blocks)

    def put(self, block: Block) -> None:
        with self._explaining():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=self._folder, delete=False) as draft:
                draft.write(block.encode())
                draft.flush()
                os.fsync(draft.fileno())
            Path(draft.name).replace(self._path(block))

    def remove(self, block: Block) -> None:
        with self._explaining():
            self._path(block).unlink(missing_ok=True)

    def _path(self, block: Block) -> Path:
        return self._folder / f"{block.key}.json"

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SyncError(
                f"the blocks in {self._folder} cannot be used: {error.strerror}"
            ) from None
