"""A site's data held against the study: a Table, or every problem at once.

In order: the ways to load a table; reading the columns; the inspection of the rows; and the
screening for eligibility, which that inspection starts with.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flower_tfl.data.checks.bad_values import of_spreadsheet
from flower_tfl.data.checks.column import (
    Column,
    capping_notes,
    dropping_note,
    judge_missing,
    kept_if_missing,
    read_column,
    value_label_notes,
)
from flower_tfl.data.checks.data_warnings import data_warnings
from flower_tfl.data.checks.duplicates import rows_of_visits
from flower_tfl.data.checks.eligibility_warnings import criterion_notes
from flower_tfl.data.checks.follow_up import (
    delayed_entry,
    interval_rows,
    reversed_status,
    start_column,
)
from flower_tfl.data.checks.problems import Inspection, Problem, SiteFileHint
from flower_tfl.data.checks.range_warnings import has_numbers_for_dates, why_unread
from flower_tfl.data.criteria import Verdict, judge
from flower_tfl.data.readers.database import Query
from flower_tfl.data.readers.decode import (
    Decoder,
    Vocabulary,
    coded_columns,
    recoding,
    with_constants,
)
from flower_tfl.data.readers.raw import RawTable, as_numbers, positions
from flower_tfl.data.readers.read import Data, read_raw, stem
from flower_tfl.data.table import Loss, Note, Table, loss, note
from flower_tfl.errors import InputError, close_matches, counted, quoted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.progress import with_progress
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout, PolicyTable, SiteFile

PLAIN = Layout()
"""The layout of a site whose data already have the study's names and codes."""


def load_table(study: Study, data: Data, name: str, layout: Layout = PLAIN) -> Table:
    """A site's checked table. Raises Refusal if its data do not fit the study."""
    return required(study, inspect_data(study, data, name, layout), layout)


def load_tables(
    studies: Mapping[str, Study], data: Data, name: str, layout: Layout
) -> dict[str, Table | Refusal]:
    """A table for each outcome that the data fit. Raises Refusal if they cannot be read at all."""
    raw = read_for(list(studies.values()), data, name, layout)
    hint = hint_for(data, layout)
    tables = dict[str, Table | Refusal]()
    for position, (outcome, study) in enumerate(studies.items(), 1):
        # An inspection uses up the cells that it is given, so all but the last get a copy.
        is_last = position == len(studies)
        cells = raw if is_last else replace(raw, cells=dict(raw.cells))
        inspection = replace(inspect_table(study, cells, name, layout), hint=hint)
        tables[outcome] = table_or_refusal(study, inspection, layout)
    return tables


def table_or_refusal(study: Study, inspection: Inspection, layout: Layout) -> Table | Refusal:
    """As `required`, but a refusal is returned and not raised."""
    try:
        return required(study, inspection, layout)
    except Refusal as refusal:
        return refusal


def required(study: Study, inspection: Inspection, layout: Layout) -> Table:
    """An inspection's table. Raises Refusal if it found problems.

    Too few eligible patients count as none, so that no refusal tells what their rows hold.
    """
    policy = layout.policy if isinstance(layout, SiteFile) else PolicyTable()
    lacks_column = any(problem.code == "missing_column" for problem in inspection.problems)
    if inspection.eligible is None or lacks_column:
        return inspection.require()
    patients = (
        inspection.eligible.clusters if policy.count == "clusters" else inspection.eligible.rows
    )
    if patients >= max(policy.min_cell, 1):
        return inspection.require()
    notes = inspection.table.notes if inspection.table else ()
    too_few = note(f"Too few patients are eligible ({patients:,}), so it takes none.")
    empty = {name: np.zeros(0) for name in study.variables}
    return Table(inspection.place, empty, 0, notes=(*notes, too_few))


def inspect_data(study: Study, data: Data, name: str, layout: Layout) -> Inspection:
    """Read a site's data and inspect them. Raises Refusal only if they cannot be read."""
    inspection = inspect_table(study, read_for([study], data, name, layout), name, layout)
    return replace(inspection, hint=hint_for(data, layout))


def hint_for(data: Data, layout: Layout) -> SiteFileHint:
    """What is needed to advise on the site file: the data's name, and whether it has one."""
    if isinstance(data, Query):
        return SiteFileHint(str(data))
    if not isinstance(data, str | os.PathLike):
        return SiteFileHint()
    has_file = isinstance(layout, SiteFile) and layout.data is not None
    return SiteFileHint(Path(data).name, "" if has_file else stem(Path(data)))


# Reading the columns.


