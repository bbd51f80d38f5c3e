"""Where a criterion of eligibility may choose other patients than were meant, and what to write.

`criterion_notes` gathers them all. Those on lists of values are here, and those on ranges and dates
are in `range_warnings`.

A source under the private exchange runs all of this, so no cell may make it raise. The criteria
that it offers come from the study alone, since a target's notes are published.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.checks.range_warnings import (
    amount_notes,
    amounts_held,
    are_years,
    as_period,
    criterion_line,
    day_of,
    range_notes,
)
from flower_tfl.data.criteria import Held, Verdict, exact_number, is_plain_number
from flower_tfl.data.readers.dates import as_year, is_date
from flower_tfl.data.readers.decode import as_text
from flower_tfl.data.readers.raw import Cells, as_number
from flower_tfl.data.table import Detail, Note, note
from flower_tfl.errors import quoted
from flower_tfl.study.eligibility import (
    Explicit,
    Listed,
    as_explicit,
    is_range,
    value_text,
    with_merged_parts,
)
from flower_tfl.study.plan import Study

ALMOST_NOBODY = 0.05
"""The share of a site's rows below which a criterion is remarked on."""

_PARENT_CODE = re.compile(r"[A-Za-z]{0,2}[0-9]{2,}[A-Za-z0-9.]*")
_STAGE = re.compile(r"(?i)(?:stage )?(?:I{1,3}|IV)|[TNM][0-4]")
_WILDCARD = re.compile(r"(.*?[0-9A-Za-z])(?:\.?[*%]|\.[xX]{1,2})")


def criterion_notes(
    study: Study, column: str, local_name: str, cells: Cells, verdicts: Sequence[Verdict]
) -> list[Note]:
    """All that a site should know of one criterion. It calls the column `local_name`."""
    if not len(verdicts[0].blank):
        return []
    notes = list(_list_notes(study, column))
    for verdict in verdicts:
        if verdict.amounts is not None:
            notes += amount_notes(study, column, local_name, cells, verdict)
        else:
            notes += _value_notes(study, column, local_name, verdict)
    few = list(_few_eligible_notes(local_name, verdicts))
    if few:
        return [replace(site_note, explains_few_rows=True) for site_note in (*notes, *few)]
    return notes


def _few_eligible_notes(local_name: str, verdicts: Sequence[Verdict]) -> Iterator[Note]:
    """A note if the criterion keeps nobody, or almost nobody.

    A row that cannot be read counts as eligible here, since a problem tells of it.
    """
    blank = np.logical_or.reduce([verdict.blank for verdict in verdicts])
    excluded = blank | np.logical_or.reduce([verdict.fails for verdict in verdicts])
    kept = int((~excluded).sum())
    holds = Detail(f", which holds {_values_held(verdicts[0])}")
    if blank.all():
        yield note(
            f"No row is eligible by column {local_name!r}, which has no value in any row. Export "
            "it again, with its values."
        )
    elif not kept:
        yield note(
            f"No row is eligible by column {local_name!r}", holds, ". Check its coding and units."
        )
    elif kept < ALMOST_NOBODY * len(excluded):
        share = f" ({kept:,} of {len(excluded):,}, and {int(blank.sum()):,} have no value)"
        yield note(
            "Hardly any row",
            Detail(share if blank.any() else f" ({kept:,} of {len(excluded):,})"),
            f" is eligible by column {local_name!r}",
            holds,
            ". Unless that is expected, check the criterion against its coding and units.",
        )


def _values_held(verdict: Verdict) -> str:
    """What the column holds, for a note: its commonest values, or its span."""
    if verdict.amounts is None:
        return _texts(sorted(verdict.held, key=lambda held: -held.rows))
    return amounts_held(verdict)


def _texts(values: Iterable[Held]) -> str:
    return quoted(dict.fromkeys(as_text(held.value) for held in values))


# What a list shows by itself


def _list_notes(study: Study, column: str) -> Iterator[Note]:
    """Notes on a criterion that is written as a list, and may mean other than it seems."""
    criterion = study.eligibility[column]
    if isinstance(criterion, Explicit):
        return
    if is_range(criterion):
        yield from range_notes(study, column, criterion)
        return
    listed = [str(value) for value in criterion]
    if len(listed) == 2 and all(map(is_date, listed)):
        yield _two_dates_note(column, listed)
    if any(map(_WILDCARD.fullmatch, listed)) and column not in study.levels:
        prefixes = tuple(_without_wildcard(value) for value in listed)
        yield note(
            f"The criterion on {column!r} is a list of whole values, and knows no wildcard. For "
            "codes by their beginning, write "
            f"{criterion_line(column, Explicit(prefixes=prefixes))}."
        )
    codes = _codes_like_numbers(study, column)
    if codes:
        yield note(
            f"The criterion on {column!r} names {quoted(codes)}, which is compared as text. A "
            "site with a version before 0.4.0 would keep any value with the same number too. "
            f"Write {criterion_line(column, Explicit(kept=tuple(listed)))}, which such a site "
            "declines."
        )


