"""Where a criterion of eligibility may choose other patients than were meant, and what to write.

A source under the private exchange runs all of this, so no cell may make it raise. The criteria
that it offers come from the study alone, since a target's notes are published.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np

from flower_tfl.data.checks.bad_values import shown
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.criteria import Held, Verdict, exact_number, is_plain_number
from flower_tfl.data.readers.dates import HOW_TO_GIVE, as_year, is_date
from flower_tfl.data.readers.decode import as_text, recoding_for_a_range
from flower_tfl.data.readers.raw import SHEET_ERROR, Cells, as_number
from flower_tfl.data.table import Detail, Note, note
from flower_tfl.errors import quoted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.eligibility import (
    Explicit,
    Listed,
    as_explicit,
    is_range,
    value_text,
    with_merged_parts,
)
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

ALMOST_NOBODY = 0.05
"""The share of a site's rows below which a criterion is remarked on."""

FAR = 5
"""The factor between a bound and the nearest value that suggests another unit."""

MOST_OFFERED = 12
"""A longer list is not written out again in a warning."""

_YEARS = (1850, 2150)
_NAMES_A_CODE = re.compile(
    r"(?:^|_)(?:ids?|codes?|concept|dx|diag|diagnosis|icd\d*|snomed|drg|cpt|itemid|type|category)"
    r"\d*(?:_|$)"
)
_NAMES_AN_AMOUNT = re.compile(
    r"(?:^|_)(?:age|years?|yr|date|days?|weeks?|months?|time|n|num|count|score)(?:_|$)"
)
_NAMES_A_DATE = re.compile(r"(?<!candi)(?<!vali)date(?!d)|datum|(?:^|_)(?:dt|dob|dttm)(?:_|$)")
_PARENT_CODE = re.compile(r"[A-Za-z]{0,2}[0-9]{2,}[A-Za-z0-9.]*")
_STAGE = re.compile(r"(?i)(?:stage )?(?:I{1,3}|IV)|[TNM][0-4]")
_WILDCARD = re.compile(r"(.*?[0-9A-Za-z])(?:\.?[*%]|\.[xX]{1,2})")
_ZONE = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})[T ][0-9:.]+ ?[+-][0-9]{2}(?::?[0-9]{2})?")

_DATES_AS_NUMBERS = (
    # The least and the greatest, what they are, and how SQLite makes a date of one.
    (3_000, 29_220, "days since 1970, as R keeps dates, or since 1960, as SAS and Stata do",
     "date({} * 86400, 'unixepoch') for days since 1970"),
    (29_221, 55_000, "a spreadsheet's counts of days", "date({} + 2415018.5)"),
    (185_001, 215_012, "dates as YYYYMM", ""),
    (2_400_000, 2_500_000, "Julian days", "date({})"),
    (1850_01_01, 2150_12_31, "dates as YYYYMMDD", ""),
    (1e8, 3e9, "seconds since 1970 or 1960", "date({}, 'unixepoch') for seconds since 1970"),
    (1e11, 3e12, "milliseconds since 1970 or 1960", ""),
)  # fmt: skip


def of_criterion(
    study: Study, column: str, own: str, cells: Cells, verdicts: Sequence[Verdict]
) -> list[Note]:
    """All that a site should know of one criterion. `own` is the site's name for the column."""
    if not len(verdicts[0].blank):
        return []
    notes = list(_of_list(study, column))
    for verdict in verdicts:
        if verdict.amounts is not None:
            notes += _of_amounts(study, column, own, cells, verdict)
        else:
            notes += _of_values(study, column, own, verdict)
    if few := list(_of_few_eligible(own, verdicts)):
        return [replace(said, explains_few_rows=True) for said in (*notes, *few)]
    return notes


