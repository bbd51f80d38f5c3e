"""What is wrong with a column's values, and the way out that fits. A row gets one fault."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks.follow_up import says_censored
from flower_tfl.data.checks.problems import Codes, to_fill_in, toml_text
from flower_tfl.data.readers.dates import HOW_TO_GIVE, is_date
from flower_tfl.data.readers.decode import Decoded, as_text
from flower_tfl.data.readers.raw import (
    MERGED,
    SHEET_ERROR,
    UNCALCULATED,
    Cells,
    RawTable,
    as_number,
)
from flower_tfl.errors import counted, quoted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.formula import Factor, number_text, parse_formula
from flower_tfl.study.plan import Study

MOST_CATEGORIES = 50
"""Words of more kinds than this are taken for names or free text, which must never be levels."""

_NO_OUTCOME = "A date cannot be the outcome: give whether it happened, or the time that it took."
_NO_TIME = "Give the time from the start of follow-up, as a number."
_BEYOND_LIMIT = re.compile(r"[<>≤≥]=? ?[0-9.,]+|[0-9.,]+ ?\+")
_WITH_UNIT = re.compile(r"[$€£¥] ?[-0-9., ]+|-?[0-9.,]+ ?[^\d+-]+\d?")


@dataclass(frozen=True, eq=False)
class Fault:
    """Some rows of a column, what is wrong with them, and the way out."""

    rows: Mask
    problem: str
    remedy: str
    codes: Codes = field(default_factory=dict)

    def told(self, column: str, raw: RawTable) -> str:
        """The fault as a message, which says where in the file it first occurs."""
        where = f"{counted(int(self.rows.sum()), 'row')}, first at {raw.where(self.rows)}"
        return f"column {column!r} {self.problem} ({where}). {self.remedy}"


def shown(values: Floats) -> str:
    """The first few distinct values, for a message."""
    return quoted(map(number_text, np.unique(values)[:9].tolist()), 4)


def as_missing(study: Study, column: str = "") -> str:
    """How to end a sentence that offers missing_values."""
    offer = "list missing-value codes under missing_values"
    drops_rows = study.missing == "drop"
    if column == study.outcome and not study.time:
        if drops_rows or study.missing_outcome:
            return offer
        return f'{offer}, with missing_outcome = "weight"'
    if column in (study.outcome, study.time):
        # A mark here often stands for no event, and those patients must not be dropped.
        return "enter what is known of each patient up to the last time seen"
    if drops_rows or column in study.may_lack:
        return offer
    return f'{offer}, with missing = "drop"'


def is_binary(study: Study, column: str) -> bool:
    """Whether the column is the treatment, or an outcome that says if there was an event."""
    return column == study.treatment or (
        column == study.outcome and study.family in ("binary", "survival")
    )


def of_spreadsheet(study: Study, cells: Cells, suspect: Mask, column: str = "") -> list[Fault]:
    """Among the `suspect` rows, cells that a spreadsheet left without a value."""
    if cells.codes is None or not suspect.any():
        return []
    kinds: dict[str, list[int]] = {}
    for code, value in enumerate(cells.values):
        if isinstance(value, str) and "#" in value and SHEET_ERROR.fullmatch(as_text(value)):
            kinds.setdefault(as_text(value), []).append(code)
    faults = []
    for kind, codes in kinds.items():
        problem = f"holds the spreadsheet error {kind!r}"
        remedy = f"Correct the formula. If the value is truly unknown, {as_missing(study, column)}."
        if kind == MERGED:
            problem = "has merged cells"
            remedy = "Unmerge them, and give each row its own value."
        elif kind == UNCALCULATED:
            problem = "has formulas that were never calculated"
            remedy = "Open the workbook in a spreadsheet program, recalculate it and save it."
        rows = np.isin(cells.codes, codes) & suspect
        if rows.any():
            faults.append(Fault(rows, problem, remedy))
    return faults


def unread(study: Study, column: str, decoded: Decoded) -> Iterator[Fault]:
    """Faults for the cells that are not of the column's kind: a level, 0 or 1, or a number."""
    takes_dates = column not in (study.outcome, study.treatment, study.time, study.sample_weights)
    if decoded.unsettled and (takes_dates or decoded.dates is None):  # or else refused as dates
        rows, why = decoded.unsettled
        yield Fault(rows, why.problem, why.remedy)
        if is_binary(study, column):
            return
    if column in study.levels:
        if decoded.strays:
            yield _no_level(study, column, decoded)
    elif is_binary(study, column):
        yield from _not_binary(study, column, decoded)
    else:
        if decoded.strays:
            yield _no_number(study, column, decoded)
        yield from _misplaced_dates(study, column, decoded)