def _without_wildcard(value: str) -> str:
    pattern = _WILDCARD.fullmatch(value)
    return pattern[1] if pattern else value


def _codes_like_numbers(study: Study, column: str) -> list[str]:
    """The listed values that read as a number, and are not its plain spelling: 0389, 250.10."""
    listed = as_explicit(study.eligibility[column]).kept
    codes = []
    for text in map(value_text, with_merged_parts(listed, study.codes.get(column, {}))):
        number = as_number(text)
        if number is not None and (not is_plain_number(text) or abs(number) >= 2**53):
            codes.append(text)
    return codes


def _two_dates_note(column: str, listed: Sequence[str]) -> Note:
    """A note that a list of two dates is not the period between them."""
    years = [as_year(value) for value in listed]
    days = sorted(day_of(year) for year in years if year is not None)
    opening = f"The criterion on {column!r} lists two dates, so it keeps those two alone."
    if len(days) < 2:
        period = f"{toml_key(column)} = {{ from = YYYY-MM-DD, to = YYYY-MM-DD }}"
        return note(f"{opening} For the period between them, write {period}.")
    return note(
        f"{opening} For the period between them, write "
        f"{criterion_line(column, Explicit(days[0], days[1]))}. If just those days are meant, "
        f"write {criterion_line(column, Explicit(kept=tuple(days)))}."
    )


# What a site's values show


def _value_notes(study: Study, column: str, local_name: str, verdict: Verdict) -> Iterator[Note]:
    """Notes on a column that was compared with a list, `in`, `not_in` or `starts_with`."""
    criterion = study.eligibility[column]
    explicit = as_explicit(criterion)
    listed: Sequence[Listed] = explicit.prefixes
    if verdict.part != "starts_with":
        listed = explicit.kept or explicit.barred
    others = [held for held in verdict.held if not held.matches]
    yield from _lost_zero_notes(local_name, listed, verdict)
    if not isinstance(criterion, Explicit):
        yield from _other_spelling_notes(study, column, local_name, verdict)
        yield from _two_end_notes(column, listed, others)
        yield from _time_of_day_notes(column, local_name, listed, others)
    if verdict.part == "not_in" or not isinstance(criterion, Explicit):
        yield from _subcode_notes(column, local_name, listed, verdict.part, others)
    yield from _unseen_value_notes(study, column, local_name, listed, verdict)


def _lost_zero_notes(local_name: str, listed: Sequence[Listed], verdict: Verdict) -> Iterator[Note]:
    """A note if a code such as 0389 is listed, and the column is stored as numbers."""
    codes = [
        value
        for value in listed
        if isinstance(value, str) and as_number(value) is not None and not is_plain_number(value)
    ]
    if codes and any(not isinstance(held.value, str) for held in verdict.held):
        yield note(
            f"Column {local_name!r} is stored as numbers, which cannot tell {codes[0]!r} from "
            f"{as_text(as_number(codes[0]))!r}. If it holds codes, export it again from its "
            "source, as text."
        )


def _other_spelling_notes(
    study: Study, column: str, local_name: str, verdict: Verdict
) -> Iterator[Note]:
    """A note if the column spells a listed number otherwise, as 0389 for 389.

    It is for a list, which does not say whether its 389 is text or a number.
    """
    listed = tuple(map(str, as_explicit(study.eligibility[column]).kept))
    parsed = {text: exact_number(text) for text in listed}
    numbers = {text: number for text, number in parsed.items() if number is not None}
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
    by_text = criterion_line(column, Explicit(kept=listed))
    by_number = criterion_line(
        column, Explicit(kept=tuple(numbers.get(text, text) for text in listed))
    )
    ways = f"For the text alone, write {by_text}. For any spelling, write {by_number}."
    if left_out and not _codes_like_numbers(study, column):  # or the list's own warning says it
        yield note(
            f"Column {local_name!r} has text with the number of a listed value, spelt otherwise",
            Detail(f" ({_texts(left_out)})"),
            f". It is not eligible, but would be at a site with a version before 0.4.0. {ways}",
        )
    elif taken:
        yield note(
            f"Column {local_name!r} has a listed value, and its number in another spelling too",
            Detail(f" ({_texts(taken)})"),
            f". Both are eligible. {ways}",
        )


