"""`/api/hooks-web/`: registering classic webhooks."""

import json
import re
from collections.abc import Callable
from typing import Any

from waldur_scim_tools.sandbox.server import Request, Response, json_response
from waldur_scim_tools.sandbox.waldur.events import event_types
from waldur_scim_tools.sandbox.waldur.listing import Fields, Listing, absolute_url
from waldur_scim_tools.sandbox.waldur.records import Hook, User
from waldur_scim_tools.sandbox.waldur.store import Store
from waldur_scim_tools.sandbox.waldur.values import Refused, timestamp

MAX_URL_LENGTH = 200
_WRITABLE = ("destination_url", "event_types", "event_groups", "content_type", "is_active")


def listing(store: Store, request: Request) -> Listing[Hook]:
    """Built for each request, because a hook's row holds its absolute URL."""
    fields: Fields[Hook] = {
        "url": lambda hook: absolute_url(request, f"/api/hooks-web/{hook.uuid}/"),
        "uuid": lambda hook: hook.uuid,
        "is_active": lambda hook: hook.is_active,
        "author_uuid": lambda hook: hook.author,
        "event_types": lambda hook: hook.event_types,
        "event_groups": lambda hook: hook.event_groups,
        "created": lambda hook: timestamp(hook.created),
        "modified": lambda hook: timestamp(hook.modified),
        "hook_type": lambda hook: "webhook",
        "author_fullname": lambda hook: store.users[hook.author].full_name,
        "author_username": lambda hook: store.users[hook.author].username,
        "author_email": lambda hook: store.users[hook.author].email,
        "destination_url": lambda hook: hook.destination_url,
        "content_type": lambda hook: hook.content_type,
    }

    def owned_by(viewer: User) -> Callable[[Hook], bool]:
        return lambda hook: hook.author == viewer.uuid

    return Listing(
        rows=store.hooks,
        fields=lambda viewer: fields,
        filters={},
        orders={"created": lambda hook: hook.created},
        default_order="created",
        visible_to_weak=owned_by,
        listed=lambda hook: hook.author in store.users,
        takes_field=False,
    )


def create(store: Store, request: Request, viewer: User, release: str) -> Response:
    changes = _read_changes(request, release)
    if "destination_url" not in changes:
        raise Refused(400, {"destination_url": ["This field is required."]})
    with store.change() as now:
        hook = Hook(store.new_uuid(), viewer.uuid, now, now, release, **changes)
        store.hooks[hook.uuid] = hook
    [row] = listing(store, request).render([hook], request, viewer)
    return json_response(201, row, {"Location": str(row["url"])})


def require_editable(hook: Hook, viewer: User) -> None:
    """Support sees everybody's hooks, but from Waldur 8 on edits only its own."""
    if hook.author != viewer.uuid and not viewer.staff and hook.release != "2024":
        raise Refused(403, {"detail": "You do not have permission to perform this action."})


def update(store: Store, hook: Hook, request: Request) -> None:
    changes = _read_changes(request, hook.release)
    with store.change() as now:
        for name, value in changes.items():
            setattr(hook, name, value)
        hook.modified = now


def delete(store: Store, hook: Hook) -> None:
    with store.change():
        del store.hooks[hook.uuid]


def _read_changes(request: Request, release: str) -> dict[str, Any]:
    try:
        body = json.loads(request.body)
    except ValueError:
        raise Refused(400, {"detail": "JSON parse error."}) from None
    if not isinstance(body, dict):
        raise Refused(400, {"non_field_errors": ["Invalid data. Expected a dictionary."]})
    changes = {name: body[name] for name in _WRITABLE if name in body}
    errors = {
        name: [fault] for name, value in changes.items() if (fault := _fault(name, value, release))
    }
    if errors:
        raise Refused(400, errors)
    return changes


def _fault(name: str, value: object, release: str) -> str | None:
    match name, value:
        case "destination_url", str(url) if len(url) > MAX_URL_LENGTH:
            return f"Ensure this field has no more than {MAX_URL_LENGTH} characters."
        case "destination_url", str(url):
            return None if re.fullmatch(r"https?://[^\s/]\S*", url) else "Enter a valid URL."
        case "event_types", list(types):
            unknown = [each for each in types if str(each) not in event_types(release)]
            return f'"{unknown[0]}" is not a valid choice.' if unknown else None
        case ("event_groups", list()) | ("content_type", "json" | "form") | ("is_active", bool()):
            return None
    return "Invalid value."
