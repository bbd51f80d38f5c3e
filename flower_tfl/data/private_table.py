"""A site's table for the private exchange, whose guarantee starts here.

A cell's meaning depends only on that cell, the header, the study and the site file: it is decoded
as a column of its own. A bad or missing value drops its row, and nothing in the rows is an error.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flower_tfl.data.checks.bad_values import is_binary, unusable
from flower_tfl.data.checks.column import span
from flower_tfl.data.checks.duplicates import repeated_identifier, repeated_rows, rows_of_visits
from flower_tfl.data.checks.problems import Inspection
from flower_tfl.data.inspection import absent_column, absent_columns, decoder_for, screen
from flower_tfl.data.readers.decode import (
    Decoded,
    Decoder,
    as_text,
    coded_columns,
    recoding,
    with_constants,
)
from flower_tfl.data.readers.raw import MAY_BE_THOUSANDS, Cells, RawTable, Value, as_number
from flower_tfl.data.readers.read import Data, read_raw
from flower_tfl.data.table import Note, Table, note
from flower_tfl.errors import InputError, counted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import RowByRow, SiteFile

_HEADER = (
    "Under the private exchange the header is the first line with two names, on a workbook's first "
    "sheet unless [read] names one."
)


def patient_column(site: SiteFile) -> str | None:
    """The site's own name for the column that says whose a row is."""
    name = site.policy.patient_id
    return None if name is None else site.columns.get(name, name)


def private_table(study: Study, data: Data, site: SiteFile) -> Table:
    """A site's eligible and usable rows, where `cluster` is each row's patient.

    Raises Refusal only for the file or its header.
    """
    raw = _read(study, data, site)
    usual_decoder = decoder_for(study, raw, site)
    decoder = CellByCell(usual_decoder.decimal, usual_decoder.marks, usual_decoder.reading)
    screened = screen(study, raw, decoder, site, None)
    eligible = screened.keep & ~screened.unread
    notes = [*raw.notes, *screened.notes]
    for problem in screened.problems:
        notes.append(note(f"Some rows count as not eligible: {problem.detail}"))
    visits = rows_of_visits(study, raw, usual_decoder, site, ~screened.failed)
    if visits:
        notes.append(note(f"Check the export, since {visits.detail}"))

    columns = dict[str, Floats]()
    lacking = dict[str, Mask]()
    for name in study.variables:
        local_name = site.columns.get(name, name)
        values = _decoded(study, name, raw.cells[local_name], decoder, recoding(study, site, name))
        columns[name] = _usable(study, name, values, site.name)
        lacking[local_name] = np.isnan(columns[name])
        notes += _capping_notes(study, name, values, ~lacking[local_name])

    patient = None
    id_column = patient_column(site)
    if id_column is not None:
        patient, _ = decoder.identifiers(raw.cells[id_column])
        lacking[id_column] = lacking.get(id_column, False) | (patient < 0)

    keep = ~np.logical_or.reduce([np.zeros(len(raw.lines), dtype=bool), *lacking.values()])
    lacking_if_eligible = {name: rows & eligible for name, rows in lacking.items()}
    notes += _dropping_notes(raw, lacking_if_eligible, keep | ~eligible)
    dropped = int((eligible & ~keep).sum())
    keep = keep & eligible
    table = Table(
        raw.place,
        {name: values[keep] for name, values in columns.items()},
        int(keep.sum()),
        dropped,
        None if patient is None else patient[keep],
        tuple(notes),
    )
    if patient is not None:
        return table
    return replace(table, notes=(*table.notes, *_repeat_notes(table, raw, keep)))


