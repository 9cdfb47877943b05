"""The requests that we make to Waldur. Each row is checked against the filter that was meant."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from waldur_scim.entitlements.facts import Offering, OfferingUser, Resource, User
from waldur_scim.entitlements.identifiers import as_uuid, folded
from waldur_scim.errors import TooManyRows, WaldurError
from waldur_scim.http.client import Http, Network, Params
from waldur_scim.http.credentials import Credential
from waldur_scim.http.failures import Service
from waldur_scim.http.tls import ClientCertificate
from waldur_scim.waldur import rows
from waldur_scim.waldur.paging import MAX_ROWS, QueryTooLong, in_parts, read_all, read_page
from waldur_scim.waldur.rows import BadRow, Row

SERVICE = Service(
    "Waldur",
    WaldurError,
    "WALDUR_API_URL",
    "WALDUR_TIMEOUT_SECONDS",
    "application/json",
    "WALDUR_CA_BUNDLE",
    secret_keys=("token", "secret_options"),
    ignores_unknown_parameters=True,
)
USERS = "/users/"
OFFERING_USERS = "/marketplace-offering-users/"
OFFERINGS = "/marketplace-provider-offerings/"
RESOURCES = "/marketplace-resources/"
_RIGHTS_TRUSTED_FOR = 60
_LONGEST_TEXT = 320
_MAX_SEARCHED = 900
_MAX_SHARERS = 50
_NO_SUCH_TEXT = "no-such-text-" + "f" * 32
T = TypeVar("T")


@dataclass
class Abilities:
    #: `offering_uuid=` takes several UUIDs.
    offering_lists: bool = True
    #: The offerings that we name come in one request: by `uuid_list=`, or as there are so few.
    offerings_at_once: bool = True
    #: `username_list=` filters.
    username_lists: bool = True
    #: `modified=` takes a time, not only a date.
    modified_times: bool = True
    #: `modified=` filters users.
    modified_users: bool = True


class Caller(NamedTuple):
    username: str
    is_staff: bool
    is_support: bool
    uuid: str | None


def token_expiry(token: str) -> int | None:
    """A personal token has the form `w_<when it expires>_<random>`."""
    match = re.match(r"w_([0-9]{1,11})_", token)
    return int(match[1]) if match else None


def _auth_header(token: str) -> dict[str, str]:
    return {"Authorization": f"{'Bearer' if token.startswith('w_') else 'Token'} {token}"}


class WaldurClient:
    def __init__(
        self,
        url: str,
        token: str,
        ca_bundle: str,
        network: Network,
        timeout: float = 30,
        *,
        client_cert: str = "",
        client_key: str = "",
    ) -> None:
        base_url = url[:-4] if url.lower().endswith("/api") and url.count("/") > 2 else url
        credential = Credential("WALDUR_API_TOKEN", token, _auth_header, network.reload_secret)
        certificate = ClientCertificate("WALDUR", client_cert, client_key)
        self.http = Http(
            SERVICE, f"{base_url}/api", credential, ca_bundle, certificate, network, timeout
        )
        self._rights_checked_at = -math.inf
        self.able = Abilities()
        self._has_states = False
        #: A personal token may be bound to entities, which shortens lists whoever owns it.
        self.may_be_bound = token.startswith("w_")

    def now(self) -> float:
        """The time by Waldur's clock. It costs a request only if Waldur has not yet answered."""
        if self.http.clock_offset is None:
            self.check_rights()
        return self.http.clock.now() + (self.http.clock_offset or 0)

    def caller(self) -> Caller:
        fields = {"field": ("uuid", "username", "is_staff", "is_support")}
        try:
            # A Waldur that ignores `field` puts the account's token in this reply.
            body = self.http.request("GET", "/users/me/", fields, confidential=True).json()
        except WaldurError as error:
            if error.status != 404:
                raise
            body = None
        if not isinstance(body, dict) or not {"uuid", "username"} & body.keys():
            raise WaldurError("WALDUR_API_URL does not lead to Waldur's API", stops_run=True)
        is_staff, is_support = body.get("is_staff") is True, body.get("is_support") is True
        return Caller(
            str(body.get("username", "")), is_staff, is_support, as_uuid(body.get("uuid"))
        )

    def check_rights(self) -> Caller:
        """Requires staff or support. Others get short lists, which would read as lost access."""
        self._rights_checked_at = -math.inf
        try:
            caller = self.caller()
        except WaldurError as error:
            # Nobody can be synced without this answer.
            advice = "; check WALDUR_API_TOKEN" if error.status == 403 else ""
            raise WaldurError(
                f"{error}{advice}", status=error.status, transient=error.transient, stops_run=True
            ) from error
        if not (caller.is_staff or caller.is_support):
            raise WaldurError(
                "WALDUR_API_TOKEN belongs to an account that is neither staff nor support, "
                "so Waldur hides most users from it",
                stops_run=True,
            )
        self._rights_checked_at = self.http.clock.now()
        return caller

    def check_rights_unless_recent(self) -> None:
        """Skips the check if one has passed in the last minute.

        That is safe before `self.user()`, which checks again if the row is missing or incomplete.
        """
        if self.http.clock.now() - self._rights_checked_at > _RIGHTS_TRUSTED_FOR:
            self.check_rights()

    def check_usable(self, failure: WaldurError) -> None:
        """After one read failed: stops the run if the cause is Waldur, its URL or the token."""
        if not failure.stops_run and (failure.transient or failure.status in (403, 404)):
            self.check_rights()

    def user(self, uuid: str) -> User | None:
        """None only where Waldur, asked with enough rights, says that there is no such user."""
        row = self._user_row(uuid)
        if row is None:
            # A weak token also gets 404, so check the rights before and after asking again.
            self.check_rights()
            row = self._user_row(uuid)
        if row is None or "is_active" not in row:
            self.check_rights()
        if row is not None and rows.uuid(row) != uuid:
            raise WaldurError(f"Waldur answered with another user than {uuid}")
        return None if row is None else rows.user(row)

    def _user_row(self, uuid: str) -> Row | None:
        return self.row(USERS, uuid, rows.USER_FIELDS)

    def row(self, path: str, uuid: str, fields: Sequence[str]) -> Row | None:
        """None where there is no such row, or the token may not see it."""
        try:
            body = self.http.request("GET", f"{path}{uuid}/", {"field": fields}).json()
        except WaldurError as error:
            # A wrong URL or a proxy gives a 404 too, but not in this shape.
            if error.status == 404 and isinstance(error.body, dict) and "detail" in error.body:
                return None
            raise
        if not isinstance(body, dict):
            raise WaldurError("Waldur's reply is not a JSON object; check WALDUR_API_URL")
        return body

    def users_at_once(self, usernames: Sequence[str]) -> list[User]:
        """Reads several users in one request. It may miss some of them or return others."""
        params: Params = {"username_list": ",".join(usernames), "field": rows.USER_FIELDS}
        found = (row for part in in_parts(params, "username_list") for row in self._listed(part))
        parsed = (rows.or_error(rows.user, row) for row in found)
        return [user for user in parsed if isinstance(user, User)]

    def _listed(self, params: Params) -> list[Row]:
        if not self.able.username_lists:
            return []
        asked = len(str(params["username_list"]).split(","))
        try:
            total, found = read_page(self.http, USERS, params, 1, asked, retry=False)
        except WaldurError as error:
            if error.stops_run:
                raise
            # One user's row may be what broke the list.
            self.able.username_lists &= error.status != 400
            return []
        self.able.username_lists &= total <= asked
        return found

    def uuid_of(self, username: str) -> str | None:
        """The user with exactly this username."""
        found = self._users_by("username", "username", username)
        return next((uuid for uuid, name in found if name == username), None)

    def users_named(self, username: str) -> list[tuple[str, str]]:
        """The UUID and username of each user with this username in any letter case."""
        try:
            return self._users_by("query", "username", username)
        except TooManyRows:
            # A short name is part of too many others. Waldur's own are in lower case.
            return self._users_by("username", "username", folded(username))

    def users_with_email(self, address: str) -> list[tuple[str, str]]:
        return self._users_by("email", "email", address)

    def users_with_login(self, login: str) -> list[tuple[str, str]]:
        """The UUID and username of each user who has exactly this login on some offering."""
        params: Params = {"o": "created", "field": ("uuid", "username", "user_uuid")}
        found = self._search(OFFERING_USERS, params, "query", "username", login)
        owners = {rows.uuid(row, "user_uuid") for row in found if row["username"] == login}
        if len(owners) > _MAX_SHARERS:
            raise TooManyRows(f"{len(owners)} users share this login; the limit is {_MAX_SHARERS}")
        # An offering's privacy settings can keep the Waldur username out of its rows.
        return [(user.uuid, user.username) for user in map(self.user, sorted(owners)) if user]

    def _users_by(self, by: str, key: str, text: str) -> list[tuple[str, str]]:
        found = self._search(USERS, {"field": sorted({"uuid", "username", key})}, by, key, text)
        return sorted((rows.uuid(row), rows.field(row, "username", str)) for row in found)

    def _search(self, path: str, params: Params, by: str, key: str, text: str) -> list[Row]:
        """The rows whose `key` is the text in any case. The filter `by` may also match parts."""
        if not text.strip() or not text.isprintable() or len(text) > _LONGEST_TEXT:
            return []
        # If Waldur ignores `username`, the whole list is the only way to an answer.
        limit = MAX_ROWS if by == "username" else _MAX_SEARCHED
        try:
            found = self.rows(path, {**params, by: text}, limit, shrinking=False)
        except TooManyRows:
            if not self._ignores(path, by):
                raise
            raise TooManyRows(f"this Waldur ignores the search {by}= at {path}") from None
        matches = [row for row in found if folded(str(row.get(key) or "")) == folded(text)]
        if by != "username" or not matches:
            self.check_rights()
        return matches

    def _ignores(self, path: str, by: str) -> bool:
        return read_page(self.http, path, {by: _NO_SUCH_TEXT, "field": "uuid"}, 1, 1).total > 0

    def offerings(self) -> dict[str, Offering]:
        params: Params = {"o": "created", "field": rows.OFFERING_FIELDS}
        found = map(rows.offering, self.rows(OFFERINGS, params))
        return {offering.uuid: offering for offering in found}

    def has_states(self, found: list[Row]) -> bool:
        """Whether this Waldur's offering users have a state.

        Once a row has had one, a row without is an error.
        """
        if any("state" in row for row in found):
            self._has_states = True
        elif found and not self._has_states:
            # A release without states also takes no list of offerings.
            self.able.offering_lists = False
        return self._has_states

    def offering_users(self, user: str) -> tuple[OfferingUser | BadRow, ...]:
        params: Params = {"user_uuid": user, "o": "created", "field": rows.OFFERING_USER_FIELDS}
        found = self.rows(OFFERING_USERS, params, shrinking=False)
        has_states = self.has_states(found)
        own = (row for row in found if rows.may_be(row, "user_uuid", [user]))
        return tuple(sorted(rows.or_bad_row(rows.offering_user, row, has_states) for row in own))

    def resources(
        self, project: str, offerings: Collection[str] | None, limit: int = MAX_ROWS
    ) -> tuple[Resource | BadRow, ...]:
        """The project's resources of these offerings, or of any."""
        found = self.resource_rows(project, offerings, limit)
        return tuple(sorted({rows.or_bad_row(rows.resource, row) for row in found}))

    def resource_rows(
        self, project: str, offerings: Collection[str] | None, limit: int = MAX_ROWS
    ) -> list[Row]:
        def read(only: Params) -> list[Row]:
            params = {"project_uuid": project, "o": "created", "field": rows.RESOURCE_FIELDS}
            return self.rows(RESOURCES, {**params, **only}, limit, shrinking=False)

        own = [
            r
            for r in self.narrowed(offerings or (), read)
            if rows.may_be(r, "project_uuid", [project])
        ]
        return [r for r in own if offerings is None or rows.may_be(r, "offering_uuid", offerings)]

    def members(self, project: str, limit: int = MAX_ROWS) -> list[str]:
        found = self.rows(USERS, {"project_uuid": project, "field": "uuid"}, limit)
        return [rows.uuid(row) for row in found]

    def rows(
        self, path: str, params: Params, limit: int = MAX_ROWS, *, shrinking: bool = True
    ) -> list[Row]:
        return read_all(self.http, path, params, limit, shrinking=shrinking)

    def narrowed(
        self,
        offerings: Collection[str],
        read: Callable[[Params], T],
        otherwise: Callable[[], T] | None = None,
    ) -> T:
        """Calls `read` with a filter for these offerings where Waldur can take one."""
        if len(offerings) == 1 or (offerings and self.able.offering_lists):
            try:
                return read({"offering_uuid": ",".join(sorted(offerings))})
            except QueryTooLong:
                pass
            except WaldurError as error:
                # Older releases take a single UUID here.
                if error.status != 400:
                    raise
                self.able.offering_lists = False
        return otherwise() if otherwise else read({})
