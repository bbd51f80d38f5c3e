"""A site's data held against the study: a Table, or every problem at once."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from flower_tfl.data.checks import column as changes
from flower_tfl.data.checks.bad_values import of_spreadsheet
from flower_tfl.data.checks.column import Column, kept_if_missing, of_missing, read_column
from flower_tfl.data.checks.data_warnings import data_warnings
from flower_tfl.data.checks.duplicates import rows_of_visits
from flower_tfl.data.checks.follow_up import (
    delayed_entry,
    interval_rows,
    reversed_status,
    start_column,
)
from flower_tfl.data.checks.problems import Inspection, Problem, SiteFileHint
from flower_tfl.data.eligible_rows import screen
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
from flower_tfl.data.table import Note, Table, loss, note
from flower_tfl.errors import InputError, close_matches, quoted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.progress import with_progress
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout, PolicyTable, SiteFile

PLAIN = Layout()


def load_table(study: Study, data: Data, name: str, layout: Layout = PLAIN) -> Table:
    """A site's checked table. Raises Refusal if its data do not fit the study."""
    return required(study, inspect_data(study, data, name, layout), layout)


def load_tables(
    studies: Mapping[str, Study], data: Data, name: str, layout: Layout
) -> dict[str, Table | Refusal]:
    """A table for each outcome that the data fit. Raises Refusal if they cannot be read at all."""
    raw = read_for(list(studies.values()), data, name, layout)
    hint = hint_for(data, layout)
    found = dict[str, Table | Refusal]()
    for left, (outcome, study) in zip(range(len(studies), 0, -1), studies.items(), strict=True):
        own = raw if left == 1 else replace(raw, cells=dict(raw.cells))  # the last uses them up
        inspection = replace(inspect_table(study, own, name, layout), hint=hint)
        found[outcome] = table_or_refusal(study, inspection, layout)
    return found


def table_or_refusal(study: Study, found: Inspection, layout: Layout) -> Table | Refusal:
    try:
        return required(study, found, layout)
    except Refusal as refusal:
        return refusal


def required(study: Study, found: Inspection, layout: Layout) -> Table:
    """Too few eligible patients count as none, so that no refusal tells what their rows hold."""
    policy = layout.policy if isinstance(layout, SiteFile) else PolicyTable()
    if found.eligible is None or any(one.code == "missing_column" for one in found.problems):
        return found.require()
    patients = found.eligible.clusters if policy.count == "clusters" else found.eligible.rows
    if patients >= max(policy.min_cell, 1):
        return found.require()
    notes = found.table.notes if found.table else ()
    said = note(f"Too few patients are eligible ({patients:,}), so it takes none.")
    empty = {name: np.zeros(0) for name in study.variables}
    return Table(found.place, empty, 0, notes=(*notes, said))


def inspect_data(study: Study, data: Data, name: str, layout: Layout) -> Inspection:
    found = inspect_table(study, read_for([study], data, name, layout), name, layout)
    return replace(found, hint=hint_for(data, layout))


def hint_for(data: Data, layout: Layout) -> SiteFileHint:
    if isinstance(data, Query):
        return SiteFileHint(str(data))
    if not isinstance(data, str | os.PathLike):
        return SiteFileHint()
    has_file = isinstance(layout, SiteFile) and layout.data is not None
    return SiteFileHint(Path(data).name, "" if has_file else stem(Path(data)))


