"""Says which access is known to remain, so that no command ends on a false all-clear."""

from collections.abc import Collection

from waldur_scim.sync import queries
from waldur_scim_cli.context import Context
from waldur_scim_cli.output.terminal import count

_NAMES_SHOWN = 5


def some_of(names: Collection[str], total: int = 0) -> str:
    more = max(total, len(names)) > _NAMES_SHOWN
    return ", ".join(sorted(names)[:_NAMES_SHOWN]) + (", ..." if more else "")


def warn_of_leftovers(context: Context, *, holds: bool, orphans: bool) -> None:
    """The flags leave out what the command's own report has covered."""
    runtime, warn = context.runtime, context.watcher.warn
    context.watcher.stop()
    if left := queries.unremoved(runtime):
        warn(
            f"{count(len(left), 'user')} may still have access that should be gone "
            f"({some_of(left)}); see `waldur-scim status`"
        )
    if holds and (waiting := queries.held_removals(runtime)):
        warn(f"the removals of {count(len(waiting), 'user')} are held; see `waldur-scim held`")
    if orphans and (found := queries.orphans(runtime)) and found.number:
        warn(
            f"the last full run found SSH values on {count(found.number, 'SCIM user')} unknown to "
            f"Waldur ({some_of(found.names, found.number)}); see `waldur-scim plan --all`"
        )