def has_numbers_for_dates(study: Study, column: str, own: str, verdict: Verdict) -> bool:
    """Whether a range of years meets numbers that are dates, by their name and by their size.

    With only one of those signs, `of_criterion` warns.
    """
    if verdict.amounts is None or verdict.amounts.dates is not None:
        return False
    values = verdict.amounts.values[~(verdict.blank | verdict.unread)]
    return (
        len(values) > 0
        and _are_years(as_explicit(study.eligibility[column]).bounds)
        and any(_NAMES_A_DATE.search(_as_words(name)) for name in (column, own))
        and _kind_of_dates(values) is not None
    )


def _line(column: str, criterion: Explicit) -> str:
    """For the study file."""
    for key, part in criterion.parts.items():
        if isinstance(part, tuple) and len(part) > MOST_OFFERED:
            return f"{toml_key(column)} = {{ {key} = [...] }}"
    return f"{toml_key(column)} = {criterion}"


# What the study alone shows


def _of_list(study: Study, column: str) -> Iterator[Note]:
    criterion = study.eligibility[column]
    if isinstance(criterion, Explicit):
        return
    if is_range(criterion):
        if _are_two_codes(column, criterion):
            yield _two_codes(column, criterion)
        yield from _of_recoded_range(study, column)
        return
    listed = [str(value) for value in criterion]
    if len(listed) == 2 and all(map(is_date, listed)):
        yield _two_dates(column, listed)
    if any(map(_WILDCARD.fullmatch, listed)) and column not in study.levels:
        prefixes = tuple(_without_wildcard(value) for value in listed)
        yield note(
            f"The criterion on {column!r} is a list of whole values, and knows no wildcard. For "
            f"codes by their beginning, write {_line(column, Explicit(prefixes=prefixes))}."
        )
    if codes := _codes_like_numbers(study, column):
        yield note(
            f"The criterion on {column!r} names {quoted(codes)}, which is compared as text. A "
            "site with a version before 0.4.0 would keep any value with the same number too. "
            f"Write {_line(column, Explicit(kept=tuple(listed)))}, which such a site declines."
        )


def _without_wildcard(value: str) -> str:
    pattern = _WILDCARD.fullmatch(value)
    return pattern[1] if pattern else value


def _codes_like_numbers(study: Study, column: str) -> list[str]:
    """Those of a list's values that are not all there is of their number: 0389, 250.10."""
    listed = as_explicit(study.eligibility[column]).kept
    texts = map(value_text, with_merged_parts(listed, study.codes.get(column, {})))
    return [
        text
        for text in texts
        if (number := as_number(text)) is not None
        and (not is_plain_number(text) or abs(number) >= 2**53)
    ]


def _could_be_codes(bounds: tuple[float, float]) -> bool:
    """Whether a range has two whole ends, with a value between them."""
    low, high = bounds
    return low >= 0 and low + 1 < high < 1e20 and low.is_integer() and high.is_integer()


def _are_two_codes(column: str, bounds: tuple[float, float]) -> bool:
    """By the column's name; or by numbers that are large, and neither round nor years or dates."""
    if not _could_be_codes(bounds):
        return False
    if _NAMES_AN_AMOUNT.search(_as_words(column)):
        return False
    if _NAMES_A_CODE.search(_as_words(column)):
        return True
    if _are_years(bounds) or 1850_01_01 <= bounds[0] <= bounds[1] <= 2150_12_31:
        return False
    return all(end >= 1000 and end % 50 not in (0, 1, 49) for end in bounds)


