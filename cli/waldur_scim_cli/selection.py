"""The options that say whom `plan` and `sync` look at."""

from typing import Annotated

import typer

from waldur_scim.errors import InputError
from waldur_scim.sync import queries
from waldur_scim.sync.results import is_orphan
from waldur_scim.sync.services import Services
from waldur_scim_cli.users import USER_HELP, User, find_user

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


def chosen_users(services: Services, names: list[str], remove_orphans: bool) -> list[User]:
    """All are found before any is acted on."""
    users = {user.key: user for user in (find_user(services, name) for name in names)}
    for user in users.values():
        if user.waldur_error:
            raise user.waldur_error
        asked = remove_orphans or services.settings.remove_orphans
        if is_orphan(user.key) and not (asked or queries.blocks(services.runtime).of(user.key, ())):
            raise InputError(
                f"Waldur has no user '{user.name}', but the SCIM service may; "
                "--remove-orphans takes our values from that account"
            )
    return list(users.values())
