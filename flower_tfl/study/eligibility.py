"""The keys `eligibility` and `codes`: whom a study is about, and which values it merges.

In order: the forms that a criterion takes; how it is written and read; and what it leaves of a
categorical column's levels. `data/criteria.py` applies criteria to a site's rows.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any, TypeGuard

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import close_matches, quoted
from flower_tfl.study.settings import as_label, tidy_text

Bound = float | date
Listed = str | float | date
"""A value that a criterion names. Text is compared as text, and a number as a number."""

Range = tuple[float, float]

FORM_KEYS = ("from", "to", "in", "not_in", "starts_with")

_FORMS = (
    'should be a range, such as { from = 60, to = 75 }, or values, such as { in = ["a", "b"] }, '
    '{ not_in = ["IV"] } or { starts_with = ["I63"] }'
)
_ISO_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


@dataclass(frozen=True)
class Explicit:
    """A criterion that is written as a table. A patient must meet each part that it has.

    least, greatest  `from` and `to`, which are included. A date is the whole of its day
    kept             `in`
    barred           `not_in`
    prefixes         `starts_with`
    """

    least: Bound | None = None
    greatest: Bound | None = None
    kept: tuple[Listed, ...] = ()
    barred: tuple[Listed, ...] = ()
    prefixes: tuple[str, ...] = ()

    @property
    def bounds(self) -> list[Bound]:
        return [bound for bound in (self.least, self.greatest) if bound is not None]

    @property
    def parts(self) -> dict[str, Bound | tuple[Listed, ...]]:
        """The parts that are given, by their keys in the study file."""
        given = (self.least, self.greatest, self.kept, self.barred, self.prefixes)
        return {
            key: part
            for key, part in zip(FORM_KEYS, given, strict=True)
            if part is not None and part != ()
        }

    def __str__(self) -> str:
        """The criterion as a study file would have it."""
        parts = ", ".join(f"{key} = {_as_toml(part)}" for key, part in self.parts.items())
        return f"{{ {parts} }}"


Criterion = Range | tuple[str, ...] | Explicit
"""A list is two bounds, which are included, or else the values to keep."""


def is_range(criterion: Criterion) -> TypeGuard[Range]:
    """Whether it is a list of two bounds."""
    return isinstance(criterion, tuple) and isinstance(criterion[0], float)


def as_explicit(criterion: Criterion) -> Explicit:
    """A criterion as a table. For a list, it is the table that is nearest in meaning."""
    if isinstance(criterion, Explicit):
        return criterion
    if is_range(criterion):
        return Explicit(_read_bound(criterion[0], "from"), _read_bound(criterion[1], "to"))
    return Explicit(kept=criterion)


def names_values(criterion: Criterion) -> bool:
    """Whether it needs its column's cells as codes, and not only as amounts."""
    explicit = as_explicit(criterion)
    return bool(explicit.kept or explicit.barred or explicit.prefixes)


def value_text(value: Listed) -> str:
    """A listed value as text, with a date as 2020-03-01."""
    return value.isoformat() if isinstance(value, date) else as_label(value)


# Writing


def criterion_as_json(criterion: Criterion) -> list[Any] | dict[str, Any]:
    """A criterion as it travels and as a fingerprint holds it. `read_criterion` reverses this."""
    if isinstance(criterion, Explicit):
        return {key: _as_json(part) for key, part in criterion.parts.items()}
    return list(criterion)


def _as_json(part: Listed | tuple[Listed, ...]) -> Any:
    if isinstance(part, tuple):
        return [_as_json(value) for value in part]
    return part.isoformat() if isinstance(part, date) else part


def _as_toml(part: Listed | tuple[Listed, ...]) -> str:
    if isinstance(part, tuple):
        return f"[{', '.join(map(_as_toml, part))}]"
    return json.dumps(part, ensure_ascii=False) if isinstance(part, str) else value_text(part)


# Reading. Each function raises ValueError, with the rest of a sentence that names the key.


def read_criterion(given: object) -> Criterion:
    """A criterion, from what a study file or a caller gives for one column."""
    if isinstance(given, Explicit):
        given = criterion_as_json(given)
    if isinstance(given, Mapping):
        return _read_table(given)
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(_FORMS)
    return _read_list(given)


def _read_list(given: Sequence[object]) -> Criterion:
    """Two numbers are a range, and any other list is the values to keep."""
    if len(given) > limits.LEVELS:
        raise ValueError(f"has over {limits.LEVELS} values. Write them as {{ in = [...] }}")
    if len(given) == 2 and _is_number(given[0]) and _is_number(given[1]):
        low = _within_limits(given[0])
        high = _within_limits(given[1])
        if low > high:
            both = Explicit(kept=_read_values(given, "in"))
            raise ValueError(f"should have its least first. For those two values, write {both}")
        return low, high
    if any(isinstance(value, date) for value in given):
        raise ValueError(f"a list cannot hold dates. For a period, write {_period_of(given)}")
    try:
        values = tuple(dict.fromkeys(map(as_label, given)))
    except ValueError:
        raise ValueError(_FORMS) from None
    _check_lengths(values)
    return values