def _no_level(study: Study, column: str, decoded: Decoded) -> Fault:
    """The fault of a categorical column whose cells are not among its levels."""
    levels = study.levels[column]
    problem = f"holds {quoted(decoded.strays)}, not among its levels {quoted(levels, 12)}"
    remedy = "Correct the cells or map them to those levels under [codes] in the site file; "
    if column == study.treatment:
        remedy += "add a further arm to [levels], or remove its rows; "
    elif column == study.outcome and says_censored(column):
        remedy += f"map every reason for censoring to {levels[0]!r}; "
    elif column == study.outcome and study.family == "survival":
        remedy += "add a competing event to the end of [levels]; "
    elif column != study.outcome and len(decoded.strays) <= MOST_CATEGORIES:
        remedy += "add a further category to [levels]; "
    remedy += f"or {as_missing(study, column)}."
    if not "".join((*decoded.strays, *levels)).isascii():
        remedy += " If letters look wrong, name the file's encoding under [read] in the site file."
    codes = list(decoded.strays)
    if all(as_number(code) is not None for code in (*codes, *levels)):  # 1 and 2 for 0 and 1
        seen = np.unique(decoded.values[~np.isnan(decoded.values)])
        codes = [*(levels[int(index)] for index in seen), *codes]
    return Fault(decoded.stray, problem, remedy, to_fill_in(codes, list(map(toml_text, levels))))


def _not_binary(study: Study, column: str, decoded: Decoded) -> Iterator[Fault]:
    """The fault, if any, of a treatment or an outcome that has no levels and is not 0 or 1."""
    values = decoded.values
    other = ~np.isnan(values) & (values != 0) & (values != 1)
    rows = other | decoded.stray
    if not rows.any():
        return
    if decoded.dates is not None and column == study.outcome:
        yield Fault(rows, "holds dates", _NO_OUTCOME)
        return
    if decoded.dates is not None:
        yield Fault(rows, "holds dates", "Give each patient's arm, as it was when follow-up began.")
        return
    words = {stray.casefold() for stray in decoded.strays}
    kinds = len(words) + len(np.unique(values[~np.isnan(values)]))
    first = "the control arm" if column == study.treatment else "no event"
    declare = f"its two values under [levels] in the study, {first} first"
    if column == study.outcome and study.family == "survival":
        remedy = (
            "List its codes under [levels] in the study: censored first, then the event, then any "
            'competing events. If nobody is censored, put a level such as "none" first. If only '
            "this site codes it so, map it under [codes] instead."
        )
    elif kinds <= 2:
        remedy = f"List {declare}. If only this site codes it so, map it under [codes] instead."
    elif column == study.treatment and kinds <= limits.ARMS:
        remedy = f"If they are arms, list them all under [levels] in the study, {first} first. "
        remedy += (
            f"Otherwise map them under [codes] in the site file, or {as_missing(study, column)}."
        )
    else:
        remedy = f"It has {kinds:,} different values, and needs two. "
        if column == study.treatment:
            remedy += "Remove the rows of any other arm, map"
        elif words:
            remedy += "Map"
        else:
            remedy += "If it is a count or a measurement, change 'family'. Otherwise map"
        remedy += (
            f" codes to 0 and 1 under [codes] in the site file, or {as_missing(study, column)}."
        )
        if not ((values == 0).any() and (values == 1).any()):
            remedy += f" If they are then not 0 and 1, list {declare}."
    held = [*decoded.strays, *map(number_text, np.unique(values[other])[:9].tolist())]
    codes = held
    if not (values == 0).any() and (values == 1).any():  # beside 2, a 1 may mean either
        codes = ["1", *held]
    no = "control" if column == study.treatment else "no event"
    yes = "treated" if column == study.treatment else "the event"
    lines = to_fill_in(codes, [f"0 for {no}", f"1 for {yes}"]) if kinds <= 9 else {}
    yield Fault(rows, f"holds {quoted(held, 4)}, not 0 or 1", remedy, lines)


def _no_number(study: Study, column: str, decoded: Decoded) -> Fault:
    """The fault of a column of numbers that holds text, with a remedy for that kind of text."""
    strays = decoded.strays
    sample = decoded.strays[:200]
    problem = f"holds {quoted(strays)}, not a finite number"
    codes: Codes = {}
    mostly_text = decoded.stray.sum() > np.isfinite(decoded.values).sum()
    if 2 * sum(map(is_date, sample)) > len(sample) and (mostly_text or decoded.dates is not None):
        problem = f"holds dates that cannot be read for certain, such as {quoted(strays[:3])}"
        remedy = HOW_TO_GIVE if mostly_text else f"{HOW_TO_GIVE} Or {as_missing(study, column)}."
        remedy = {study.outcome: _NO_OUTCOME, study.time: _NO_TIME}.get(column, remedy)
    elif all(re.search("[.,]", text) and _is_number_somewhere(text) for text in sample):
        remedy = (
            "Write all the file's numbers with one decimal mark and no thousands marks or, if "
            "they have one mark already, name it as decimal under [read] in the site file."
        )
    elif any(map(_BEYOND_LIMIT.fullmatch, sample)) and not mostly_text:
        remedy = (
            "A value beyond a limit is not missing: write a number for it, or map it to one "
            "under [codes] in the site file."
        )
        codes = to_fill_in(strays, ["a number"])
    elif all(map(_WITH_UNIT.fullmatch, sample)):
        remedy = "Write the numbers alone, all in one unit."
        if mostly_text and column != study.outcome and len(strays) <= MOST_CATEGORIES:
            remedy += " If they are categories, list them under [levels]."
    elif not mostly_text:
        remedy = f"Correct the cells, or {as_missing(study, column)}."
    elif column == study.outcome:
        remedy = "Give the outcome as a number."
        if len(strays) <= 2:
            remedy = 'For an event, set family = "binary" and list both values under [levels].'
    elif len(strays) <= MOST_CATEGORIES:
        remedy = "List a categorical column under [levels] in the study."
    else:
        remedy = "Take an identifier or free text out of the study, or group it into categories."
    return Fault(decoded.stray, problem, remedy, codes)


