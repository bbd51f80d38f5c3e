"""A site's table for the private exchange, whose guarantee starts here.

A cell's meaning depends only on that cell, the header, the study and the site file: it is decoded
as a column of its own. A bad or missing value drops its row, and nothing in the rows is an error.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from flower_tfl.data.checks.bad_values import is_binary, unusable
from flower_tfl.data.checks.column import span
from flower_tfl.data.checks.problems import Inspection
from flower_tfl.data.eligible_rows import listed_values
from flower_tfl.data.inspection import absent_column, absent_columns, decoder_for
from flower_tfl.data.readers.decode import Decoded, Decoder, as_text
from flower_tfl.data.readers.precision import with_constants
from flower_tfl.data.readers.raw import Cells, RawTable, Value
from flower_tfl.data.readers.read import Data, read_raw
from flower_tfl.data.readers.spelling import as_number
from flower_tfl.data.recoding import coded_columns, recoding, recoding_for_a_range
from flower_tfl.data.table import Note, Table, note
from flower_tfl.errors import InputError, counted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.eligibility import is_range
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import RowByRow, SiteFile

_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_HEADER = (
    "Under the private exchange the header is the first line with two names, on a workbook's first "
    "sheet unless [read] names one."
)


def patient_column(site: SiteFile) -> str | None:
    """The site's own name for the column that says whose a row is."""
    name = site.policy.patient_id
    return None if name is None else site.columns.get(name, name)


def private_table(study: Study, data: Data, site: SiteFile) -> Table:
    """`cluster` is each row's patient. Raises Refusal only for the file or its header."""
    raw = _read(study, data, site)
    decoder, notes = decoder_for(study, raw, site), list(raw.notes)
    columns, lacking = dict[str, Floats](), dict[str, Mask]()
    for name in study.variables:
        own = site.columns.get(name, name)
        recode = recoding(study, site, name)
        values = _decoded(study, name, raw.cells[own], decoder, recode, study.levels.get(name))
        columns[name] = _usable(study, name, values, site.name)
        lacking[own] = np.isnan(columns[name])
        notes += _of_capping(study, name, values, ~lacking[own])
    patient = None
    if (own_id := patient_column(site)) is not None:
        patient, _ = decoder.identifiers(raw.cells[own_id])
        lacking[own_id] = lacking.get(own_id, False) | (patient < 0)
    keep = ~np.logical_or.reduce([np.zeros(len(raw.lines), dtype=bool), *lacking.values()])
    eligible = _eligible(study, raw, decoder, site)
    notes += _of_dropping(
        raw, {n: rows & eligible for n, rows in lacking.items()}, keep | ~eligible
    )
    dropped, keep = int((eligible & ~keep).sum()), keep & eligible
    return Table(
        raw.place,
        {name: values[keep] for name, values in columns.items()},
        int(keep.sum()),
        dropped,
        None if patient is None else patient[keep],
        tuple(notes),
    )


def _eligible(study: Study, raw: RawTable, decoder: Decoder, site: SiteFile) -> Mask:
    """A cell that cannot be read is not eligible."""
    keep = np.ones(len(raw.lines), dtype=bool)
    for name, criterion in study.eligibility.items():
        cells = raw.cells[site.columns.get(name, name)]
        if is_range(criterion):
            recode = recoding_for_a_range(study, site, name)
            values = _decoded(study, name, cells, decoder, recode, None)
            keep &= (values >= criterion[0]) & (values <= criterion[1])
        else:
            own, kept = site.codes.get(name, {}), listed_values(study, name)
            keep &= ~np.isnan(_decoded(study, name, cells, decoder, own, kept))
    return keep