def _repeat_notes(table: Table, raw: RawTable, keep: Mask) -> list[Note]:
    """A note if patients seem to have several rows. `keep` picks the table's rows from `raw`.

    Without `patient_id`, the guarantee is for one row.
    """
    if table.rows < 2:
        return []
    identifiers = {name: values[keep] for name, values in raw.identifiers.items()}
    repeated = repeated_identifier(replace(table, identifiers=identifiers))
    if repeated:
        name, rows = repeated
        evidence = f"Column {name!r} repeats an earlier row's identifier"
        way_out = f"set patient_id = {json.dumps(name, ensure_ascii=False)}"
    else:
        copies = repeated_rows(table)
        if copies is None:
            return []
        rows = copies
        evidence = "More often than chance explains, an earlier row is repeated"
        way_out = "name the column that identifies a patient as patient_id"
    text = (
        f"{evidence}, in {counted(int(rows.sum()), 'row')} (first at {raw.unit} "
        f"{raw.lines[keep][rows.argmax()]:,}). The private exchange takes each row for a patient, "
        "so a patient with several is protected less than epsilon says. If a merge copied rows, "
        f"remove the copies. Otherwise {way_out} under [policy] in the site file."
    )
    return [note(text)]


def _read(study: Study, data: Data, site: SiteFile) -> RawTable:
    """The raw cells, from a reader that infers nothing from the rows."""
    coded = coded_columns(study, site)
    patient = patient_column(site)
    names = {*study.variables, *study.eligibility}
    wanted = {
        site.columns.get(name, name): name in coded for name in study.columns if name in names
    }
    try:
        if len(wanted) < len(names):
            raise InputError(
                f"site {site.name!r}: [columns] maps two of the study's columns to one. "
                "Give each its own."
            )
        if patient is not None:
            wanted[patient] = True
        raw = read_raw(data, wanted, RowByRow(**dict(site.read)), site.name)
        if patient is not None and patient not in raw.cells:
            raise InputError(f"{raw.place}: {absent_column(patient, raw)} Correct patient_id.")
    except Refusal:
        raise
    except InputError as error:
        raise Refusal(reason("data_unreadable"), str(error)) from error
    problems = absent_columns(study, raw, site)
    if problems:
        problems[-1] = replace(problems[-1], detail=f"{problems[-1].detail} {_HEADER}")
        Inspection(raw.place, problems=problems).require()
    return raw


def _decoded(
    study: Study, name: str, cells: Cells, decoder: Decoder, recode: Mapping[str, str]
) -> Floats:
    """A column as numbers, with NaN where a cell is missing or has no certain meaning."""
    named = [*decoder.marks.by_text, *recode, *study.levels.get(name, ())]
    bounds = [*study.ranges.get(name, ()), *study.caps.get(name, ())]
    cells = with_constants(cells, [*map(as_number, named), *bounds])
    if name in study.levels:
        return decoder.levels(cells, study.levels[name], recode).values
    decoded = decoder.amounts(cells, recode)
    if decoded.dates is None:
        return decoded.values
    low, high = study.caps.get(name, (0, 0))  # a spreadsheet makes dates of some numbers
    is_misplaced = decoded.dates & ((decoded.values < low) | (decoded.values > high))
    return np.where(is_misplaced, np.nan, decoded.values)


_Decode = Callable[[Decoder, Cells], Decoded]


class CellByCell(Decoder):
    """Decodes each distinct value as a column of its own. One that is uncertain is a stray."""

    reads_cells_alone = True

    def levels(self, cells: Cells, levels: Sequence[str], recode: Mapping[str, str]) -> Decoded:
        return self._each(cells, lambda decoder, cell: decoder.levels(cell, levels, recode))

    def amounts(self, cells: Cells, recode: Mapping[str, str]) -> Decoded:
        return self._each(cells, lambda decoder, cell: decoder.amounts(cell, recode))

    def _each(self, cells: Cells, decode: _Decode) -> Decoded:
        """Apply `decode` to each distinct value alone, and give each row its value's meaning."""
        usual = Decoder(self.decimal, self.marks, self.reading)
        numbers = None
        if cells.numbers is not None:
            numbers = usual.amounts(Cells(None, numbers=cells.numbers), {})
        if cells.codes is None:
            assert numbers is not None
            return numbers
        labelled = _label_meanings(cells, usual, decode)
        meanings = [
            labelled.get(value) or _meaning_alone(value, usual, decode) for value in cells.values
        ]
        values, stray, dates = np.array([*meanings, _BLANK])[cells.codes].T
        if numbers is not None:
            values = np.where(cells.codes < 0, numbers.values, values)
            stray = np.where(cells.codes < 0, numbers.stray, stray)
        return Decoded(values, stray > 0, (), dates > 0 if dates.any() else None)


