"""The times in a reply's headers, and what they say about the service's clock."""

from email.utils import mktime_tz, parsedate_tz


def http_date(header: str) -> float | None:
    """Unix seconds, or None if the header is no date. One that names no zone is in GMT."""
    try:
        date = parsedate_tz(header)
        return mktime_tz(date) if date else None
    except (ValueError, OverflowError):
        return None


def revised_offset(offset: float, date: float, sent_at: float, received_at: float) -> float:
    """How far the service's clock is ahead of ours, after a reply with this `Date`.

    `Date` is cut to whole seconds, so it gives only a range. The old estimate stands while it is
    in that range. Otherwise we take the lowest: running ahead of Waldur would skip changes.
    """
    lowest, highest = date - received_at, date + 1 - sent_at
    return offset if lowest <= offset < highest else lowest
