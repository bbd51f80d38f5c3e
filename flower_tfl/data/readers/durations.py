"""Durations as numbers, in the unit that the site declares. Typed ones arrive here as text."""

import re
from collections.abc import Iterable

from flower_tfl.data.readers.raw import Unsettled, Value
from flower_tfl.study.site_file import DurationUnit

SECONDS: dict[DurationUnit, float] = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 7 * 86_400,
    "months": 365.25 / 12 * 86_400,
    "years": 365.25 * 86_400,
}

_DURATION = re.compile(
    r"(?:(-?\d{1,9}) days?(?:,? \+?(?=\d)|$))?(?:(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?))?"
)


def read_durations(values: Iterable[Value], unit: DurationUnit) -> dict[Value, float]:
    """Those among the values, as Python and pandas write them: `3 days 02:00:00`, `2:00:00`."""
    durations: dict[Value, float] = {}
    for value in values:
        if isinstance(value, str) and (found := _DURATION.fullmatch(value.strip())) and found[0]:
            days, hours, minutes, seconds = map(float, found.groups("0"))
            durations[value] = (((days * 24 + hours) * 60 + minutes) * 60 + seconds) / SECONDS[unit]
    return durations


def unsettled_durations(
    durations: Iterable[Value], unit: DurationUnit | None, among_numbers: bool
) -> Unsettled | None:
    if not (values := list(durations)) or (unit is not None and not among_numbers):
        return None
    if among_numbers:
        problem = f"holds durations, such as {values[0]!r}, among its numbers"
        return Unsettled(frozenset(values), problem, "Write the numbers alone, all in one unit.")
    return Unsettled(
        frozenset(values),
        f"holds durations, such as {values[0]!r}, and a study's numbers have no unit",
        "Give them as numbers, in the unit that the study and the other sites use. Or name that "
        'unit under [read] in the site file, as in duration_unit = "days".',
    )