class _Meaning(NamedTuple):
    value: float
    is_stray: bool = False
    is_date: bool = False


_BLANK = _Meaning(math.nan)
_STRAY = _Meaning(math.nan, is_stray=True)


def _meaning_alone(value: Value, decoder: Decoder, decode: _Decode) -> _Meaning:
    """What one cell means by itself.

    No other cell settles the decimal mark, so either will do where it cannot be for thousands.
    """
    cell = Cells(np.zeros(1, dtype=np.intp), [value])
    decoded = decode(decoder, cell)
    takes_either_mark = decoder.reading.decimal is None and not MAY_BE_THOUSANDS.fullmatch(
        as_text(value)
    )
    if decoded.strays and takes_either_mark:
        decoded = decode(replace(decoder, decimal="," if decoder.decimal == "." else "."), cell)
    if decoded.strays or decoded.unsettled:
        return _STRAY
    return _Meaning(float(decoded.values[0]), is_date=decoded.dates is not None)


def _label_meanings(cells: Cells, decoder: Decoder, decode: _Decode) -> dict[Value, _Meaning]:
    """What each labelled code means. Labels are part of the header, so are decoded together."""
    codes: Sequence[Value] = list(cells.labels)
    if not codes:
        return {}
    try:
        decoded = decode(decoder, Cells(np.arange(len(codes)), codes, labels=cells.labels))
    except InputError:
        return dict.fromkeys(codes, _STRAY)
    meanings = map(_Meaning, decoded.values.tolist(), decoded.stray.tolist())
    return dict(zip(codes, meanings, strict=True))


def _usable(study: Study, name: str, values: Floats, site: str) -> Floats:
    """The values after any cap, with NaN where no model can take the value."""
    if name in study.levels:
        return values
    if is_binary(study, name):
        return np.where((values == 0) | (values == 1), values, np.nan)
    low, high = study.ranges.get(name, (-np.inf, np.inf))
    values = np.where((values < low) | (values > high), np.nan, values)
    if name == study.outcome and study.family == "count":  # before a cap can hide it
        values = np.where((values < 0) | (values % 1 > 0), np.nan, values)
    values = np.clip(values, *study.caps[name])
    for fault in list(unusable(study, name, values, site)):
        values = np.where(fault.rows, np.nan, values)
    return values


def _capping_notes(study: Study, name: str, values: Floats, usable: Mask) -> list[Note]:
    low, high = study.caps.get(name, (-np.inf, np.inf))
    count = int(np.sum(((values < low) | (values > high)) & usable))
    if not count:
        return []
    moved = f"Moved {counted(count, 'value')} of column {name!r}"
    return [note(f"{moved} to the nearer bound of its cap, {span(study.caps[name])}.")]


def _dropping_notes(raw: RawTable, lacking: dict[str, Mask], keep: Mask) -> list[Note]:
    """A note on the rows that are not kept, given those `lacking` a value in each column."""
    if keep.all():
        return [] if len(keep) else [note("It has no rows of data.")]
    by_column = "; ".join(
        f"{name!r} in {int(rows.sum()):,}, first at {raw.where(rows)}"
        for name, rows in lacking.items()
        if rows.any()
    )
    text = (
        f"Dropped {int((~keep).sum()):,} of {counted(len(keep), 'row')} for a missing or unusable "
        f"value ({by_column}). The private exchange tells no other site of that."
    )
    return [note(text)]
