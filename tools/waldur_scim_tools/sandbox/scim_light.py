"""A fast in-memory SCIM service that knows only users and their entitlements."""

import json
import re
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote
from uuid import NAMESPACE_OID, uuid5

from waldur_scim_tools.sandbox.scim_base import USER_SCHEMA, ScimError, admit, scim_response
from waldur_scim_tools.sandbox.server import Request, Response

Json = dict[str, Any]

_STRING = r'("(?:[^"\\]|\\.)*")'
_NAME_FILTER = re.compile(rf"userName eq {_STRING}", re.IGNORECASE)
_VALUE_PATH = re.compile(rf"entitlements\[value eq {_STRING}\]", re.IGNORECASE)
_PATCH_SCHEMA = "urn:ietf:params:scim:api:messages:2.0:PatchOp"


@dataclass(slots=True)
class ScimUser:
    id: str
    name: str
    entitlements: list[str]
    active: bool = True


class LightScim:
    """Follows RFC 7643 and 7644, so names and values compare ignoring case, and ids exactly.

    To misbehave, override `find`, `search`, `page`, `patch`, `apply` or `render`. They run under
    the lock, and may raise `ScimError`.
    """

    def __init__(self, api_key: str, *, opaque_ids: bool = False, page_cap: int = 200) -> None:
        self.api_key = api_key
        self.opaque_ids = opaque_ids
        self.page_cap = page_cap
        self.config: Json = {
            "schemas": ["urn:ietf:params:scim:schemas:core:2.0:ServiceProviderConfig"],
            "patch": {"supported": True},
            "filter": {"supported": True, "maxResults": page_cap},
            "bulk": {"supported": False, "maxOperations": 0, "maxPayloadSize": 0},
            "changePassword": {"supported": False},
            "sort": {"supported": False},
            "etag": {"supported": False},
            "authenticationSchemes": [],
        }
        self.users: dict[str, ScimUser] = {}  # By id.
        self._by_name: dict[str, ScimUser] = {}
        self._in_order: list[ScimUser] = []
        self._serial = 0
        self._lock = threading.RLock()

    def add_user(self, name: str, entitlements: Iterable[str] = (), user_id: str = "") -> str:
        with self._lock:
            if name.lower() in self._by_name:
                raise ValueError(f"The service already has a user named {name!r}")
            self._serial += 1
            if not user_id:
                user_id = str(uuid5(NAMESPACE_OID, str(self._serial))) if self.opaque_ids else name
            user = ScimUser(user_id, name, list(entitlements))
            self.users[user_id] = self._by_name[name.lower()] = user
            self._in_order.append(user)
            return user_id

    def rename_user(self, name: str, new_name: str) -> None:
        """The id stays, even where it was the name."""
        with self._lock:
            user = self._by_name[new_name.lower()] = self._by_name.pop(name.lower())
            user.name = new_name

    def delete_user(self, name: str) -> None:
        with self._lock:
            user = self._by_name.pop(name.lower())
            del self.users[user.id]
            self._in_order.remove(user)

    def entitlements(self, name: str) -> list[str]:
        with self._lock:
            return list(self._by_name[name.lower()].entitlements)

    def set_entitlements(self, name: str, values: Iterable[str]) -> None:
        with self._lock:
            self._by_name[name.lower()].entitlements = list(values)

    def __call__(self, request: Request) -> Response:
        try:
            with self._lock:
                return scim_response(200, self._route(request))
        except ScimError as error:
            return error.response()

    def find(self, user_id: str) -> ScimUser:
        if user_id not in self.users:
            raise ScimError(404, f"User {user_id!r} not found.")
        return self.users[user_id]

    def search(self, scim_filter: str | None) -> list[ScimUser]:
        """Return all matches. With no filter this is the live list, so do not change it."""
        if scim_filter is None:
            return self._in_order
        match = _NAME_FILTER.fullmatch(scim_filter)
        if not match:
            raise ScimError(400, "Only `userName eq` is supported.", "invalidFilter")
        user = self._by_name.get(_decode(match[1], "invalidFilter").lower())
        return [user] if user else []

    def page(self, users: list[ScimUser], start: int, count: int, attributes: set[str]) -> Json:
        chosen = users[start - 1 : start - 1 + min(count, self.page_cap)]
        return {
            "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
            "totalResults": len(users),
            "startIndex": start,
            "itemsPerPage": len(chosen),
            "Resources": [self.render(user, attributes) for user in chosen],
        }

    def patch(self, user: ScimUser, operations: list[Json]) -> None:
        """Apply all the operations or none."""
        values = list(user.entitlements)
        for operation in operations:
            values = self.apply(values, operation)
        user.entitlements = values

    def apply(self, values: list[str], operation: Json) -> list[str]:
        """Return the values as they are after one operation."""
        op, path = str(operation.get("op")).lower(), str(operation.get("path"))
        whole = path.lower() == "entitlements"
        if op == "add" and whole:
            added = list(values)
            for value in _given_values(operation):
                if value.lower() not in map(str.lower, added):
                    added.append(value)
            return added
        if op == "replace" and whole:
            return _given_values(operation)
        if op == "remove" and "value" in operation:
            raise ScimError(400, "A remove takes no value.", "invalidValue")
        if op == "remove" and whole:
            return []
        if op == "remove" and (match := _VALUE_PATH.fullmatch(path)):
            unwanted = _decode(match[1], "invalidPath").lower()
            return [value for value in values if value.lower() != unwanted]
        raise ScimError(400, f"Cannot {op} at {path}.", "invalidPath")

    def render(self, user: ScimUser, attributes: set[str]) -> Json:
        """`attributes` holds the lower-cased names asked for; none means all."""
        body: Json = {"userName": user.name, "active": user.active}
        body["meta"] = {"resourceType": "User"}
        if user.entitlements:
            body["entitlements"] = [{"value": value} for value in user.entitlements]
        if attributes:
            body = {name: value for name, value in body.items() if name.lower() in attributes}
        return {"schemas": [USER_SCHEMA], "id": user.id, **body}

    def _route(self, request: Request) -> Json:
        query = {name: given[-1] for name, given in request.query.items()}
        asked = query.get("attributes", "").lower().split(",")
        attributes = {name.strip().partition(".")[0] for name in asked if name}
        match request.method, admit(request, self.api_key).split("/")[1:]:
            case "GET", ["ServiceProviderConfig"]:
                return self.config
            case "GET", ["Users"]:
                start = max(1, _integer(query.get("startIndex", 1)))
                count = max(0, _integer(query.get("count", self.page_cap)))
                return self.page(self.search(query.get("filter")), start, count, attributes)
            case "GET", ["Users", user_id]:
                return self.render(self.find(unquote(user_id)), attributes)
            case "PATCH", ["Users", user_id]:
                user = self.find(unquote(user_id))
                self.patch(user, _operations(request.body))
                return self.render(user, attributes)
            case _, ["Users"] | ["Users", _]:
                raise ScimError(405, f"{request.method} is not supported.")
        raise ScimError(404, "No such endpoint.")


def _decode(text: str | bytes, scim_type: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ScimError(400, "Not valid JSON.", scim_type) from None


def _integer(value: str | int) -> int:
    try:
        return int(value)
    except ValueError:
        raise ScimError(400, f"{value!r} is not a number.", "invalidValue") from None


def _operations(body: bytes) -> list[Json]:
    match _decode(body, "invalidSyntax"):
        case {"schemas": [schema], "Operations": [_, *_] as operations} if (
            schema == _PATCH_SCHEMA and all(isinstance(each, dict) for each in operations)
        ):
            return list(operations)
    raise ScimError(400, "Expected a PatchOp with at least one operation.", "invalidSyntax")


def _given_values(operation: Json) -> list[str]:
    given = operation.get("value")
    if isinstance(given, list) and all(
        isinstance(each, dict) and isinstance(each.get("value"), str) for each in given
    ):
        return [each["value"] for each in given]
    raise ScimError(400, "Expected a list of objects with a value.", "invalidValue")
