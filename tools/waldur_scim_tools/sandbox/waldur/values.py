"""Reads filter values and writes timestamps the way Waldur's Django stack does.

A parser gets every value of one query parameter. It returns None where Waldur skips the filter.
"""

from collections.abc import Callable, Collection, Hashable
from datetime import UTC, date, datetime
from functools import lru_cache
from uuid import UUID

Parser = Callable[[list[str]], Hashable]


class Refused(Exception):
    """An error reply: its status and JSON body."""

    def __init__(self, status: int, body: object) -> None:
        super().__init__(status, body)
        self.status, self.body = status, body


class Invalid(Exception):
    """A bad value, which Waldur reports under the parameter's name."""


@lru_cache(maxsize=4096)
def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def hex_uuid(value: str) -> str | None:
    try:
        return UUID(value).hex
    except ValueError:
        return None


def text(values: list[str]) -> str | None:
    """Of a repeated filter only the last value counts, and an empty one is no filter."""
    return values[-1].strip() or None


def found_in(text: str, *columns: str | None) -> bool:
    return any(text.lower() in (column or "").lower() for column in columns)


def comma_list(values: list[str]) -> frozenset[str] | None:
    return frozenset(filter(None, map(str.strip, values[-1].split(",")))) or None


def repeated(values: list[str]) -> frozenset[str] | None:
    return frozenset(filter(None, values)) or None


def boolean(values: list[str]) -> bool | None:
    return {"true": True, "1": True, "false": False, "0": False}.get(values[-1].lower())


def uuid(values: list[str]) -> str | None:
    if not (value := text(values)):
        return None
    if parsed := hex_uuid(value):
        return parsed
    raise Invalid("Enter a valid UUID.")


def lenient_uuid(values: list[str]) -> str | None:
    """A malformed UUID matches nothing instead of being refused."""
    value = text(values)
    return value and (hex_uuid(value) or value)


def uuid_list(values: list[str]) -> frozenset[str | None] | None:
    return frozenset(uuid([value]) for value in comma_list(values) or ()) or None


def uuid_list_of_one(values: list[str]) -> frozenset[str] | None:
    value = uuid(values)
    return frozenset([value]) if value else None


def choices(allowed: Collection[str]) -> Parser:
    def parse(values: list[str]) -> frozenset[str] | None:
        for value in values:
            if value:
                require_choice(value, allowed)
        return repeated(values)

    return parse


def require_choice(value: str, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise Invalid(f"Select a valid choice. {value} is not one of the available choices.")


def iso_time(values: list[str]) -> float | None:
    if not (value := text(values)):
        return None
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise Invalid("Enter a valid date/time.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def day(utc_offset: Callable[[], float]) -> Parser:
    """The start of a day in the server's time zone. A time is refused."""

    def parse(values: list[str]) -> float | None:
        if not (value := text(values)):
            return None
        try:
            given = date.fromisoformat(value)
        except ValueError:
            raise Invalid("Enter a valid date.") from None
        return datetime(given.year, given.month, given.day, tzinfo=UTC).timestamp() - utc_offset()

    return parse


def unix_time(values: list[str]) -> float | None:
    if not (value := text(values)):
        return None
    try:
        seconds = float(value)
    except ValueError:
        raise Invalid("Enter a number.") from None
    try:
        datetime.fromtimestamp(seconds, UTC)
    except (OSError, OverflowError, ValueError):
        raise Refused(400, [f'Value "{value}" should be valid UNIX timestamp.']) from None
    return seconds
