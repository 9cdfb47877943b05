"""A block is kept twice: in the list of blocks, which decides, and as a copy in the ledger."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import ledger
from waldur_scim.sync.state.blocks import Block, Blocks
from waldur_scim.sync.state.users import UserRecord

# SSM does not promise that a read shows a recent write, so a new block's copy counts this long.
_SECONDS_TO_SHOW = 5 * 60


def in_force(stored: Blocks, records: Iterable[UserRecord], now: float) -> Blocks:
    blocks = {block.key: block for block in stored.all}
    for record in records:
        if (copy := record.block) is None:
            continue
        if block := blocks.get(copy.key):
            accounts = dict.fromkeys((*block.accounts, *copy.accounts))
            blocks[copy.key] = replace(block, accounts=tuple(accounts))
        elif copy.user == record.user and 0 <= now - copy.at < _SECONDS_TO_SHOW:
            blocks[copy.key] = copy
    return Blocks(blocks.values())


def keep(runtime: Runtime, block: Block) -> None:
    """Stores both, and has the next run look at the user."""
    runtime.blocks.put(block)
    # These two need no lease. If a worker has it, the next sync makes the copy.
    runtime.store.link([ledger.blocked_link(block.user)])
    runtime.store.mark_due([block.user], runtime.clock.now())
    _set_copy(runtime, block.user, block)


def pin(runtime: Runtime, found: Mapping[str, tuple[str, Block]]) -> None:
    """Stores what a look at these users, given with their names, has added to their blocks.

    A block on a name becomes one on its user, and every block names the user's account. Both
    then outlive the store.
    """
    stored = runtime.blocks.find({block.key for _, block in found.values()}) if found else Blocks()
    replaced = set()
    for user, (username, block) in found.items():
        before = stored.of(block.user, ())
        # It may have been lifted, or made anew, since the look.
        if before is None or before.at != block.at:
            continue
        if is_orphan(block.user) and not is_orphan(user):
            replaced.add(before)
            block = replace(block, user=user, username=username)
        if block != before:
            keep(runtime, block)
    for block in sorted(replaced, key=lambda block: block.key):
        runtime.blocks.remove(block)
        _set_copy(runtime, block.user, None)
        runtime.store.unlink([ledger.blocked_link(block.user)])


def _set_copy(runtime: Runtime, user: str, block: Block | None) -> None:
    settings = runtime.settings(writing=False)

    def change(record: UserRecord) -> None:
        record.block, record.service = block, record.service or settings.scim_service
        if block and block.username:
            # The user may be renamed before any sync has looked under this name.
            record.written.setdefault(block.username, [])

    ledger.edit(runtime.store, runtime.clock, [user], change, runtime.keep_until(settings))