def _period_of(given: Sequence[object]) -> Explicit:
    """What a list with a date in it seems to mean, or else an example."""
    if len(given) == 2:
        with suppress(ValueError):
            return _read_table({"from": given[0], "to": given[1]})
    return Explicit(date(2020, 3, 1), date(2020, 5, 31))


def _read_table(given: Mapping[object, object]) -> Explicit:
    """A criterion that is written as a table, such as `{ from = 60, to = 75 }`."""
    for key in given:
        if key not in FORM_KEYS:
            hint = close_matches(str(key), FORM_KEYS).removesuffix(".")
            raise ValueError(f"{quoted([key])} is no part of a criterion. {hint}")
    criterion = Explicit(
        _read_bound(given.get("from"), "from"),
        _read_bound(given.get("to"), "to"),
        _read_values(given.get("in"), "in"),
        _read_values(given.get("not_in"), "not_in"),
        _read_prefixes(given.get("starts_with")),
    )
    if not criterion.parts:
        raise ValueError(_FORMS)
    kinds = sum(map(bool, (criterion.bounds, criterion.kept, criterion.prefixes)))
    if kinds > 1 or (criterion.kept and criterion.barred):
        raise ValueError(
            "should have one of: 'from' and 'to'; 'in'; 'not_in'; 'starts_with'. Only 'not_in' "
            "can stand beside a range or 'starts_with', to make exceptions"
        )
    if len(criterion.bounds) == 2:
        _check_order(*criterion.bounds)
    return criterion


def _check_order(least: Any, greatest: Any) -> None:
    if isinstance(least, date) != isinstance(greatest, date):
        raise ValueError("'from' and 'to' should be two numbers or two dates")
    if least > greatest:
        raise ValueError("'from' should not be after 'to'. Swap them")


def _read_bound(given: object, key: str) -> Bound | None:
    """The value of `from` or `to`. None for an open end: one that is left out, or infinite."""
    given = _native(given)
    if given is None:
        return None
    day = _as_day(given)
    if day is not None:
        return day
    if not _is_number(given):
        raise ValueError(f"{key!r} should be a number, or a date such as 2020-03-01")
    number = _within_limits(given)
    if number == (-limits.MAGNITUDE if key == "from" else limits.MAGNITUDE):
        return None
    return _shortest(number)


def _read_values(given: object, key: str) -> tuple[Listed, ...]:
    values = tuple(dict.fromkeys(_read_value(value, key) for value in _items(given, key)))
    if len({isinstance(value, date) for value in values}) > 1:
        raise ValueError(f"{key!r} should hold only dates, or none")
    _check_lengths(map(value_text, values))
    return values


def _read_value(given: object, key: str) -> Listed:
    """One item of `in` or `not_in`, in the form that travels and is fingerprinted."""
    day = _as_day(given)
    if day is not None:
        return day
    if isinstance(given, str):
        return tidy_text(given)
    if isinstance(given, bool):
        return given
    if isinstance(given, int) and abs(given) >= limits.EXACT_IN_A_DOUBLE:
        return str(given)  # a message holds numbers as doubles, which would lose its last digits
    if _is_number(given) and math.isfinite(given):
        if abs(given) >= limits.EXACT_IN_A_DOUBLE:
            raise ValueError(f"{key!r} has a number that has lost digits. Write it as text")
        return _shortest(float(given))
    raise ValueError(f"{key!r} should hold text, numbers, dates, true or false")


def _read_prefixes(given: object) -> tuple[str, ...]:
    prefixes = []
    for item in _items(given, "starts_with"):
        if isinstance(item, bool) or not isinstance(item, str | int):
            raise ValueError('\'starts_with\' should hold text, such as ["I63", "250.0"]')
        prefixes.append(as_label(item))
    _check_lengths(prefixes)
    if any(prefix.endswith(("*", "%")) for prefix in prefixes):
        raise ValueError("'starts_with' takes no wildcard. Give only how the codes begin")
    return tuple(dict.fromkeys(prefixes))


def _items(given: object, key: str) -> list[object]:
    """The items of a list in a file, or of any collection in Python. A set is sorted."""
    if given is None:
        return []
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"{key!r} should be a list, in brackets")
    items = [_native(item) for item in given]
    if not 1 <= len(items) <= limits.LISTED_VALUES:
        raise ValueError(f"{key!r} should list 1 to {limits.LISTED_VALUES:,} values")
    return sorted(items, key=str) if isinstance(given, set | frozenset) else items


def _check_lengths(texts: Iterable[str]) -> None:
    if not all(0 < len(text) <= limits.NAME_LENGTH for text in texts):
        raise ValueError("should have no blank or very long value. A blank is never eligible")


