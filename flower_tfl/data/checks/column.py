"""One of the study's columns at a site: decoded, held to its range, and judged if missing.

In order: tick boxes, whose blanks mean no; reading a `Column`; the notes on what that changed; and
what to say of its missing values.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks import bad_values
from flower_tfl.data.checks.bad_values import is_binary
from flower_tfl.data.checks.problems import Codes, Problem, in_one_line, toml_text
from flower_tfl.data.readers.decode import Decoded, Decoder, as_text, with_constants
from flower_tfl.data.readers.raw import MISSING_MARKS, SHEET_ERROR, Cells, RawTable, as_number
from flower_tfl.data.table import Detail, Note, note, tally
from flower_tfl.errors import counted, quoted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study

# Columns in which a blank means no, and not unknown.


LEAST_ROWS = 20
"""With fewer, every patient may have a yes by chance."""


@dataclass(frozen=True)
class TickBox:
    """A column whose blanks seem to mean no.

    codes    what reads its blanks as no
    certain  nothing could be estimated if the blanks were unknown, and they are too many for chance
    """

    codes: Codes
    certain: bool


def tick_box(study: Study, name: str, cells: Cells, decoded: Decoded) -> TickBox | None:
    """The column as a tick box, if it has blanks and says yes, and never says no."""
    missing = np.isnan(decoded.values) & ~decoded.stray
    if not missing.any() or missing.all():
        return None
    blanks = _blank_spellings(cells, missing)
    if not blanks:
        return None
    ticks = _ticks(study, name, decoded)
    if ticks is None:
        return None
    count = int(missing.sum())
    is_role = is_binary(study, name)
    if not is_role and count < max(5, 0.1 * len(missing)):
        return None
    no = toml_text(study.levels[name][0]) if name in study.levels else "0"
    certain = is_role and count >= 3 and len(missing) >= LEAST_ROWS
    return TickBox(dict.fromkeys(ticks, "1") | dict.fromkeys(blanks, no), certain)


def _ticks(study: Study, name: str, decoded: Decoded) -> Sequence[str] | None:
    """The marks, such as `x`, that have yet to be read as 1. None if it is no tick box."""
    seen = decoded.values[~np.isnan(decoded.values)]
    is_amount = name == study.outcome and study.family == "continuous"
    if is_amount or name in (study.time, study.sample_weights):
        return None
    if decoded.strays:
        alike = len({stray.casefold() for stray in decoded.strays}) == 1
        is_mark = alike and not SHEET_ERROR.fullmatch(decoded.strays[0])
        return decoded.strays if is_mark and not len(seen) and name not in study.levels else None
    if name in study.levels:
        two_sided = is_binary(study, name) or len(study.levels[name]) == 2
        return () if two_sided and seen.min() > 0 else None
    is_count = name == study.outcome and study.family == "count"
    return () if seen.min() == 1 and (is_count or seen.max() == 1) else None


def _blank_spellings(cells: Cells, missing: Mask) -> list[str]:
    """How the file writes the blanks that may mean no.

    Beside true blanks, `NA` may well mean unknown. A mark that the study lists always does.
    """
    if cells.codes is None:
        return [""] if cells.numbers is not None and np.isnan(cells.numbers).any() else []
    codes = np.unique(cells.codes[missing]).tolist()
    texts = [as_text(cells.values[code]) for code in codes if code >= 0]
    if "" in texts or (
        cells.numbers is not None and np.isnan(cells.numbers[cells.codes < 0]).any()
    ):
        return [""]
    return [text for text in texts if text.casefold() in MISSING_MARKS]


# Reading a column: decoded, held to its range and its cap, and checked.


@dataclass(frozen=True, eq=False)
class Column:
    """A column's values, and what is wrong with them. Each array has an entry for each row.

    missing  includes `outside`, the rows that are dropped for lying outside the range
    capped   the rows that were moved to a bound
    """

    values: Floats
    faults: list[bad_values.Fault]
    missing: Mask
    outside: Mask
    capped: Mask
    tick_box: TickBox | None


def span(bounds: tuple[float, float]) -> str:
    """`18 to 110`, or `0 to inf`."""
    ends = {limits.MAGNITUDE: "inf", -limits.MAGNITUDE: "-inf"}
    return " to ".join(ends.get(end) or number_text(end) for end in bounds)


def read_column(
    study: Study, name: str, cells: Cells, decoder: Decoder, recode: Mapping[str, str], site: str
) -> Column:
    """Decode a column's cells, apply the study's range and cap, and gather its faults."""
    named = [*decoder.marks.by_text, *recode, *study.levels.get(name, ())]
    bounds = [*study.ranges.get(name, ()), *study.caps.get(name, ())]
    cells = with_constants(cells, [*map(as_number, named), *bounds])
    if name in study.levels:
        decoded = decoder.levels(cells, study.levels[name], recode)
    else:
        decoded = decoder.amounts(cells, recode)
    values = decoded.values
    missing = np.isnan(decoded.values) & ~decoded.stray
    box = tick_box(study, name, cells, decoded)
    faults = bad_values.of_spreadsheet(study, cells, decoded.stray, name)
    for fault in faults:
        strays = tuple(stray for stray in decoded.strays if not SHEET_ERROR.fullmatch(stray))
        decoded = replace(decoded, stray=decoded.stray & ~fault.rows, strays=strays)
    faults += bad_values.unread(study, name, decoded)
    for fault in faults:
        values = np.where(fault.rows, np.nan, values)

    outside = capped = np.zeros(len(values), dtype=bool)
    if name in study.ranges:
        rows = _beyond(values, study.ranges[name])
        if rows.any():
            if study.missing == "drop":
                outside = rows
            else:
                faults.append(_out_of_range(study, name, values, rows))
            values = np.where(rows, np.nan, values)
    if name in study.caps:
        capped = _beyond(values, study.caps[name])
        if name == study.time and study.caps[name][1] <= (study.horizon or 0) and capped.any():
            problem = f"would be capped at {number_text(study.caps[name][1])}, within the horizon"
            remedy = "Later events would count as early ones. Take the column out of [caps]."
            faults.append(bad_values.Fault(capped, problem, remedy))
        values = np.where(capped, np.clip(values, *study.caps[name]), values)
    if name not in study.levels:
        faults += bad_values.unusable(study, name, values, site)
    return Column(values, faults, missing | outside, outside, capped, box)


def _beyond(values: Floats, bounds: tuple[float, float]) -> Mask:
    """The rows outside the bounds.

    An end at the limit of all data is no bound: what passes it is refused as too large.
    """
    low, high = (end if abs(end) < limits.MAGNITUDE else end * np.inf for end in bounds)
    return (values < low) | (values > high)


def _out_of_range(study: Study, name: str, values: Floats, rows: Mask) -> bad_values.Fault:
    """The fault of values outside the study's range, with a remedy that suits the column."""
    problem = (
        f"holds {bad_values.shown(values[rows])}, outside its range of {span(study.ranges[name])}"
    )
    remedy = (
        'Correct the cells, widen [ranges] if they are real, or set missing = "drop" in the '
        "study to leave such rows out."
    )
    if name in (study.outcome, study.time):
        remedy = (
            "Correct the cells, or widen [ranges] if they are real. Do not leave real ones out: "
            "that would select patients by their outcome."
        )
    if 2 * rows.sum() > np.isfinite(values).sum():
        remedy = "That is most of the column: check that it is in the study's units."
    return bad_values.Fault(rows, problem, remedy)


