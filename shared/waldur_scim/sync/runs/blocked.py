"""Ties a block that was made by name, while Waldur was out of reach, to that name's user."""

from dataclasses import replace

from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.services import Services
from waldur_scim.sync.state.users import known_names


def pin_blocks(services: Services) -> None:
    """From then on the block follows the user through renames."""
    blocks = services.runtime.blocks
    for block in blocks.read().all:
        if not is_orphan(block.user):
            continue
        users = _users_meant(services, block.username)
        for user, username in users:
            blocks.put(replace(block, user=user, username=username))
        if users:
            blocks.remove(block)


def _users_meant(services: Services, name: str) -> list[tuple[str, str]]:
    """Our records come first, because the user may have been renamed since the block was made."""
    on_record = [
        (user, record.username)
        for user, record in services.runtime.store.records().items()
        if not is_orphan(user) and name in known_names(record)
    ]
    if on_record:
        return on_record
    namesakes = services.waldur.users_named(name)
    return [found for found in namesakes if found[1] == name] or namesakes