def _as_day(given: object) -> date | None:
    """None unless it is a date, or a date as text in the form 2020-03-01."""
    if isinstance(given, datetime):
        if given.time() != time():
            raise ValueError(f"days count whole. Leave out the time, as in {given.date()}")
        return given.date()
    if isinstance(given, str):
        text = tidy_text(given)
        if not _ISO_DAY.fullmatch(text):
            return None
        try:
            return date.fromisoformat(text)
        except ValueError:
            raise ValueError(f"{text} is no date. Write it as year-month-day") from None
    return given if isinstance(given, date) else None


def _native(given: object) -> object:
    """Python's own type for one of NumPy's."""
    if isinstance(given, np.datetime64):
        return given.astype("datetime64[s]").item()
    return given.item() if isinstance(given, np.generic) else given


def _is_number(value: object) -> TypeGuard[float]:
    if isinstance(value, float):
        return not math.isnan(value)
    return isinstance(value, int) and not isinstance(value, bool)


def _within_limits(number: float) -> float:
    return float(min(max(number, -limits.MAGNITUDE), limits.MAGNITUDE))


def _shortest(number: float) -> float:
    """A whole number as an int, since 60 and 60.0 must give one fingerprint."""
    return int(number) if number.is_integer() and abs(number) < limits.EXACT_IN_A_DOUBLE else number


# Criteria on a column that has levels, or that the study recodes


def with_merged_parts(listed: Sequence[Listed], codes: Mapping[str, str]) -> tuple[Listed, ...]:
    """The values that a list stands for, before the study's `codes`.

    A merged level stands for its parts, unless some of those are listed.
    """
    texts = set(map(value_text, listed))
    merged = texts - set(codes) - {codes[text] for text in texts if text in codes}
    return (*listed, *(code for code, level in codes.items() if level in merged))


def eligible_levels(
    criterion: Criterion, levels: Iterable[str], codes: Mapping[str, str]
) -> list[str]:
    """The levels that an eligible patient can have, after the study's `codes`."""
    explicit = as_explicit(criterion)
    named = {codes.get(text, text) for text in map(value_text, explicit.kept)}
    barred = set(map(value_text, with_merged_parts(explicit.barred, codes)))

    def can_be_eligible(level: str) -> bool:
        if explicit.kept:
            return level in named
        origins = [code for code, meaning in codes.items() if meaning == level]
        if level not in codes:
            origins.append(level)
        return any(origin not in barred and _is_within(explicit, origin) for origin in origins)

    return [level for level in levels if can_be_eligible(level)]


def _is_within(criterion: Explicit, text: str) -> bool:
    """Whether a level or a code has one of the prefixes, or lies between the bounds."""
    if criterion.prefixes:
        return text.casefold().startswith(tuple(map(str.casefold, criterion.prefixes)))
    if not criterion.bounds:
        return True
    least: Any = criterion.least
    greatest: Any = criterion.greatest
    try:
        value = date.fromisoformat(text) if isinstance(criterion.bounds[0], date) else float(text)
    except ValueError:
        return False
    return (least is None or least <= value) and (greatest is None or value <= greatest)


def with_eligible_levels(keys: dict[str, Any]) -> dict[str, Any]:
    """A study's raw keys, with the levels that `eligibility` excludes taken out of `levels`.

    For a categorical column a list is always the values to keep, and never a range, so its items
    become labels. Keys of the wrong type are left for their own checks.
    """
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        criteria = dict(keys["eligibility"])
        levels = dict(keys.get("levels", {}))
        for column, given in criteria.items():
            is_coded = column in levels or column == keys.get("treatment")
            if is_coded and isinstance(given, list | tuple):
                criteria[column] = [as_label(value) for value in given]
            if column in levels:
                codes = keys.get("codes", {}).get(column, {})
                codes = {as_label(code): as_label(level) for code, level in codes.items()}
                criterion = read_criterion(criteria[column])
                levels[column] = _levels_left(criterion, levels[column], codes)
        return keys | {"eligibility": dict(sorted(criteria.items())), "levels": levels}
    return keys


def unknown_levels(
    criterion: Criterion, levels: Sequence[str], codes: Mapping[str, str]
) -> list[str]:
    """The values that a criterion lists to keep, and that are no level even after `codes`."""
    named = (codes.get(text, text) for text in map(value_text, as_explicit(criterion).kept))
    return [level for level in named if level not in levels]


def _levels_left(criterion: Criterion, given: Any, codes: Mapping[str, str]) -> Any:
    """The levels that remain eligible.

    If the criterion has a fault that a later check must name, they are left as `given`.
    """
    levels = list(dict.fromkeys(map(as_label, given)))
    left = eligible_levels(criterion, levels, codes)
    return given if len(left) < 2 or unknown_levels(criterion, levels, codes) else left