# Notes on what was dropped, capped or read by its codes on the way in.


def value_label_notes(study: Study, column: str, cells: Cells) -> list[Note]:
    """A note that a column with value labels is read by its numbers."""
    labels = Detail(f" ({quoted(f'{code} = {label}' for code, label in cells.labels.items())})")
    advice = " If those are categories, list them under [levels]."
    if column in (study.outcome, study.treatment) or set(cells.labels) <= {0, 1}:
        advice = ""
    return [
        note(f"Column {column!r} has value labels", labels, f", and is read as numbers.{advice}")
    ]


def dropping_note(
    study: Study, missing: dict[str, Mask], columns: dict[str, Column], raw: RawTable
) -> Note:
    """A note on the rows that were dropped, given those that are `missing` in each column."""
    rows = np.logical_or.reduce(list(missing.values()))
    total = int(rows.sum())
    by_column = {column: int(lacking.sum()) for column, lacking in missing.items()}
    # A difference between the counts is a count of patients too.
    implied = [
        abs(total - sum(by_column.values())),
        *(total - count for count in by_column.values()),
    ]
    listed = ", ".join(f"{column}: {count:,}" for column, count in by_column.items())
    parts: list[str | Detail] = [
        "Dropped ",
        Detail(f"{total:,} of {len(rows):,} rows", "some rows", (total,)),
        " with missing values (",
        Detail(listed, ", ".join(by_column), (*by_column.values(), *implied)),
        ").",
    ]
    for column, read in columns.items():
        count = int(read.outside.sum())
        if count:
            parts += [
                f" Column {column!r} counts as missing where it is outside its range of "
                f"{span(study.ranges[column])}: in ",
                Detail(
                    counted(count, "row"), "some rows", (count, by_column[column] - count, *implied)
                ),
                Detail(f", first at {raw.where(read.outside)}"),
                ".",
            ]
            if column in (study.outcome, study.time):
                parts.append(
                    " If those values are real, this selects patients by their outcome and biases "
                    "the result: widen the range."
                )
    return note(*parts)