def read_for(
    studies: Sequence[Study], data: Data, name: str, layout: Layout, *more: str
) -> RawTable:
    """Read the columns that a study needs for each outcome, and `more` columns of codes."""
    coded = {
        c for study in studies for c in (*coded_columns(study, layout), study.bootstrap.cluster)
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
    starts = (start_column(study, raw.header) for study in studies)
    if (start := next(filter(None, starts), None)) and start not in wanted:
        with suppress(InputError):  # it is only evidence, and the study does not need it
            again = read_raw(data, wanted | {start: False}, layout.read, name)
            if start in again.cells and np.array_equal(again.lines, raw.lines):
                raw.cells[start] = again.cells[start]
    return raw


def decoder_for(study: Study, raw: RawTable, layout: Layout) -> Decoder:
    marks = dict.fromkeys(study.missing_values + layout.read.missing_values)
    return Decoder(raw.decimal, Vocabulary(marks, raw.decimal, synonyms=True), layout.read)


def absent_column(name: str, raw: RawTable) -> str:
    if len(places := positions(name, raw.header)) > 1:
        spelt = quoted(raw.header[place] for place in places)
        return f"column {name!r} is in the header more than once ({spelt}). Rename all but one."
    return f"there is no column {name!r}. {close_matches(name, _unclaimed(raw))}".strip()


def _unclaimed(raw: RawTable) -> list[str]:
    """A column that the study reads under its own name is no stand-in for another."""
    taken = {place for name in raw.cells for place in positions(name, raw.header)}
    names = [name.strip() for place, name in enumerate(raw.header) if place not in taken]
    return [name for name in names if name]


def inspect_table(
    study: Study, raw: RawTable, name: str, layout: Layout = PLAIN, one_site: bool = True
) -> Inspection:
    """Only the rows of `one_site` are searched for far values and repeats.

    Its cells are taken out of `raw` as they are read, so that a large table is never held twice.
    """
    decoder = decoder_for(study, raw, layout)
    cluster = None
    if not study.eligibility or not len(raw.lines):
        if visits := rows_of_visits(study, raw, decoder, layout, np.ones(len(raw.lines), bool)):
            return Inspection(raw.place, problems=[*absent_columns(study, raw, layout), visits])
        return _inspect_rows(study, raw, name, layout, one_site)
    column = study.bootstrap.cluster or ""
    if cells := raw.cells.get(layout.columns.get(column, column)):
        cluster, _ = decoder.identifiers(cells)
    screened = screen(study, raw, decoder, layout, cluster)
    if visits := rows_of_visits(study, raw, decoder, layout, ~screened.failed):
        problems = [*absent_columns(study, raw, layout), visits]
        return Inspection(raw.place, problems=problems, eligible=loss(screened.keep, cluster))
    eligible = raw.take(np.flatnonzero(screened.keep), raw.place)
    eligible = replace(eligible, notes=(*raw.notes, *screened.notes))
    if one_site:
        raw.cells.clear()
    found = _inspect_rows(study, eligible, name, layout, one_site)
    told = {one.column for one in screened.problems}
    found.problems = screened.problems + [
        one for one in found.problems if one.column not in told and one.code != "data_unreadable"
    ]
    found.eligible = loss(screened.keep, cluster)
    if found.table is not None:
        found.table = replace(found.table, losses=(*screened.losses, *found.table.losses))
    return found


def _inspect_rows(
    study: Study, raw: RawTable, name: str, layout: Layout, one_site: bool
) -> Inspection:
    found = Inspection(raw.place, problems=absent_columns(study, raw, layout))
    decoder = decoder_for(study, raw, layout)
    notes = list(raw.notes)
    own = {column: layout.columns.get(column, column) for column in study.columns}
    columns: dict[str, Column] = {}
    for column in with_progress(f"Checking {raw.place}, column", study.variables):
        if (cells := raw.cells.get(own[column])) is None:
            continue
        recode = recoding(study, layout, column)
        try:
            columns[column] = read_column(study, column, cells, decoder, recode, name)
        except InputError as error:
            found.problems.append(Problem("bad_values", column, f"column {own[column]!r}: {error}"))
        if one_site and column != study.bootstrap.cluster:
            del raw.cells[own[column]]
        if cells.labels and column not in study.levels and not recode:
            notes += changes.of_labels(study, column, cells)
    wrong = [(column, fault) for column, read in columns.items() for fault in read.faults]
    missing = {column: read.missing for column, read in columns.items()}

    cluster: Integers | None = None
    if (column := study.bootstrap.cluster or "") and own[column] in raw.cells:
        cells = with_constants(raw.cells[own[column]], decoder.marks.by_number)
        cluster, _ = decoder.identifiers(cells)
        if column not in columns:
            missing[column] = cluster < 0
            wrong += [(column, fault) for fault in of_spreadsheet(study, cells, cluster >= 0)]

    unusable = np.zeros(len(raw.lines), dtype=bool)
    for column, fault in wrong:
        unusable |= fault.rows
        if column not in columns or not columns[column].tick_box:  # whose advice covers its marks
            detail = fault.told(own[column], raw)
            found.problems.append(Problem("bad_values", column, detail, fault.codes))
    missing = {column: rows for column, rows in missing.items() if rows.any()}
    for column, rows in missing.items():
        said = of_missing(study, column, own[column], rows, columns, raw)
        if isinstance(said, Problem):
            found.problems.append(said)
        elif said:
            notes.append(said)
    missing = {
        column: rows for column, rows in missing.items() if column not in kept_if_missing(study)
    }
    for rows in missing.values():
        unusable |= rows
    if len({column for column, _ in wrong}) > 1 and _is_one_end(unusable):
        found.problems = _not_a_patient(found.problems, raw.where(unusable))
    if missing and study.missing == "drop":
        notes.append(changes.of_dropping(study, missing, columns, raw))
    if not len(raw.lines) and not found.problems:
        found.problems.append(Problem("data_unreadable", study.outcome, "it has no rows of data."))

    if len(columns) == len(study.variables) and (cluster is None) == (not study.bootstrap.cluster):
        keep = ~unusable if unusable.any() else slice(None)
        dropped = int(unusable.sum())
        capping = changes.of_capping(study, columns, ~unusable)
        table = Table(
            raw.place,
            {column: columns.pop(column).values[keep] for column in list(columns)},
            len(unusable) - dropped,
            dropped,
            None if cluster is None else _in_order_of_appearance(cluster[keep]),
            (*notes, *capping),
            tuple([column for column, rows in missing.items() if rows.all()] or missing),
            {
                column: _unmarked(values, decoder)[keep]
                for column, values in raw.identifiers.items()
            },
            (loss(unusable, cluster),),
        )
        if one_site and len(raw.lines):
            more = [*reversed_status(study, layout), *_of_follow_up(study, table, raw, keep, found)]
            if not any(one.code == "interval_rows" for one in found.problems):
                more += data_warnings(study, table, raw.unit, raw.lines[keep])
            table = replace(table, notes=(*table.notes, *more))
        found.table = table
    return found


def _of_follow_up(
    study: Study, table: Table, raw: RawTable, keep: Mask | slice, found: Inspection
) -> list[Note]:
    """Start–stop rows are added to the problems that were `found`; delayed entry brings a note."""
    name = start_column(study, raw.header) or ""
    start = None
    if name in raw.cells:
        start = Decoder(raw.decimal, Vocabulary((), ".")).amounts(raw.cells[name], {}).values[keep]
    if problem := interval_rows(study, table, start):
        found.problems.append(problem)
    elif start is not None:
        return list(delayed_entry(name, start, table.columns[str(study.time)]))
    return []


def _unmarked(identifiers: Floats, decoder: Decoder) -> Floats:
    marks = as_numbers(list(decoder.marks.by_text))
    return np.where(np.isin(identifiers, marks), np.nan, identifiers)


def require_rows(table: Table) -> None:
    """Dropping every row is a fault in the data, which no simpler model would mend."""
    if table.dropped and not table.rows:
        raise Refusal(
            reason("bad_values", *table.dropped_for),
            f"{table.place}: no row is left, since each lacks a usable value of "
            f"{quoted(table.dropped_for)}. Check the export and its units. A site that did not "
            "record it can take part only in a study without it.",
        )


def absent_columns(study: Study, raw: RawTable, layout: Layout) -> list[Problem]:
    own = {column: layout.columns.get(column, column) for column in study.columns}
    absent = {column: name for column, name in own.items() if name not in raw.cells}
    mapping = " A site file can map names under [columns]."
    if not any(positions(name, raw.header) for name in own.values()):
        detail = (
            f"it has none of the study's columns, {quoted(own.values())}. Its header seems to be "
            f"{quoted(_unclaimed(raw), 20)}. Check that it is the right file, with a header."
        )
        return [Problem("missing_column", column, detail + mapping) for column in absent]
    return [
        Problem(
            "missing_column",
            column,
            absent_column(name, raw) + mapping * (len(positions(name, raw.header)) < 2),
        )
        for column, name in absent.items()
    ]


def _is_one_end(rows: Mask) -> bool:
    return bool(len(rows) > 2 and rows.sum() == 1 and (rows[0] or rows[-1]))


def _not_a_patient(problems: list[Problem], where: str) -> list[Problem]:
    """One message for the first or last row, if it alone is wrong, and in several columns."""
    others = [one for one in problems if one.code == "missing_column"]
    columns = [one.column for one in problems if one not in others]
    detail = (
        f"{where} does not fit the study in {quoted(columns)}. If it holds totals, units or a "
        "second header, delete it. If it is a patient's, correct it."
    )
    return others + [Problem("bad_values", column, detail) for column in columns]


def _in_order_of_appearance(codes: Integers) -> Integers:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
