"""The commands of `waldur-scim`, in the order of its help."""

from importlib.metadata import version
from typing import Annotated

import typer

from waldur_scim_tools.cli import (
    config,
    demo,
    doctor,
    explain,
    plan,
    recovery,
    status,
    sync,
    webhook,
)

app = typer.Typer(
    help="Keeps SSH entitlements in a SCIM service in step with Waldur.\n\n"
    "Settings come from the environment, or with --stack from a deployed stack.",
    epilog="Exit codes: 0 done, 1 something failed, 2 usage or settings, 3 removals held.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback with local variables would show the credentials.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_STACK_ONLY = "Commands for a deployed stack"

for anywhere in (doctor.doctor, explain.explain, plan.plan, sync.sync, demo.demo):
    app.command()(anywhere)
for in_stack in (
    status.status,
    status.history,
    recovery.held,
    recovery.approve,
    recovery.discard,
    recovery.redrive,
    recovery.resume,
):
    app.command(rich_help_panel=_STACK_ONLY)(in_stack)
app.add_typer(config.app, name="config", rich_help_panel=_STACK_ONLY)
app.add_typer(webhook.app, name="webhook", rich_help_panel=_STACK_ONLY)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"waldur-scim {version('waldur-scim-sync')}")
        raise typer.Exit


@app.callback()
def _global_options(
    show_version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="waldur-scim")