def _as_words(name: str) -> str:
    """`index_date` for `indexDate` and `Index date`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|\W+", "_", name).casefold()


def _are_years(bounds: Iterable[object]) -> bool:
    low, high = _YEARS
    years = [isinstance(bound, int | float) and low <= bound <= high for bound in bounds]
    return bool(years) and all(years)


def _two_codes(column: str, bounds: tuple[float, float]) -> Note:
    as_range = as_explicit(bounds)
    as_values = _line(column, Explicit(kept=tuple(as_range.bounds)))
    if bounds[1] >= 2**53:  # the list has lost their last digits
        as_values = f"{toml_key(column)} = {{ in = [...] }}"
    return note(
        f"The criterion on {column!r} is two numbers, so it is a range, and keeps every value "
        f"between them. If they are two codes, write {as_values}. If the range is meant, write "
        f"{_line(column, as_range)}."
    )


def _two_dates(column: str, listed: Sequence[str]) -> Note:
    years = [as_year(value) for value in listed]
    days = sorted(_day_of(year) for year in years if year is not None)
    opening = f"The criterion on {column!r} lists two dates, so it keeps those two alone."
    if len(days) < 2:
        period = f"{toml_key(column)} = {{ from = YYYY-MM-DD, to = YYYY-MM-DD }}"
        return note(f"{opening} For the period between them, write {period}.")
    return note(
        f"{opening} For the period between them, write {_line(column, Explicit(days[0], days[1]))}."
        f" If just those days are meant, write {_line(column, Explicit(kept=tuple(days)))}."
    )


def _day_of(decimal_year: float) -> date:
    within = min(max(decimal_year, date.min.year), date.max.year + 1)
    year = min(int(within), date.max.year)
    length = 86_400 * date(year, 12, 31).timetuple().tm_yday
    seconds = min(round((within - year) * length), length - 1)
    return (datetime(year, 1, 1) + timedelta(seconds=seconds)).date()


def _of_recoded_range(study: Study, column: str) -> Iterator[Note]:
    """Older sites test a range after the study's codes. That matters if one crosses a bound."""
    criterion = study.eligibility[column]
    assert is_range(criterion)
    low, high = criterion

    def is_within(text: str) -> bool:
        number = as_number(text) if as_year(text) is None else as_year(text)
        return number is not None and low <= number <= high

    applied_first = recoding_for_a_range(study, Layout(), column)
    codes = study.codes.get(column, {})
    later = [code for code in codes if code not in applied_first]
    if any(is_within(code) != is_within(codes[code]) for code in later):
        yield note(
            f"The range on {column!r} is tested before the study's [codes] change that column. A "
            "site with a version before 0.4.0 would test it afterwards, and keep other patients. "
            f"Write {_line(column, as_explicit(criterion))}, which such a site declines."
        )


# What a site's column shows


def _of_few_eligible(own: str, verdicts: Sequence[Verdict]) -> Iterator[Note]:
    """A row that cannot be read counts as eligible here, since a problem tells of it."""
    blank = np.logical_or.reduce([verdict.blank for verdict in verdicts])
    excluded = blank | np.logical_or.reduce([verdict.fails for verdict in verdicts])
    kept = int((~excluded).sum())
    holds = Detail(f", which holds {_values_held(verdicts[0])}")
    if blank.all():
        yield note(
            f"No row is eligible by column {own!r}, which has no value in any row. Export it "
            "again, with its values."
        )
    elif not kept:
        yield note(f"No row is eligible by column {own!r}", holds, ". Check its coding and units.")
    elif kept < ALMOST_NOBODY * len(excluded):
        share = f" ({kept:,} of {len(excluded):,}, and {int(blank.sum()):,} have no value)"
        yield note(
            "Hardly any row",
            Detail(share if blank.any() else f" ({kept:,} of {len(excluded):,})"),
            f" is eligible by column {own!r}",
            holds,
            ". Unless that is expected, check the criterion against its coding and units.",
        )


def _values_held(verdict: Verdict) -> str:
    if verdict.amounts is None:
        return _texts(sorted(verdict.held, key=lambda held: -held.rows))
    is_read = ~(verdict.blank | verdict.unread)
    values = verdict.amounts.values[is_read]
    if not len(values):
        return "no value that can be read"
    if verdict.amounts.dates is not None and verdict.amounts.dates[is_read].all():
        return f"dates from {_day_of(values.min())} to {_day_of(values.max())}"
    return f"numbers from {as_text(float(values.min()))} to {as_text(float(values.max()))}"


