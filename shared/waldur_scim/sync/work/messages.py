"""Messages from outside. They only say whom to look at; access is always read from Waldur."""

import json
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Self

from waldur_scim.clock import parse_time
from waldur_scim.errors import InputError
from waldur_scim.waldur.events import (
    Subject,
    required_uuid,
    subject_of,
    usable_username,
    uuid_field,
)

MAX_BODY_BYTES = 256 * 1024
MAX_USERS = 1000
_MAX_ENVELOPES = 3
# Our own form of a resource event, as the webhook queues it.
_RESOURCE_CHANGE = "resource_change"
_MERGE = "offering_merge"
_HINTS = "waldur_scim_hints"


@dataclass(frozen=True)
class SyncRequest:
    users: tuple[str, ...] = ()
    project: str | None = None
    offering: str | None = None
    changed_at: float | None = None
    #: Two hints, which can change how soon and how cheaply a sync is done, but not its result.
    username: str | None = field(default=None, compare=False)
    only_grants: bool = field(default=False, compare=False)
    #: Offerings were merged, and only a full run can tell whom that concerns.
    everybody: bool = False

    @classmethod
    def about(cls, subject: Subject) -> Self:
        users = (subject.user,) if subject.user else ()
        hints = subject.username, subject.only_grants
        return cls(users, subject.project, subject.offering, None, *hints, subject.everybody)

    @property
    def is_empty(self) -> bool:
        return not (self.users or self.project or self.everybody)

    def encode(self) -> str:
        """A message with no more of an event's personal data than a username."""
        message: dict[str, Any] = {"user_uuids": self.users}
        if self.project:
            message = {_RESOURCE_CHANGE: {"project": self.project, "offering": self.offering}}
        if self.everybody:
            message = {_MERGE: True}
        if self.username or self.only_grants:
            message[_HINTS] = {"username": self.username, "only_grants": self.only_grants}
        if self.changed_at:
            # Keep the fraction of a second, because it orders the leavers of a burst.
            message["created"] = datetime.fromtimestamp(self.changed_at, UTC).isoformat()
        return json.dumps(message)


def parse(text: str) -> SyncRequest:
    return read(_json(text))


def read(message: object) -> SyncRequest:
    for _ in range(_MAX_ENVELOPES + 1):
        if not isinstance(message, dict):
            raise InputError("the message is not a JSON object")
        if message.get("Type") == "Notification" and isinstance(message.get("Message"), str):
            message = _json(message["Message"])
        elif "detail-type" in message and "detail" in message:
            message = message["detail"]
        else:
            return replace(_request(message), changed_at=_changed_at(message), **_hints(message))
    raise InputError(f"the message is wrapped in more than {_MAX_ENVELOPES} envelopes")


def user_list(values: object) -> tuple[str, ...]:
    if not isinstance(values, list | tuple):
        raise InputError("user_uuids is not a list")
    if len(values) > MAX_USERS:
        raise InputError(f"user_uuids has {len(values)} entries; the limit is {MAX_USERS}")
    return tuple(dict.fromkeys(required_uuid(v, f"user_uuids[{n}]") for n, v in enumerate(values)))


def _json(text: str) -> object:
    if len(text) > MAX_BODY_BYTES or len(text.encode(errors="replace")) > MAX_BODY_BYTES:
        raise InputError(f"the message is over the limit of {MAX_BODY_BYTES} bytes")
    try:
        return json.loads(text.removeprefix("\ufeff"))
    except (ValueError, RecursionError) as error:
        if "event_type=" in text:
            raise InputError("the body is a form; set the hook's content_type to json") from None
        raise InputError(f"the message is not JSON: {error}") from None


def _request(message: dict[str, Any]) -> SyncRequest:
    if "event_type" in message or "object_type" in message:
        subject = subject_of(message)
        return SyncRequest.about(subject) if subject else SyncRequest()
    if message.get(_MERGE) is True:
        return SyncRequest(everybody=True)
    if isinstance(change := message.get(_RESOURCE_CHANGE), dict):
        offering = uuid_field(change, "offering") if change.get("offering") else None
        return SyncRequest(project=uuid_field(change, "project"), offering=offering)
    if not {"user_uuid", "user_uuids"} & message.keys():
        raise InputError("the message has no user_uuid, user_uuids or event_type")
    single = [uuid_field(message, "user_uuid")] if "user_uuid" in message else []
    return SyncRequest(tuple(dict.fromkeys([*single, *user_list(message.get("user_uuids", []))])))


def _hints(message: dict[str, Any]) -> dict[str, Any]:
    hints = message.get(_HINTS)
    if not isinstance(hints, dict):
        return {}
    name = usable_username(hints.get("username"))
    return {"username": name, "only_grants": hints.get("only_grants") is True}


def _changed_at(message: dict[str, Any]) -> float | None:
    try:
        return parse_time(message.get("created") or message.get("emitted_at"))
    except (ValueError, OverflowError):
        return None
