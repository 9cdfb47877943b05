"""TIME as people type it. It is UTC, like every time that we print, unless it has an offset."""

import re
from datetime import UTC, datetime, timedelta

import typer

from waldur_scim.clock import iso_time, parse_time
from waldur_scim.errors import excerpt
from waldur_scim.settings.parsers import trimmed

HELP = "2026-03-01, '2026-03-01 14:00', 14:00 or an age such as 1d. UTC unless it has an offset."
_FORMS = "write 2026-03-01, '2026-03-01 14:00+01:00', 14:00, or an age such as 30m, 12h, 1d or 2w"
_UNITS = {
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
}
_AGE = re.compile(r"-?([0-9]{1,9}) ?([a-z]+)(?: ago)?", re.I)
_YEAR_LAST = re.compile(r"[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?[0-9]{2,4}\b")
_MOMENT = re.compile(
    r"(?:(?P<year>[0-9]{4})[-/.](?P<month>[0-9]{1,2})[-/.](?P<day>[0-9]{1,2})(?:[t ]|$))?"
    r"(?:(?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?)?"
    r"(?:z|utc|gmt|(?(clock)(?P<offset>[+-][0-9]{2}(?::?[0-5][0-9])?)))?",
    re.I,
)


def past_time(option: str, typed: str, now: float) -> float:
    """Unix seconds. A date means its first moment, and a time of day means today's."""
    text = " ".join(trimmed(typed).split())
    try:
        moment = _read(text, now)
    except ValueError as error:
        raise typer.BadParameter(f"'{excerpt(text, 40)}' {error}", param_hint=option) from None
    if moment > now:
        raise typer.BadParameter(
            f"that is in the future: it is {iso_time(now)}, and times without an offset are UTC",
            param_hint=option,
        )
    return max(moment, 0)


def _read(text: str, now: float) -> float:
    today = datetime.fromtimestamp(now, UTC).date()
    days = {"today": today, "yesterday": today - timedelta(days=1)}
    if text.lower() == "now":
        return now
    if text.lower() in days:
        return parse_time(days[text.lower()])
    if age := _AGE.fullmatch(text):
        return now - int(age[1]) * _unit(age[2])
    if _YEAR_LAST.match(text):
        raise ValueError("could have the day or the month first; write it like 2026-03-01")
    found = _MOMENT.fullmatch(text)
    if not (found and (found["year"] or found["clock"])):
        raise ValueError(f"is not a time that can be read only one way; {_FORMS}")
    date = f"{found['year']}-{found['month']:0>2}-{found['day']:0>2}" if found["year"] else today
    hour, _, rest = (found["clock"] or "0:00").partition(":")
    try:
        return parse_time(f"{date}T{hour:0>2}:{rest}{found['offset'] or ''}")
    except ValueError:
        raise ValueError("is not on the calendar or the clock") from None


def _unit(word: str) -> int:
    if word == "M":
        raise ValueError("could be minutes or months; write 30min or 30d")
    for spellings, seconds in _UNITS.items():
        if re.fullmatch(spellings, word, re.I):
            return seconds
    raise ValueError(f"has no unit of a fixed length; {_FORMS}")