def capping_notes(study: Study, columns: dict[str, Column], kept: Mask) -> list[Note]:
    """A note for each column that has capped values among the `kept` rows."""
    notes = []
    for column, read in columns.items():
        count = int((read.capped & kept).sum())
        if not count:
            continue
        moved = f" of column {column!r} to the nearer bound of its cap, {span(study.caps[column])}."
        if column == study.outcome:
            moved += " The effect is then on the capped (winsorised) outcome."
        notes.append(note("Moved ", tally(count, "value"), moved))
    return notes


# What to say of a column's missing values. No way out selects patients by their outcome.


SIGNIFICANCE = 1e-5
"""The p-value, by Fisher's exact test, below which missingness depends on the outcome."""

NOTABLE = 1.25
DECISIVE = 4
"""Factors by which a complete-case analysis would change the odds of the outcome."""


@dataclass(frozen=True)
class Dependence:
    """Missingness that depends on the outcome.

    A column is missing in `lacking` of the `size` patients of an outcome `group`, and in `others`
    of the `rest`. It is `decisive` if dropping those rows would plainly bias the result.
    """

    group: str
    lacking: int
    size: int
    others: int
    rest: int
    decisive: bool

    def in_words(self, local_name: str) -> tuple[str | Detail, ...]:
        if self.lacking == self.size:
            share = f"for every {self.group}"
        else:
            share = f"far more often for a {self.group}"
        counts = f" ({self.lacking:,} of {self.size:,}, against {self.others:,} of {self.rest:,})"
        # A published note does not say "every": that would tell the outcome of all who are left.
        return f"{local_name!r} is missing ", Detail(share + counts, "according to the outcome")


def kept_if_missing(study: Study) -> list[str]:
    """The columns whose missing values stay in the table, as NaN."""
    return [study.outcome, *study.may_lack] if study.missing_outcome else list(study.may_lack)


