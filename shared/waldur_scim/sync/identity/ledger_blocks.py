"""A block is kept twice: in the list of blocks, which decides, and as a copy in the ledger."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from waldur_scim.sync.runtime import Runtime
from waldur_scim.sync.state import ledger
from waldur_scim.sync.state.blocks import Block, Blocks, key_of
from waldur_scim.sync.state.users import UserRecord
from waldur_scim.sync.state.work_entry import Lane, WorkEntry
from waldur_scim.sync.user_keys import is_orphan

# SSM does not promise that a read shows a recent write, so for this long the ledger decides.
_SECONDS_TO_SHOW = 5 * 60


def in_force(stored: Blocks, records: Iterable[UserRecord], now: float) -> Blocks:
    blocks = {block.key: block for block in stored.all}
    for record in records:
        just_lifted = record.lifted and 0 <= now - record.lifted.lifted_at < _SECONDS_TO_SHOW
        if just_lifted and (own := blocks.get(key_of(record.user))) and record.has_lifted(own):
            del blocks[own.key]
        if (copy := record.block) is None or record.has_lifted(copy):
            continue
        if block := blocks.get(copy.key):
            accounts = dict.fromkeys((*block.accounts, *copy.accounts))
            blocks[copy.key] = replace(block, accounts=tuple(accounts))
        elif copy.user == record.user and 0 <= now - copy.at < _SECONDS_TO_SHOW:
            blocks[copy.key] = copy
    return Blocks(blocks.values())


def copy_to_ledger(runtime: Runtime, block: Block) -> None:
    runtime.store.link([ledger.blocked_link(block.user)])
    # If a worker has the user's lease, mark the user, so that the next sync makes the copy.
    if kept_out := _set_copy(runtime, block.user, block):
        mark = WorkEntry.new(Lane.RETRY_GRANT, runtime.clock.now(), "block")
        runtime.store.mark(dict.fromkeys(kept_out, mark))


def pin(runtime: Runtime, found: Mapping[str, tuple[str, Block]]) -> None:
    """Updates the users' blocks with what a sync has learnt about them.

    `found` has each user's name and block. A block on a name is moved to the user's UUID, and every
    block gets the id of the user's account. Both facts then survive the loss of the store.
    """
    stored = runtime.blocks.find({block.key for _, block in found.values()}) if found else Blocks()
    replaced = set()
    for user, (username, block) in found.items():
        before = stored.of(block.user, ())
        # The block may have been lifted or replaced since the user was read.
        if before is None or before.at != block.at:
            continue
        if is_orphan(block.user) and not is_orphan(user):
            replaced.add(before)
            block = replace(block, user=user, username=username)
        if block != before:
            runtime.blocks.put(block)
            copy_to_ledger(runtime, block)
    for block in sorted(replaced, key=lambda block: block.key):
        runtime.blocks.remove(block)
        _set_copy(runtime, block.user, None)
        runtime.store.unlink([ledger.blocked_link(block.user)])


def _set_copy(runtime: Runtime, user: str, block: Block | None) -> set[str]:
    settings = runtime.settings(writing=False)

    def change(record: UserRecord) -> None:
        record.block, record.service = block, record.service or settings.scim_service
        if block and block.username:
            # The user may be renamed before any sync has looked under this name.
            record.remember_name(block.username)

    return ledger.edit(runtime.store, runtime.clock, [user], change, runtime.keep_until(settings))