def read_for(
    studies: Sequence[Study], data: Data, name: str, layout: Layout, *more: str
) -> RawTable:
    """Read the columns that a study needs for each outcome, and `more` columns of codes."""
    coded = {
        column
        for study in studies
        for column in (*coded_columns(study, layout), study.bootstrap.cluster)
    }
    columns = dict.fromkeys(column for study in studies for column in study.columns)
    wanted = {layout.columns.get(column, column): column in coded for column in columns}
    try:
        if len(wanted) < len(columns):
            raise InputError(
                f"site {name!r}: [columns] maps two of the study's columns to one. "
                "Give each its own."
            )
        wanted |= dict.fromkeys(more, True)
        raw = read_raw(data, wanted, layout.read, name)
    except Refusal:
        raise
    except InputError as error:
        raise Refusal(reason("data_unreadable"), str(error)) from error
    # A column of entry times is evidence of start–stop rows, and only the header shows it.
    starts = (start_column(study, raw.header) for study in studies)
    start = next(filter(None, starts), None)
    if start and start not in wanted:
        with suppress(InputError):  # it is only evidence, and the study does not need it
            again = read_raw(data, wanted | {start: False}, layout.read, name)
            if start in again.cells and np.array_equal(again.lines, raw.lines):
                raw.cells[start] = again.cells[start]
    return raw


def decoder_for(study: Study, raw: RawTable, layout: Layout) -> Decoder:
    """A decoder that knows the file's decimal mark, and the marks for a missing value."""
    marks = dict.fromkeys(study.missing_values + layout.read.missing_values)
    return Decoder(raw.decimal, Vocabulary(marks, raw.decimal, synonyms=True), layout.read)


def absent_column(name: str, raw: RawTable) -> str:
    """Why a column could not be read: the header lacks it, or has it twice."""
    places = positions(name, raw.header)
    if len(places) > 1:
        spelt = quoted(raw.header[place] for place in places)
        return f"column {name!r} is in the header more than once ({spelt}). Rename all but one."
    return f"there is no column {name!r}. {close_matches(name, _unclaimed(raw))}".strip()


def _unclaimed(raw: RawTable) -> list[str]:
    """The header's names that the study does not read, and so may be a misspelt column."""
    taken = {place for name in raw.cells for place in positions(name, raw.header)}
    names = [name.strip() for place, name in enumerate(raw.header) if place not in taken]
    return [name for name in names if name]


def absent_columns(study: Study, raw: RawTable, layout: Layout) -> list[Problem]:
    """A problem for each of the study's columns that could not be read."""
    local_names = _local_names(study, layout)
    absent = {column: name for column, name in local_names.items() if name not in raw.cells}
    mapping = " A site file can map names under [columns]."
    if not any(positions(name, raw.header) for name in local_names.values()):
        detail = (
            f"it has none of the study's columns, {quoted(local_names.values())}. Its header seems "
            f"to be {quoted(_unclaimed(raw), 20)}. Check that it is the right file, with a header."
        )
        return [Problem("missing_column", column, detail + mapping) for column in absent]

    problems = []
    for column, name in absent.items():
        detail = absent_column(name, raw)
        if len(positions(name, raw.header)) < 2:
            detail += mapping
        problems.append(Problem("missing_column", column, detail))
    return problems


def _local_names(study: Study, layout: Layout) -> dict[str, str]:
    """The site's own name for each of the study's columns."""
    return {column: layout.columns.get(column, column) for column in study.columns}


# Inspecting the rows.


def inspect_table(
    study: Study, raw: RawTable, name: str, layout: Layout = PLAIN, one_site: bool = True
) -> Inspection:
    """Keep the eligible rows, and check their values.

    If the table is of `one_site`, it is also searched for outliers and repeats, and its cells are
    taken out of `raw` as they are read, so that a large table is never held twice.
    """
    decoder = decoder_for(study, raw, layout)
    if not study.eligibility or not len(raw.lines):
        visits = rows_of_visits(study, raw, decoder, layout, np.ones(len(raw.lines), bool))
        if visits:
            return Inspection(raw.place, problems=[*absent_columns(study, raw, layout), visits])
        return _inspect_rows(study, raw, name, layout, one_site)

    cluster = None
    column = study.bootstrap.cluster or ""
    cells = raw.cells.get(layout.columns.get(column, column))
    if cells:
        cluster, _ = decoder.identifiers(cells)
    screened = screen(study, raw, decoder, layout, cluster)
    visits = rows_of_visits(study, raw, decoder, layout, ~screened.failed)
    if visits:
        problems = [*absent_columns(study, raw, layout), visits]
        return Inspection(raw.place, problems=problems, eligible=loss(screened.keep, cluster))

    eligible = raw.take(np.flatnonzero(screened.keep), raw.place)
    eligible = replace(eligible, notes=(*raw.notes, *screened.notes))
    if one_site:
        raw.cells.clear()
    inspection = _inspect_rows(study, eligible, name, layout, one_site)

    reported = {problem.column for problem in screened.problems}
    inspection.problems = screened.problems + [
        problem
        for problem in inspection.problems
        if problem.column not in reported and problem.code != "data_unreadable"
    ]
    inspection.eligible = loss(screened.keep, cluster)
    if inspection.table is not None:
        losses = (*screened.losses, *inspection.table.losses)
        inspection.table = replace(inspection.table, losses=losses)
    return inspection


