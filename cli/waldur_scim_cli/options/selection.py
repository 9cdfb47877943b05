"""The options that say whom `plan` and `sync` look at."""

from typing import Annotated

import typer

USER_HELP = "A username in any case, UUID, login, e-mail address or former name."
Everybody = Annotated[bool, typer.Option("--all", help="Every user.")]
Recent = Annotated[
    bool, typer.Option("--recent", help="Users who changed lately, as the hourly run finds them.")
]
Users = Annotated[
    list[str] | None,
    typer.Option("--user", metavar="USER", help=f"{USER_HELP} Can be repeated."),
]
RemoveOrphans = Annotated[
    bool,
    typer.Option("--remove-orphans", help="Also clear SCIM users whom Waldur does not know."),
]


def check(everybody: bool, recent: bool, users: list[str] | None, remove_orphans: bool) -> None:
    if everybody + recent + bool(users) != 1:
        raise typer.BadParameter("give exactly one of --all, --recent and --user")
    if remove_orphans and recent:
        raise typer.BadParameter("--remove-orphans needs --all or --user")
