"""Ties a block that was made by name, while Waldur was out of reach, to that name's user."""

from dataclasses import replace

from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.services import Services


def pin_blocks(services: Services) -> None:
    """From then on the block follows the user through renames."""
    blocks = services.runtime.blocks
    for block in blocks.read().all:
        if not is_orphan(block.user):
            continue
        namesakes = services.waldur.users_named(block.username)
        exact = [found for found in namesakes if found[1] == block.username]
        for user, username in exact or namesakes:
            blocks.put(replace(block, user=user, username=username))
        if namesakes:
            blocks.remove(block)
