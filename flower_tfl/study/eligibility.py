"""The keys `eligibility` and `codes`: whom a study is about, and which values it merges."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeGuard

from flower_tfl import limits
from flower_tfl.study.settings import as_label

Range = tuple[float, float]
Criterion = Range | tuple[str, ...]
"""Bounds, which are included; or the values to keep."""

_FORMS = (
    'should be a range, such as [65, inf], or the values to keep, such as ["ischaemic"]. A date is '
    "a decimal year, such as 2019.5"
)


def is_range(criterion: Criterion) -> TypeGuard[Range]:
    return isinstance(criterion[0], float)


def read_criterion(given: object) -> Criterion:
    """Two numbers are a range. Raises ValueError."""
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= limits.LEVELS:
        raise ValueError(_FORMS)
    if len(given) == 2 and all(_is_number(one) for one in given):
        low, high = (float(min(max(end, -limits.MAGNITUDE), limits.MAGNITUDE)) for end in given)
        if not low <= high:
            raise ValueError('should have its least first. For two values, write text: ["3", "1"]')
        return low, high
    try:
        values = tuple(dict.fromkeys(map(as_label, given)))
    except ValueError:
        raise ValueError(_FORMS) from None
    if not all(0 < len(value) <= limits.NAME_LENGTH for value in values):
        raise ValueError("should have no blank or very long value. A blank is never eligible")
    return values


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def values_kept(listed: Sequence[str], codes: Mapping[str, str]) -> tuple[str, ...]:
    """Before the study's `codes`. A merged level stands for its parts, unless some are listed."""
    merged = set(listed) - set(codes) - {codes[one] for one in listed if one in codes}
    return (*listed, *(code for code, level in codes.items() if level in merged))


def with_eligible_levels(keys: dict[str, Any]) -> dict[str, Any]:
    """A categorical column's criterion is its values, and its other levels are no longer levels.

    Keys of the wrong type are left for their own checks.
    """
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        criteria, levels = dict(keys["eligibility"]), dict(keys.get("levels", {}))
        for column, given in criteria.items():
            is_coded = column in levels or column == keys.get("treatment")
            if is_coded and isinstance(given, list | tuple):
                criteria[column] = [as_label(one) for one in given]
            if column in levels:
                codes = keys.get("codes", {}).get(column, {})
                codes = {as_label(code): as_label(level) for code, level in codes.items()}
                kept = {codes.get(one, one) for one in criteria[column]}
                if kept <= (known := dict.fromkeys(map(as_label, levels[column]))).keys():
                    left = [level for level in known if level in kept]
                    levels[column] = left if len(left) > 1 else levels[column]
        return keys | {"eligibility": dict(sorted(criteria.items())), "levels": levels}
    return keys