def _of_amounts(
    study: Study, column: str, own: str, cells: Cells, verdict: Verdict
) -> Iterator[Note]:
    assert verdict.amounts is not None
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    is_read = ~(verdict.blank | verdict.unread)
    values = verdict.amounts.values[is_read]
    if not len(values):
        return
    if verdict.amounts.dates is not None and verdict.amounts.dates[is_read].any():
        if is_range(criterion):
            yield from _of_last_year(column, explicit)
        else:
            yield from _of_time_zones(own, cells)
        if _are_years(explicit.bounds) or verdict.part != "range":
            return
    elif _are_years(explicit.bounds) and _are_dates_as_numbers(own, values):
        yield _years_against_numbers(column, own, explicit, values)
        return
    if verdict.part == "range" and _is_far(explicit, values) and not verdict.fails.any():
        yield note(
            f"No value of column {own!r} comes near a bound of its criterion, which so excludes "
            "nobody",
            Detail(f" (it holds {_values_held(verdict)})"),
            ". Check that the column is in the study's units.",
        )
    if (
        is_range(criterion)
        and _could_be_codes(criterion)
        and not _are_two_codes(column, criterion)
        and _holds_codes(cells, values, criterion)
    ):
        yield _two_codes(column, criterion)


def _of_last_year(column: str, bounds: Explicit) -> Iterator[Note]:
    """For a list, on a column of dates."""
    if not _are_years(bounds.bounds) or not isinstance(bounds.greatest, int):
        return
    period = _as_period(bounds)
    shorter = replace(period, greatest=date(bounds.greatest - 1, 12, 31))
    text = (
        f"The range on {column!r} is in decimal years, so of {bounds.greatest} it keeps only the "
        f"first instant. For all of that year, write {_line(column, period)}."
    )
    if bounds.least != bounds.greatest:
        text += f" To end before it, write {_line(column, shorter)}."
    yield note(text)


def _as_period(years: Explicit) -> Explicit:
    """Bounds in years as dates, with a whole last year."""
    first = last = None
    if isinstance(years.least, int | float):
        first = _day_of(years.least)
    if isinstance(years.greatest, int):
        last = date(years.greatest, 12, 31)
    elif isinstance(years.greatest, float):
        last = _day_of(years.greatest)
    return Explicit(first, last)


def _of_time_zones(own: str, cells: Cells) -> Iterator[Note]:
    zoned = (value for value in cells.values if isinstance(value, str) and _ZONE.fullmatch(value))
    if any((year := as_year(text)) and str(_day_of(year)) != text[:10] for text in zoned):
        yield note(
            f"Column {own!r} has times with a zone, and the criterion's days are taken in UTC. "
            "For the local calendar's days, export the column without its zone."
        )


def _kind_of_dates(values: Floats) -> tuple[str, str] | None:
    """What numbers that stand for dates seem to count, and SQLite's way to convert them."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    for least, greatest, kind, in_sqlite in _DATES_AS_NUMBERS:
        if least <= low and high <= greatest:
            return kind, in_sqlite
    return None


def _are_dates_as_numbers(name: str, values: Floats) -> bool:
    if _are_years([float(np.quantile(values, 0.5, method="nearest"))]):
        return False
    if _NAMES_A_DATE.search(_as_words(name)):
        return True
    # Birth weights in grams, or costs, may have a bound of 2000 too; but then some lie near it.
    return _kind_of_dates(values) is not None and bool(np.mean(values < 1.5 * _YEARS[1]) < 0.05)


def _how_to_give_dates(own: str, values: Floats) -> tuple[str, str]:
    """What the numbers seem to be, and the way out."""
    kind, in_sqlite = _kind_of_dates(values) or ("dates as counts of days or the like", "")
    remedy = f"If so, export them as dates. {HOW_TO_GIVE}"
    if in_sqlite:
        remedy += f" In a query of SQLite, select {in_sqlite.format(own)}, under the same name."
    return kind, remedy


def _years_against_numbers(column: str, own: str, years: Explicit, values: Floats) -> Note:
    kind, remedy = _how_to_give_dates(own, values)
    return note(
        f"The criterion on {column!r} seems to be in years, but column {own!r} holds other numbers",
        Detail(f" ({shown(values)})"),
        f", which seem to be {kind}. The wrong patients are then chosen. {remedy} With "
        f"{_line(column, _as_period(years))}, no site can take numbers for dates.",
    )


def _is_far(bounds: Explicit, values: Floats) -> bool:
    """Whether no bound is of the values' size. A bound of 0 is the same in any unit."""
    sizes = [abs(bound) for bound in bounds.bounds if not isinstance(bound, date) and bound]
    smallest = float(np.abs(values).min())
    largest = float(np.abs(values).max())
    return bool(sizes) and all(size * FAR < smallest or size > largest * FAR for size in sizes)