def keys_allowing_missing(study: Study, columns: Iterable[str]) -> dict[str, str]:
    """The keys that let these columns have missing values, keeping patients wherever they can."""
    keys = {}
    for column in columns:
        if column == study.outcome and not study.time:
            keys["missing_outcome"] = "weight"
        elif _can_keep(study, column):
            keys["missing_covariates"] = "indicator"
        else:
            keys["missing"] = "drop"
    return {key: value for key, value in keys.items() if getattr(study, key) != value}


def judge_missing(
    study: Study,
    column: str,
    local_name: str,
    rows: Mask,
    columns: Mapping[str, Column],
    raw: RawTable,
) -> Problem | Note | None:
    """A problem or a note about a column's missing values, or None if they need neither.

    `rows` are those that lack a value, and `local_name` is the site's name for the column.
    """
    kept = column in kept_if_missing(study)
    allowed = kept or study.missing == "drop"
    if rows.all():
        return (
            None
            if allowed
            else Problem("bad_values", column, _empty_column_text(study, column, local_name))
        )
    count = f"{counted(int(rows.sum()), 'missing value')} (first at {raw.where(rows)})"
    box = columns[column].tick_box if column in columns else None
    if box:
        if allowed and not box.certain and not columns[column].faults:
            by_chance = (~rows).sum() < LEAST_ROWS and rows.mean() <= 0.5
            return None if by_chance else _perhaps_tick_box(column, local_name, box)
        detail = (
            f"column {local_name!r} has {count} and never says no, like a tick box. If a blank "
            "means no, read it so under [codes]. "
        )
        if column in (study.outcome, study.treatment) and study.family != "count":
            same = "have the event" if column == study.outcome else "be treated"
            detail += f"Otherwise enter the values: without those rows, everybody would {same}."
        else:
            detail += f"Only if it means unknown: {_ways_out(study, column)}"
        # Of a handful of patients, that code would tell their values.
        code = "blank_for_no" if len(rows) >= LEAST_ROWS else "bad_values"
        return Problem(code, column, detail, box.codes)

    outcome = columns.get(study.outcome)
    dependence = None
    if outcome is not None and column != study.outcome:
        y = np.nan_to_num(outcome.values) if outcome.tick_box else outcome.values
        dependence = _dependence(study, column, rows, y)
    if dependence is None or (kept and not dependence.decisive):
        if allowed:
            return None
        detail = f"column {local_name!r} has {count}. {_ways_out(study, column)}"
        return Problem("missing_values", column, detail)
    return _judge_dependence(study, column, local_name, dependence, raw.where(rows))


def _judge_dependence(
    study: Study, column: str, local_name: str, dependence: Dependence, where: str
) -> Problem | Note:
    """A note on missingness that depends on the outcome, or a problem if it would drop rows."""
    remedy = _by_outcome_remedy(study, column)
    if column in kept_if_missing(study):
        harm = (
            ". Its missing indicator then adjusts for the outcome itself, which biases the effect"
        )
        return note("Column ", *dependence.in_words(local_name), f"{harm}. {remedy}")
    who = "every such patient" if dependence.lacking == dependence.size else "them"
    if study.missing == "drop" and not dependence.decisive:
        harm = ", so dropping those rows selects patients by their outcome, and may bias the effect"
        return note("Column ", *dependence.in_words(local_name), f"{harm}. {remedy}")
    if not dependence.decisive and _can_keep(study, column):
        remedy += ' With missing_covariates = "indicator", the patients stay.'
    detail = (
        f"column {note(*dependence.in_words(local_name)).text}, first at {where}. Dropping {who} "
        f"would select patients by their outcome, and bias the result. {remedy}"
    )
    return Problem("missing_by_outcome", column, detail)


def _by_outcome_remedy(study: Study, column: str) -> str:
    """What to do about a column whose missingness depends on the outcome."""
    if column == study.time:
        return (
            "Give every patient a time: to the event or, without one, to the last contact or the "
            "end of follow-up."
        )
    if column in study.adjusters:
        return (
            "Enter the values as they were before treatment, or take the column out of the study."
        )
    return "Enter the values."


