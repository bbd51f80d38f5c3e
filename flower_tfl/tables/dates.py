"""Dates as decimal years. Every format's typed dates arrive here as ISO text."""

import calendar
import re
from datetime import UTC, datetime

from flower_tfl.tables.raw import Value

HOW_TO_GIVE = "Write them year first, as 2021-03-31, or save the column with a date type."

_ISO = re.compile(
    r"\s*(\d{4}-\d\d-\d\d)"
    r"(?:([T ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:(Z|[+-]\d\d(?::?\d\d)?)|UTC)?)?\s*"
)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_ANY_SPELLING = re.compile(
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}年.*|(?:19|20)\d\d[-/][01]\d|[01]?\d/(?:19|20)\d\d"
    rf"|(?:[a-z]+,? )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}"
    r"(?:(?:st|nd|rd|th)?,? \d{4})?)(?:[ T:,]+\d{1,2}[:.]\d\d.*)?",
    re.IGNORECASE,
)


def as_year(value: Value) -> float | None:
    """2021.5 for noon on 2 July 2021, to the second; None for anything but an ISO date.

    A time with a zone is taken in UTC.
    """
    if not isinstance(value, str) or not (found := _ISO.fullmatch(value)):
        return None
    try:
        moment = datetime.fromisoformat("".join(found.groups("")))
        if moment.tzinfo is not None:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None
    seconds = round((moment - datetime(moment.year, 1, 1)).total_seconds())
    return moment.year + seconds / (86_400 * (365 + calendar.isleap(moment.year)))


def is_date(text: str) -> bool:
    """In any spelling, even one such as 01/02/2021 that cannot be read."""
    return _ANY_SPELLING.fullmatch(text) is not None