def _holds_codes(cells: Cells, values: Floats, bounds: tuple[float, float]) -> bool:
    """Whether both ends are values, with labels or among a few scattered whole numbers."""
    low, high = bounds
    within = values[(values >= low) & (values <= high)]
    distinct = np.unique(within)
    if len(distinct) < 3 or distinct[0] != low or distinct[-1] != high or (distinct % 1).any():
        return False
    is_scattered = len(distinct) < min((high - low) / 3, len(within) / 5)
    return bool(cells.labels) or (is_scattered and bool((distinct % 5).any()))


def _of_values(study: Study, column: str, own: str, verdict: Verdict) -> Iterator[Note]:
    """For a list of values, `in`, `not_in` or `starts_with`."""
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    listed: Sequence[Listed] = explicit.prefixes
    if verdict.part != "starts_with":
        listed = explicit.kept or explicit.barred
    others = [held for held in verdict.held if not held.matches]
    yield from _of_lost_zeros(own, listed, verdict)
    if not isinstance(criterion, Explicit):
        yield from _of_other_spellings(study, column, own, verdict)
        yield from _of_two_ends(column, listed, others)
        yield from _of_times_of_day(column, own, listed, others)
    if verdict.part == "not_in" or not isinstance(criterion, Explicit):
        yield from _of_subcodes(column, own, listed, verdict.part, others)
    yield from _of_unseen(study, column, own, listed, verdict)


def _texts(values: Iterable[Held]) -> str:
    return quoted(dict.fromkeys(as_text(held.value) for held in values))


def _of_lost_zeros(own: str, listed: Sequence[Listed], verdict: Verdict) -> Iterator[Note]:
    codes = [
        value
        for value in listed
        if isinstance(value, str) and as_number(value) is not None and not is_plain_number(value)
    ]
    if codes and any(not isinstance(held.value, str) for held in verdict.held):
        yield note(
            f"Column {own!r} is stored as numbers, which cannot tell {codes[0]!r} from "
            f"{as_text(as_number(codes[0]))!r}. If it holds codes, export it again from its "
            "source, as text."
        )


def _of_other_spellings(study: Study, column: str, own: str, verdict: Verdict) -> Iterator[Note]:
    """For a list, which does not say whether its 389 is text or a number."""
    listed = tuple(map(str, as_explicit(study.eligibility[column]).kept))
    numbers = {text: number for text in listed if (number := exact_number(text)) is not None}
    as_doubles = {as_number(text) for text in numbers} - {None}
    spelt_otherwise = [
        held
        for held in verdict.held
        if isinstance(held.value, str)
        and as_text(held.value) not in listed
        and as_number(held.value) in as_doubles
    ]
    as_listed = {as_text(held.value) for held in verdict.held}
    left_out = [held for held in spelt_otherwise if not held.matches]
    taken = [held for held in spelt_otherwise if as_listed.intersection(held.matches)]
    by_text = _line(column, Explicit(kept=listed))
    by_number = _line(column, Explicit(kept=tuple(numbers.get(text, text) for text in listed)))
    ways = f"For the text alone, write {by_text}. For any spelling, write {by_number}."
    if left_out and not _codes_like_numbers(study, column):  # or the list's own warning says it
        yield note(
            f"Column {own!r} has text with the number of a listed value, spelt otherwise",
            Detail(f" ({_texts(left_out)})"),
            f". It is not eligible, but would be at a site with a version before 0.4.0. {ways}",
        )
    elif taken:
        yield note(
            f"Column {own!r} has a listed value, and its number in another spelling too",
            Detail(f" ({_texts(taken)})"),
            f". Both are eligible. {ways}",
        )


