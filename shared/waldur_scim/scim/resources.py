"""Reads SCIM users and lists leniently; writes PATCH bodies in the one safe form."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from waldur_scim.errors import ScimError


class Account(NamedTuple):
    id: str
    user_name: str
    entitlements: tuple[str, ...]
    #: False where the entitlements come from a list that may omit them, or from an older scan.
    certain: bool = True
    version: str | None = None

    def answers_to(self, name: str) -> bool:
        return self.id == name or self.user_name.casefold() == name.casefold()


def lower_keys(value: object) -> dict[str, Any]:
    """The object with its keys in lower case, which SCIM ignores. Empty for anything else."""
    return {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else {}


def identity(resource: object) -> Account:
    """The resource's names alone."""
    fields = lower_keys(resource)
    user_id, user_name = fields.get("id"), fields.get("username")
    if isinstance(user_id, bool) or not isinstance(user_id, str | int) or user_id == "":
        raise ScimError("the SCIM service's reply is not a user; check SCIM_API_URL")
    return Account(str(user_id), user_name if isinstance(user_name, str) else "", (), False)


def account(resource: object, *, from_list: bool = False) -> Account:
    user_id, user_name, *_ = identity(resource)
    fields = lower_keys(resource)
    entries = fields.get("entitlements")
    if not isinstance(entries, list | None):
        raise ScimError("the SCIM user's entitlements are not a list")
    held = [lower_keys(e).get("value") if isinstance(e, dict) else e for e in entries or []]
    if not all(isinstance(value, str | None) for value in held):
        raise ScimError("the SCIM user has an entitlement that is neither text nor has a value")
    version = lower_keys(fields.get("meta")).get("version")
    return Account(
        user_id,
        user_name,
        tuple(dict.fromkeys(value for value in held if value)),
        certain=bool(entries) or not from_list,
        version=version if isinstance(version, str) else None,
    )


class ListPage(NamedTuple):
    resources: list[Any]
    total: int | None
    next_cursor: str | None


def list_page(body: object) -> ListPage:
    fields = lower_keys(body)
    resources, total = fields.get("resources"), str(fields.get("totalresults"))
    if not (isinstance(resources, list) or (resources is None and total.isdecimal())):
        raise ScimError("the SCIM service's reply is not a list of users; check SCIM_API_URL")
    cursor = fields.get("nextcursor")
    return ListPage(
        resources or [], int(total) if total.isdecimal() else None, str(cursor) if cursor else None
    )


def quoted(value: str) -> str:
    # Raw UTF-8: some servers do not undo \u escapes, and then match nothing.
    return json.dumps(value, ensure_ascii=False)


def patch_body(
    *, remove: Iterable[str] = (), add: Iterable[str] = (), clear: bool = False
) -> dict[str, Any]:
    # One filter for each value: `remove` with a list of values wipes everything on some servers.
    paths = ["entitlements"] if clear else [f"entitlements[value eq {quoted(v)}]" for v in remove]
    operations: list[dict[str, Any]] = [{"op": "remove", "path": path} for path in paths]
    if added := [{"value": value} for value in add]:
        operations.append({"op": "add", "path": "entitlements", "value": added})
    return {"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": operations}