def _inspect_rows(
    study: Study, raw: RawTable, name: str, layout: Layout, one_site: bool
) -> Inspection:
    """Decode and check each column, and make a table of the rows that are usable."""
    problems = absent_columns(study, raw, layout)
    notes = list(raw.notes)
    decoder = decoder_for(study, raw, layout)
    local_names = _local_names(study, layout)

    # Decode each column.
    columns: dict[str, Column] = {}
    for column in with_progress(f"Checking {raw.place}, column", study.variables):
        local_name = local_names[column]
        cells = raw.cells.get(local_name)
        if cells is None:
            continue
        recode = recoding(study, layout, column)
        try:
            columns[column] = read_column(study, column, cells, decoder, recode, name)
        except InputError as error:
            problems.append(Problem("bad_values", column, f"column {local_name!r}: {error}"))
        if one_site and column != study.bootstrap.cluster:
            del raw.cells[local_name]
        if cells.labels and column not in study.levels and not recode:
            notes += value_label_notes(study, column, cells)
    faults = [(column, fault) for column, read in columns.items() for fault in read.faults]
    missing = {column: read.missing for column, read in columns.items()}

    cluster: Integers | None = None
    column = study.bootstrap.cluster or ""
    if column and local_names[column] in raw.cells:
        cells = with_constants(raw.cells[local_names[column]], decoder.marks.by_number)
        cluster, _ = decoder.identifiers(cells)
        if column not in columns:
            missing[column] = cluster < 0
            faults += [(column, fault) for fault in of_spreadsheet(study, cells, cluster >= 0)]

    # Report bad values, and then missing ones.
    unusable = np.zeros(len(raw.lines), dtype=bool)
    for column, fault in faults:
        unusable |= fault.rows
        is_tick_box = column in columns and columns[column].tick_box
        if not is_tick_box:  # whose own advice covers its marks
            detail = fault.told(local_names[column], raw)
            problems.append(Problem("bad_values", column, detail, fault.codes))

    missing = {column: rows for column, rows in missing.items() if rows.any()}
    for column, rows in missing.items():
        finding = judge_missing(study, column, local_names[column], rows, columns, raw)
        if isinstance(finding, Problem):
            problems.append(finding)
        elif finding:
            notes.append(finding)
    missing = {
        column: rows for column, rows in missing.items() if column not in kept_if_missing(study)
    }
    for rows in missing.values():
        unusable |= rows

    if len({column for column, _ in faults}) > 1 and _is_one_end(unusable):
        problems = _not_a_patient(problems, raw.where(unusable))
    if missing and study.missing == "drop":
        notes.append(dropping_note(study, missing, columns, raw))
    if not len(raw.lines) and not problems:
        problems.append(Problem("data_unreadable", study.outcome, "it has no rows of data."))

    lacks_cluster = bool(study.bootstrap.cluster) and cluster is None
    if len(columns) < len(study.variables) or lacks_cluster:
        return Inspection(raw.place, problems=problems)

    # Make the table. Each column is let go as soon as its usable rows are copied.
    keep = ~unusable if unusable.any() else slice(None)
    dropped = int(unusable.sum())
    notes += capping_notes(study, columns, ~unusable)
    empty_columns = [column for column, rows in missing.items() if rows.all()]
    table = Table(
        place=raw.place,
        columns={column: columns.pop(column).values[keep] for column in list(columns)},
        rows=len(unusable) - dropped,
        dropped=dropped,
        cluster=None if cluster is None else _in_order_of_appearance(cluster[keep]),
        notes=tuple(notes),
        dropped_for=tuple(empty_columns or missing),
        identifiers={
            column: _unmarked(values, decoder)[keep] for column, values in raw.identifiers.items()
        },
        losses=(loss(unusable, cluster),),
    )

    if one_site and len(raw.lines):
        notes += reversed_status(study, layout)
        notes += _check_follow_up(study, table, raw, keep, problems)
        if not any(problem.code == "interval_rows" for problem in problems):
            notes += data_warnings(study, table, raw.unit, raw.lines[keep])
        table = replace(table, notes=tuple(notes))
    return Inspection(raw.place, table, problems)