def _of_two_ends(column: str, listed: Sequence[Listed], others: Sequence[Held]) -> Iterator[Note]:
    """A list of one or two numbers as text, on a column of dates or of measurements."""
    ends = sorted(number for text in listed if (number := exact_number(str(text))) is not None)
    if len(ends) != len(listed) or len(ends) > 2 or not others:
        return
    bounds = Explicit(ends[0], ends[-1])
    if _are_years(ends) and all(is_date(as_text(held.value)) for held in others[:20]):
        yield note(
            f"The criterion on {column!r} lists years as text, and the column holds dates. For a "
            f"period, write {_line(column, _as_period(bounds))}."
        )
        return
    numbers = {exact_number(held.value) for held in others}
    between = sum(number is not None and ends[0] < number < ends[-1] for number in numbers)
    if between >= 5 and ends[-1] < ends[0] + 2 * between:
        yield note(
            f"The criterion on {column!r} lists two values as text, so it keeps those two alone. "
            f"For the range between them, write {_line(column, bounds)}. If just those are "
            f"meant, write {_line(column, Explicit(kept=tuple(ends)))}."
        )


def _of_times_of_day(
    column: str, own: str, listed: Sequence[Listed], others: Sequence[Held]
) -> Iterator[Note]:
    """A date in a list is its midnight. A list of two has a warning of its own."""
    years = [year for text in listed if (year := as_year(str(text))) is not None]
    if len(years) != len(listed) or len(years) == 2:
        return
    days = tuple(map(_day_of, years))
    if any((year := as_year(held.value)) and _day_of(year) in days for held in others):
        yield note(
            f"Column {own!r} has times of day, and a date in a list keeps only its midnight. For "
            f"whole days, write {_line(column, Explicit(kept=days))}."
        )


def _is_subcode(text: str, parent: str) -> bool:
    """I63.4 and I634 of I63, 428.0 and 4280 of 428, IVb of IV; but not II of I, or 100 of 10."""
    if not text.casefold().startswith(parent.casefold()) or not (rest := text[len(parent) :]):
        return False
    if _STAGE.fullmatch(parent):
        return bool(re.fullmatch(r"[A-Ca-c][0-9]?", rest))
    if not _PARENT_CODE.fullmatch(parent) or not re.fullmatch(r"\.?[A-Za-z0-9]{1,4}", rest):
        return False
    return not parent[0].isdigit() or (len(parent) >= 3 and len(rest.lstrip(".")) <= 2)


def _of_subcodes(
    column: str, own: str, listed: Sequence[Listed], part: str, others: Sequence[Held]
) -> Iterator[Note]:
    texts = tuple(map(value_text, listed))
    candidates = {text.casefold(): text for text in texts}
    parents: dict[str, None] = {}
    subcodes = []
    for held in others:
        text = as_text(held.value)
        for length in range(max(len(text) - 5, 1), len(text)):
            parent = candidates.get(text[:length].casefold())
            if parent is not None and _is_subcode(text, parent):
                parents[parent] = None
                subcodes.append(held)
    if not subcodes:
        return
    opening = f"Column {own!r} has codes that begin with {quoted(parents)}"
    examples = Detail(f" ({_texts(subcodes)})")
    if part == "not_in":
        yield note(opening, examples, ", and they stay eligible. To exclude them, list them too.")
        return
    yield note(
        opening,
        examples,
        ", and they are not eligible, since a list holds whole values. To keep them, write "
        f"{_line(column, Explicit(prefixes=texts))}. To leave them out, write "
        f"{_line(column, Explicit(kept=texts))}.",
    )


