"""Turns a remedy into commands that can be pasted into a shell."""

from waldur_scim.settings.names import SWITCH
from waldur_scim.sync.queries import Remedy
from waldur_scim.sync.results import is_orphan
from waldur_scim_cli.context import Context


def shell_lines(context: Context, remedy: Remedy) -> list[str]:
    lines = []
    if remedy.block:
        user, reason = remedy.block
        lines.append(context.command_line("block", user, "--reason", reason))
    for handle in remedy.sync:
        flags = ["--remove-orphans"] if is_orphan(handle) else []
        lines.append(context.command_line("sync", "--user", handle, *flags))
    if remedy.switch_on and context.stack_name:
        lines.insert(0, context.command_line("config", "set", SWITCH, "true"))
    elif remedy.switch_on:
        lines = [f"{SWITCH}=true {line}" for line in lines]
    if remedy.resume:
        lines.insert(0, context.command_line("resume"))
    return lines
