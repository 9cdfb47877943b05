"""The one rule for which SCIM account a name means."""

from collections.abc import Container, Iterable

from waldur_scim.entitlements.identifiers import folded
from waldur_scim.errors import ScimError
from waldur_scim.scim.resources import Account


def choose(
    name: str, candidates: Iterable[Account], mode: str, ids_are_made_up: bool
) -> Account | None:
    """The account that `name` means, under a SCIM_USER_LOOKUP mode. Raises if several could be.

    The candidates must include every account whose id or userName is the name in any case.
    """
    by_id = {account.id: account for account in candidates}
    with_id = by_id.get(name)
    alike = [account for account in by_id.values() if account.is_named(name)]
    if mode == "path":
        # A server that ignores case in the path answers with its own spelling of the id.
        respelt = (account for account in alike if folded(account.id) == folded(name))
        return with_id or _only(name, list(respelt))
    if named := [account for account in alike if account.user_name == name] or alike:
        return _only(name, named)
    if mode == "filter" or with_id is None or ids_are_made_up:
        return None
    # A row number equals somebody's name only by chance.
    return None if with_id.user_name and name.isdecimal() else with_id


def makes_up_ids(accounts: Iterable[Account], names: Container[str]) -> bool:
    """Whether Waldur's `names` are these accounts' userNames, and the ids the server's own.

    On other servers the ids are Waldur's names, and the userNames e-mail addresses. The majority
    decides: if one odd account could, everybody there would lose access.
    """
    renamed = [a for a in accounts if a.user_name and not a.is_named(a.id)]
    by_user_name = sum(a.user_name in names and a.id not in names for a in renamed)
    return by_user_name >= max(1, sum(account.id in names for account in renamed))


def _only(name: str, accounts: list[Account]) -> Account | None:
    if len(accounts) > 1:
        raise ScimError(f"{len(accounts)} SCIM users have the userName {name}")
    return accounts[0] if accounts else None