def _of_unseen(
    study: Study, column: str, own: str, listed: Sequence[Listed], verdict: Verdict
) -> Iterator[Note]:
    """A value that the site spells otherwise would choose the wrong patients without a sign."""
    codes = study.codes.get(column, {})
    seen = {value_text(match) for held in verdict.held for match in held.matches}
    seen |= {codes[text] for text in seen if text in codes}
    unseen = [text for text in map(value_text, listed) if text not in seen]
    others = [held for held in verdict.held if not held.matches]
    if not unseen or not others:
        return
    has = "a value that begins with " if verdict.part == "starts_with" else ""
    fate = "stay eligible" if verdict.part == "not_in" else "are not eligible"
    bare = tuple(map(_bare, unseen))
    if verdict.part == "starts_with":
        alike = [held for held in others if _bare(as_text(held.value)).startswith(bare)]
    else:
        alike = [held for held in others if _bare(as_text(held.value)) in bare]
    if not (alike or seen or verdict.part == "not_in"):
        return  # no row is eligible, and another note says so
    remedy = "If one of those means the same, map it under [codes] in the site file."
    if alike:
        remedy = (
            "Some differ only in zeros, spaces or punctuation. If they mean the same, list that "
            "spelling too, or map it under [codes] in the site file."
        )
    yield note(
        f"No row has {has}{quoted(unseen)} in column {column!r}, and rows with other values",
        Detail(f" ({_texts(alike or others)})"),
        f" {fate}. {remedy}",
    )


def _bare(code: str) -> str:
    """Without what one site writes in a code and another leaves out."""
    digits_and_letters = re.sub(r"[.,]0+$|[\W_]", "", code)
    return digits_and_letters.lstrip("0").casefold() or code


# Cells that cannot be compared


def why_unread(
    study: Study, column: str, own: str, cells: Cells, verdict: Verdict, rows: Mask
) -> tuple[str, str]:
    """What the column holds in those rows, and the way out."""
    amounts = verdict.amounts
    if amounts is None and not SHEET_ERROR.search(written := _as_written(cells, rows)):
        remedy = (
            'Save the numbers without thousands marks, or set decimal = "." or "," under [read] in '
            "the site file."
        )
        return f"holds {written}, in which the mark could be for thousands or decimals", remedy
    if amounts is None:
        remedy = "Correct the formula, or unmerge the cells. If a value is unknown, leave it blank."
        return f"holds the spreadsheet error {_as_written(cells, rows)}", remedy
    if amounts.unsettled:
        return amounts.unsettled[1].problem, amounts.unsettled[1].remedy
    explicit = as_explicit(study.eligibility[column])
    named = [*explicit.bounds] if verdict.part == "range" else [*explicit.kept, *explicit.barred]
    wants_dates = any(isinstance(value, date) for value in named)
    if (strays := rows & amounts.stray).any():
        written = _as_written(cells, strays)
        if wants_dates:
            remedy = (
                f"{HOW_TO_GIVE} Or map a word to a date under [codes] in the site file, or set "
                "date_order under [read] there."
            )
            return f"holds {written}, not a date that can be read for certain", remedy
        remedy = (
            "Correct the cells, or map them to numbers under [codes]. If the column is "
            f'categorical, list the values to keep: {toml_key(column)} = {{ in = ["a", "b"] }}.'
        )
        return f"holds {written}, not a number", remedy
    if not wants_dates and amounts.dates is not None:
        return "mixes dates and numbers", f"Correct the cells. If they are dates: {HOW_TO_GIVE}"
    numbers = amounts.values[rows]
    scale = "on dates" if wants_dates else "in years"
    problem = f"holds {shown(numbers)}, and the criterion is {scale}"
    if _are_years([float(numbers.min()), float(numbers.max())]):
        return problem, f"{HOW_TO_GIVE} If only years are known, give the criterion in years."
    kind, remedy = _how_to_give_dates(own, numbers)
    return problem, f"The numbers seem to be {kind}. {remedy}"


def _as_written(cells: Cells, rows: Mask) -> str:
    codes = [] if cells.codes is None else np.unique(cells.codes[rows]).tolist()
    return quoted([as_text(cells.values[code]) for code in codes if code >= 0] or ["inf"])