def _two_end_notes(column: str, listed: Sequence[Listed], others: Sequence[Held]) -> Iterator[Note]:
    """A note if one or two numbers are listed as text, on a column of dates or measurements."""
    as_numbers = [exact_number(str(text)) for text in listed]
    ends = sorted(number for number in as_numbers if number is not None)
    if len(ends) != len(listed) or len(ends) > 2 or not others:
        return
    bounds = Explicit(ends[0], ends[-1])
    if are_years(ends) and all(is_date(as_text(held.value)) for held in others[:20]):
        yield note(
            f"The criterion on {column!r} lists years as text, and the column holds dates. For a "
            f"period, write {criterion_line(column, as_period(bounds))}."
        )
        return
    numbers = {exact_number(held.value) for held in others}
    between = sum(number is not None and ends[0] < number < ends[-1] for number in numbers)
    if between >= 5 and ends[-1] < ends[0] + 2 * between:
        yield note(
            f"The criterion on {column!r} lists two values as text, so it keeps those two alone. "
            f"For the range between them, write {criterion_line(column, bounds)}. If just those "
            f"are meant, write {criterion_line(column, Explicit(kept=tuple(ends)))}."
        )


def _time_of_day_notes(
    column: str, local_name: str, listed: Sequence[Listed], others: Sequence[Held]
) -> Iterator[Note]:
    """A note if dates are listed, which keep only their midnights, and the column has times.

    A list of two has a warning of its own.
    """
    as_years = [as_year(str(text)) for text in listed]
    years = [year for year in as_years if year is not None]
    if len(years) != len(listed) or len(years) == 2:
        return
    days = tuple(map(day_of, years))
    unmatched_years = (as_year(held.value) for held in others)
    if any(year and day_of(year) in days for year in unmatched_years):
        yield note(
            f"Column {local_name!r} has times of day, and a date in a list keeps only its "
            f"midnight. For whole days, write {criterion_line(column, Explicit(kept=days))}."
        )


def _is_subcode(text: str, parent: str) -> bool:
    """Whether a code is a subdivision of another.

    So are I63.4 and I634 of I63, 428.0 and 4280 of 428, and IVb of IV; but not II of I, or 100 of
    10.
    """
    rest = text[len(parent) :]
    if not rest or not text.casefold().startswith(parent.casefold()):
        return False
    if _STAGE.fullmatch(parent):
        return bool(re.fullmatch(r"[A-Ca-c][0-9]?", rest))
    if not _PARENT_CODE.fullmatch(parent) or not re.fullmatch(r"\.?[A-Za-z0-9]{1,4}", rest):
        return False
    return not parent[0].isdigit() or (len(parent) >= 3 and len(rest.lstrip(".")) <= 2)


def _subcode_notes(
    column: str, local_name: str, listed: Sequence[Listed], part: str, others: Sequence[Held]
) -> Iterator[Note]:
    """A note if the column has subdivisions of a listed code, which the list does not match."""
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
    opening = f"Column {local_name!r} has codes that begin with {quoted(parents)}"
    examples = Detail(f" ({_texts(subcodes)})")
    if part == "not_in":
        yield note(opening, examples, ", and they stay eligible. To exclude them, list them too.")
        return
    yield note(
        opening,
        examples,
        ", and they are not eligible, since a list holds whole values. To keep them, write "
        f"{criterion_line(column, Explicit(prefixes=texts))}. To leave them out, write "
        f"{criterion_line(column, Explicit(kept=texts))}.",
    )


def _unseen_value_notes(
    study: Study, column: str, local_name: str, listed: Sequence[Listed], verdict: Verdict
) -> Iterator[Note]:
    """A note if no row has one of the listed values.

    A value that the site spells otherwise would choose the wrong patients without a sign.
    """
    codes = study.codes.get(column, {})
    seen = {value_text(match) for held in verdict.held for match in held.matches}
    seen |= {codes[text] for text in seen if text in codes}
    unseen = [text for text in map(value_text, listed) if text not in seen]
    others = [held for held in verdict.held if not held.matches]
    if not unseen or not others:
        return
    has = "a value that begins with " if verdict.part == "starts_with" else ""
    consequence = "stay eligible" if verdict.part == "not_in" else "are not eligible"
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
        f" {consequence}. {remedy}",
    )


def _bare(code: str) -> str:
    """A code without the zeros, punctuation and letter case in which sites differ."""
    digits_and_letters = re.sub(r"[.,]0+$|[\W_]", "", code)
    return digits_and_letters.lstrip("0").casefold() or code