def _is_number_somewhere(text: str) -> bool:
    """Whether it is a number with either decimal mark, perhaps with thousands marks."""
    return any(as_number(text, mark, grouped=True) is not None for mark in ".,")


def _misplaced_dates(study: Study, column: str, decoded: Decoded) -> Iterator[Fault]:
    """The fault of a column that mixes dates and numbers, or has dates where none can be."""
    dates = decoded.dates
    numbers = decoded.numbers
    if dates is None or numbers is None or not dates.any():
        return
    if dates.sum() <= numbers.sum():
        remedy = "A spreadsheet may have made them of numbers such as 1.5. Restore the numbers."
        yield Fault(dates, "holds dates among its numbers", remedy)
    elif column == study.outcome:
        yield Fault(dates | numbers, "holds dates", _NO_OUTCOME)
    elif column == study.time:
        yield Fault(dates | numbers, "holds dates", _NO_TIME)
    elif column == study.sample_weights:
        yield Fault(dates | numbers, "holds dates", "Give each patient's weight, as a number.")
    elif numbers.any():
        problem = f"holds {shown(decoded.values[numbers])} among its dates"
        yield Fault(numbers, problem, f"{HOW_TO_GIVE} Or {as_missing(study, column)}.")


def unusable(study: Study, column: str, values: Floats, site: str) -> Iterator[Fault]:
    """Numbers that the study's models cannot take. NaN is a row that is dealt with already."""
    unreported = ~np.isnan(values)
    for fault in _unusable(study, column, values, site):
        rows = fault.rows & unreported
        if rows.any():
            unreported &= ~rows
            yield Fault(rows, f"holds {shown(values[rows])}, {fault.problem}", fault.remedy)


def _unusable(study: Study, column: str, values: Floats, site: str) -> Iterator[Fault]:
    """Each rule that the values must meet, as a fault whose rows may be none."""
    marks = as_missing(study, column)
    remedy = f"Rescale the column, or {marks}."
    yield Fault(_too_large(values), f"beyond ±{limits.MAGNITUDE:g}", remedy)
    if column == study.time:
        yield Fault(
            values < 0, "a negative time", f"Check the dates that it comes from, or {marks}."
        )
        if study.family == "count":
            remedy = (
                "A rate needs person-time above 0: give the time that they were observed, such as "
                "half a day. Remove only patients who were never observed, and none who had an "
                "event."
            )
            yield Fault(values == 0, "which is no person-time", remedy)
    if column == study.sample_weights:
        yield Fault(values < 0, "a negative weight", f"Correct the cells, or {marks}.")
        if not (values > 0).any():
            yield Fault(
                values == 0, "in every row", "Give each patient the number that they stand for."
            )
    if column == study.outcome and study.family == "count":
        rule = "A count is a whole number from 0."
        measured = 'If it is a measurement, use family = "continuous".'
        if (values % 1 > 0).any() or len(np.unique(values[values < 0])) > 3:
            yield Fault((values < 0) | (values % 1 > 0), "which is no count", f"{rule} {measured}")
        yield Fault(values < 0, "which is no count", f"{rule} Correct them, or {marks}.")
    written = [*study.models, *study.sites.get(site, ())]  # only a formula can hold a transform
    terms = [term for _, formula in written if formula for term in parse_formula(formula)]
    factors = {
        factor
        for term in terms
        for factor in term
        if factor.column == column and not factor.is_plain
    }
    for factor in sorted(factors, key=lambda factor: factor.label):
        rows = _too_large(factor.evaluate(values)).any(axis=0) & ~np.isnan(values)
        if rows.any():
            remedy = f"If they are real, {_widen(factor, values[rows])}. If not, {marks}."
            yield Fault(rows, f"for which {factor.label} has no usable value", remedy)


def _widen(factor: Factor, values: Floats) -> str:
    """How to change a transform so that it can take these values."""
    inner = Factor(factor.column, factor.steps).evaluate(values)
    if factor.spline is not None and not _too_large(inner).any():
        return "widen the spline's bounds"
    if any(step == "log" for step, _ in factor.steps) and not values.any():
        return "shift the column, as in log(x + 1)"
    return "use the column without that transform"


def _too_large(values: Floats) -> Mask:
    return ~(np.abs(values) <= limits.MAGNITUDE)
