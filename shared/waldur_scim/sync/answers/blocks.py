"""Whom `block` and `unblock` mean, and whether a blocked user's values can be called gone."""

from waldur_scim.errors import NotFound
from waldur_scim.sync.answers.standing import UserStanding
from waldur_scim.sync.identity.names import SeveralUsers, User, every_match, find_only_user
from waldur_scim.sync.results import ORPHAN_PREFIX, Result, is_orphan
from waldur_scim.sync.services import Services
from waldur_scim.sync.state.blocks import Block, Blocks
from waldur_scim.sync.state.users import known_names


def whom_to_block(services: Services, text: str) -> User:
    try:
        return find_only_user(services, text)
    except NotFound as error:
        raise NotFound(
            f"{error}. Nobody was blocked; to block a name all the same, give {ORPHAN_PREFIX}NAME"
        ) from None


def doubt_about_block(standing: UserStanding, result: Result) -> str | None:
    """Why the values cannot be called gone."""
    if result.error:
        return str(result.error)
    if standing.scim_error:
        # A stack may reach the service where this machine does not, and it verifies a removal.
        return None if result.removed else str(standing.scim_error)
    if standing.unwanted:
        return "the SCIM service still holds the values below"
    if not standing.found:
        return f"the SCIM service has no user named {standing.name}, so nothing could be checked"
    return None


def block_warnings(standing: UserStanding) -> list[str]:
    warnings = []
    if error := standing.waldur_error:
        how = "by name, until a run learns whose it is" if is_orphan(standing.user.key) else ""
        warnings.append(
            f"Waldur could not be asked ({error}), so the user is blocked "
            f"{how or 'by the UUID in our records'}."
        )
    elif is_orphan(standing.user.key):
        warnings.append("Waldur has no such user, so the block is on the name.")
    if standing.strays_unseen or standing.scim_error:
        warnings.append("Other SCIM users could not all be searched for this user's logins.")
    return warnings


def whom_to_unblock(services: Services, text: str) -> tuple[User, list[Block]]:
    """The one blocked user whom the text can mean. They may be blocked by name as well."""
    stored, blocked = services.runtime.blocks.read().all, {}
    for user in every_match(services, text):
        names = {user.name, *known_names(services.runtime.store.records([user.key]).get(user.key))}
        own = [each for each in stored if Blocks([each]).of(user.key, names)]
        if own:
            blocked[user] = own
    if len(blocked) > 1:
        raise SeveralUsers(text, blocked)
    if not blocked:
        raise NotFound(f"'{text}' is not blocked; `waldur-scim status` lists those who are")
    return blocked.popitem()