def _check_follow_up(
    study: Study, table: Table, raw: RawTable, keep: Mask | slice, problems: list[Problem]
) -> list[Note]:
    """Add start–stop rows to `problems`, or else give any note on delayed entry."""
    name = start_column(study, raw.header) or ""
    start = None
    if name in raw.cells:
        decoder = Decoder(raw.decimal, Vocabulary((), "."))
        start = decoder.amounts(raw.cells[name], {}).values[keep]
    problem = interval_rows(study, table, start)
    if problem:
        problems.append(problem)
    elif start is not None:
        return list(delayed_entry(name, start, table.columns[str(study.time)]))
    return []


def _unmarked(identifiers: Floats, decoder: Decoder) -> Floats:
    """The identifiers, with NaN for any that is a mark for a missing value."""
    marks = as_numbers(list(decoder.marks.by_text))
    return np.where(np.isin(identifiers, marks), np.nan, identifiers)


def require_rows(table: Table) -> None:
    """Refuse a table that lost every row: a fault in the data, which no simpler model mends."""
    if table.dropped and not table.rows:
        raise Refusal(
            reason("bad_values", *table.dropped_for),
            f"{table.place}: no row is left, since each lacks a usable value of "
            f"{quoted(table.dropped_for)}. Check the export and its units. A site that did not "
            "record it can take part only in a study without it.",
        )


def _is_one_end(rows: Mask) -> bool:
    """Whether the only row among these is the table's first or its last."""
    return bool(len(rows) > 2 and rows.sum() == 1 and (rows[0] or rows[-1]))


def _not_a_patient(problems: list[Problem], where: str) -> list[Problem]:
    """One message for the first or last row, if it alone is wrong, and in several columns."""
    others = [problem for problem in problems if problem.code == "missing_column"]
    columns = [problem.column for problem in problems if problem not in others]
    detail = (
        f"{where} does not fit the study in {quoted(columns)}. If it holds totals, units or a "
        "second header, delete it. If it is a patient's, correct it."
    )
    return others + [Problem("bad_values", column, detail) for column in columns]


def _in_order_of_appearance(codes: Integers) -> Integers:
    """The codes numbered from 0, in the order in which they first appear."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


# Screening for eligibility.


@dataclass
class Screening:
    """What the criteria make of a site's rows.

    keep    includes the rows that may be eligible, and cannot be read
    unread  those rows, which the `problems` explain
    failed  the rows that a value excludes, and not just a blank
    """

    keep: Mask
    unread: Mask
    failed: Mask
    losses: list[Loss] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def screen(
    study: Study, raw: RawTable, decoder: Decoder, layout: Layout, cluster: Integers | None
) -> Screening:
    """Apply the study's eligibility criteria, in order.

    Each criterion has two steps of loss: the rows that lack its column, and then those that fail
    it.
    """
    rows = len(raw.lines)
    screening = Screening(
        keep=np.ones(rows, dtype=bool),
        unread=np.zeros(rows, dtype=bool),
        failed=np.zeros(rows, dtype=bool),
    )
    judged: dict[str, list[Verdict]] = {}
    for column in study.eligibility:
        local_name = layout.columns.get(column, column)
        if local_name not in raw.cells:
            continue
        try:
            verdicts = judge(study, column, raw.cells[local_name], decoder, layout)
        except InputError as error:
            screening.problems.append(
                Problem("bad_values", column, f"column {local_name!r}: {error}")
            )
            screening.unread[:] = True
            continue
        if not decoder.reads_cells_alone and has_numbers_for_dates(
            study, column, local_name, verdicts[0]
        ):
            is_number = ~verdicts[0].blank
            verdicts = [replace(verdicts[0], fails=np.zeros(rows, dtype=bool), unread=is_number)]
        judged[column] = verdicts
        blank = np.logical_or.reduce([verdict.blank for verdict in verdicts])
        fails = np.logical_or.reduce([verdict.fails for verdict in verdicts])
        screening.failed |= fails
        for excluded in (blank, fails):
            screening.losses.append(loss(excluded & screening.keep, cluster))
            screening.keep &= ~excluded
        screening.notes += criterion_notes(
            study, column, local_name, raw.cells[local_name], verdicts
        )
    for column, verdicts in judged.items():
        for verdict in verdicts:
            unread = verdict.unread & screening.keep
            if unread.any():
                screening.unread |= unread
                screening.problems.append(_unreadable(study, column, layout, verdict, unread, raw))
    return screening


def _unreadable(
    study: Study, column: str, layout: Layout, verdict: Verdict, rows: Mask, raw: RawTable
) -> Problem:
    """The problem for rows whose cell cannot be compared with the criterion."""
    local_name = layout.columns.get(column, column)
    problem, remedy = why_unread(study, column, local_name, raw.cells[local_name], verdict, rows)
    where = f"{counted(int(rows.sum()), 'row')}, first at {raw.where(rows)}"
    detail = f"column {local_name!r} {problem} ({where}), so eligibility cannot be told. {remedy}"
    return Problem("bad_values", column, detail)