def _perhaps_tick_box(column: str, local_name: str, box: TickBox) -> Note:
    return note(
        f"Column {local_name!r} ",
        Detail("has blanks and never says no, like a tick box", "may be a tick box"),
        ". Its blanks are taken as unknown. If they mean no, say so in the site file",
        Detail(f", {in_one_line(column, box.codes)}", ", under [codes]"),
        ".",
    )


def _can_keep(study: Study, column: str) -> bool:
    """Whether a missing indicator could keep the patients who lack this column."""
    return column in study.model_copy(update={"missing_covariates": "indicator"}).may_lack


def _empty_column_text(study: Study, column: str, local_name: str) -> str:
    detail = f"column {local_name!r} has no value in any row. Export it again, with its values."
    if _can_keep(study, column):
        return f'{detail} With missing_covariates = "indicator", a site can do without it.'
    return detail


def _ways_out(study: Study, column: str) -> str:
    """What a site can do about a column's missing values."""
    enter = "Enter them if they are known"
    if column == study.outcome and not study.time:
        return (
            f'{enter}, or set missing_outcome = "weight" in the study: the observed outcomes then '
            "get inverse probability weights."
        )
    if column in (study.outcome, study.time):
        lost = "is censored at" if study.family == "survival" else "counts up to"
        return (
            f"{enter}: a patient who was lost to follow-up {lost} the last time seen. Leaving "
            'rows out, with missing = "drop", is valid only if missingness is unrelated to the '
            "outcome."
        )
    drop = f'{enter}, or set missing = "drop" in the study to leave such rows out.'
    if _can_keep(study, column):
        return f'{drop} With missing_covariates = "indicator", they stay.'
    return drop


def _dependence(study: Study, column: str, missing: Mask, y: Floats) -> Dependence | None:
    """The strongest dependence of a column's missingness on the outcome y, if there is any."""
    known = ~np.isnan(y)
    candidates = []
    missing = missing[known]
    for group, rows in _outcome_groups(study, y[known]):
        size = int(rows.sum())
        rest = int((~rows).sum())
        lacking = int((missing & rows).sum())
        others = int((missing & ~rows).sum())
        if not size or not rest or lacking * rest <= others * size:
            continue
        share_kept = 1 - lacking / size
        others_kept = 1 - others / rest
        confined = others <= 0.02 * lacking
        if not confined and others_kept < NOTABLE * share_kept:
            continue
        by_design = column == study.time and confined and lacking == size >= 3
        if by_design or _p_value(lacking, size, others, rest) < SIGNIFICANCE:
            decisive = others_kept >= DECISIVE * share_kept or (confined and share_kept <= 0.8)
            # A measurement's halves also differ in whatever predicts it, which is no fault.
            if study.family == "continuous" and not decisive:
                continue
            decisive = decisive and study.family != "continuous"
            candidates.append(Dependence(group, lacking, size, others, rest, decisive))
    return max(
        candidates,
        key=lambda candidate: (candidate.decisive, candidate.lacking / candidate.size),
        default=None,
    )


def _outcome_groups(study: Study, y: Floats) -> Iterator[tuple[str, Mask]]:
    """The groups of patients whose missingness is compared with the rest's, with their names."""
    if not len(y):
        return
    if study.family == "continuous":
        high = y > np.median(y)
        yield "patient with an outcome above the median", high
        yield "patient with an outcome up to the median", ~high
        return
    yield "censored patient" if study.family == "survival" else "patient without an event", y == 0
    yield "patient with an event", y > 0
    if study.family == "survival" and y.max() > 1:
        yield "patient with the event of interest", y == 1
        yield "patient with a competing event", y > 1


def _p_value(lacking: int, size: int, others: int, rest: int) -> float:
    """Fisher's exact test, one-sided, that the group lacks the value more often than the rest."""
    from scipy.stats import hypergeom

    return float(hypergeom.sf(lacking - 1, size + rest, lacking + others, size))