def _read(study: Study, data: Data, site: SiteFile) -> RawTable:
    coded, patient = coded_columns(study, site), patient_column(site)
    names = {*study.variables, *study.eligibility}
    wanted = {site.columns.get(n, n): n in coded for n in study.columns if n in names}
    try:
        if len(wanted) < len(names):
            raise InputError(
                f"site {site.name!r}: [columns] maps two of the study's columns to one. "
                "Give each its own."
            )
        wanted |= {} if patient is None else {patient: True}
        raw = read_raw(data, wanted, RowByRow(**dict(site.read)), site.name)
        if patient is not None and patient not in raw.cells:
            raise InputError(f"{raw.place}: {absent_column(patient, raw)} Correct patient_id.")
    except Refusal:
        raise
    except InputError as error:
        raise Refusal(reason("data_unreadable"), str(error)) from error
    if problems := absent_columns(study, raw, site):
        problems[-1] = replace(problems[-1], detail=f"{problems[-1].detail} {_HEADER}")
        Inspection(raw.place, problems=problems).require()
    return raw


def _decoded(
    study: Study,
    name: str,
    cells: Cells,
    decoder: Decoder,
    recode: Mapping[str, str],
    levels: Sequence[str] | None,
) -> Floats:
    """NaN where a cell is missing, or has no certain meaning."""
    named = [*decoder.marks.by_text, *recode, *(levels or ())]
    criterion = study.eligibility.get(name, ("",))
    within = criterion if is_range(criterion) else ()
    bounds = [*study.ranges.get(name, ()), *study.caps.get(name, ()), *within]
    cells = with_constants(cells, [*map(as_number, named), *bounds])
    other = replace(decoder, decimal="," if decoder.decimal == "." else ".")

    def decode(some: Cells, by: Decoder = decoder) -> Decoded:
        return by.levels(some, levels, recode) if levels else by.amounts(some, recode)

    def meaning(value: Value) -> float:
        found = decode(alone := Cells(np.zeros(1, dtype=np.intp), [value]))
        if found.strays and not (
            decoder.reading.decimal or _MAY_BE_THOUSANDS.fullmatch(as_text(value))
        ):
            found = decode(alone, other)
        low, high = study.caps.get(name, within or (0, 0))  # a spreadsheet makes some dates
        is_misplaced = found.dates is not None and not low <= found.values[0] <= high
        return math.nan if found.unsettled or is_misplaced else float(found.values[0])

    numbers = None
    if cells.numbers is not None:
        numbers = decoder.amounts(Cells(None, numbers=cells.numbers), {}).values
    if cells.codes is None:
        assert numbers is not None
        return numbers
    labelled = _of_labels(cells, decode)
    meanings = [labelled[one] if one in labelled else meaning(one) for one in cells.values]
    values: Floats = np.array([*meanings, math.nan])[cells.codes]
    return values if numbers is None else np.where(cells.codes < 0, numbers, values)


def _of_labels(cells: Cells, decode: Callable[[Cells], Decoded]) -> dict[Value, float]:
    """The table of value labels is part of the header, so it is decoded as a whole."""
    codes: Sequence[Value] = list(cells.labels)
    if not codes:
        return {}
    try:
        meanings = decode(Cells(np.arange(len(codes)), codes, labels=cells.labels)).values
    except InputError:
        return dict.fromkeys(codes, math.nan)
    return dict(zip(codes, meanings.tolist(), strict=True))


def _usable(study: Study, name: str, values: Floats, site: str) -> Floats:
    """Capped, and NaN where no model can take the value."""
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


def _of_capping(study: Study, name: str, values: Floats, usable: Mask) -> list[Note]:
    low, high = study.caps.get(name, (-np.inf, np.inf))
    if not (count := int(np.sum(((values < low) | (values > high)) & usable))):
        return []
    moved = f"Moved {counted(count, 'value')} of column {name!r}"
    return [note(f"{moved} to the nearer bound of its cap, {span(study.caps[name])}.")]


def _of_dropping(raw: RawTable, lacking: dict[str, Mask], keep: Mask) -> list[Note]:
    if keep.all():
        return [] if len(keep) else [note("It has no rows of data.")]
    each = "; ".join(
        f"{name!r} in {int(rows.sum()):,}, first at {raw.where(rows)}"
        for name, rows in lacking.items()
        if rows.any()
    )
    said = (
        f"Dropped {int((~keep).sum()):,} of {counted(len(keep), 'row')} for a missing or unusable "
        f"value ({each}). The private exchange tells no other site of that."
    )
    return [note(said)]
