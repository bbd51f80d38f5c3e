"""A site's data held against the study: a Table, or every problem at once."""

from dataclasses import dataclass, field

import numpy as np

from flower_tfl.errors import InputError, close_matches, counted, quoted
from flower_tfl.numerics.arrays import Integers, Mask
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout
from flower_tfl.tables import faults
from flower_tfl.tables.decode import Decoder, Vocabulary
from flower_tfl.tables.precision import with_constants
from flower_tfl.tables.raw import RawTable, positions
from flower_tfl.tables.read import Data, read_raw
from flower_tfl.tables.spelling import as_number
from flower_tfl.tables.table import Detail, Note, Table, note

PLAIN = Layout()


@dataclass(frozen=True)
class Problem:
    """`code` and `column` (the study's name) may leave the site; `detail` may not."""

    code: str
    column: str
    detail: str


@dataclass
class Inspection:
    """`table` holds the rows that are usable in spite of the problems, if any can be told."""

    place: str
    table: Table | None = None
    problems: list[Problem] = field(default_factory=list)

    def require(self) -> Table:
        if not self.problems:
            assert self.table is not None
            return self.table
        code = self.problems[0].code
        names = [problem.column for problem in self.problems if problem.code == code]
        details = [problem.detail for problem in self.problems]
        joint = " " if len(details) == 1 else "\n  "
        raise Refusal(reason(code, *names), f"{self.place}:{joint}{joint.join(details)}")


def load_table(study: Study, data: Data, name: str, layout: Layout = PLAIN) -> Table:
    """A site's checked table. Raises Refusal if its data do not fit the study."""
    return inspect_table(study, read_for(study, data, name, layout), name, layout).require()


def read_for(study: Study, data: Data, name: str, layout: Layout, *more: str) -> RawTable:
    """Read the columns that the study needs, and `more` columns of codes."""
    coded = {*study.levels, *layout.codes, study.bootstrap.cluster}
    wanted = {layout.columns.get(column, column): column in coded for column in study.columns}
    try:
        if len(wanted) < len(study.columns):
            raise InputError(f"site {name!r}: [columns] maps two of the study's columns to one.")
        return read_raw(data, wanted | dict.fromkeys(more, True), layout.read, name)
    except InputError as error:
        raise Refusal(reason("data_unreadable"), str(error)) from error


def decoder_for(study: Study, raw: RawTable, layout: Layout) -> Decoder:
    marks = Vocabulary(
        dict.fromkeys(study.missing_values + layout.read.missing_values), raw.decimal
    )
    return Decoder(raw.decimal, marks, grouped=layout.read.decimal is not None)


def absent_column(name: str, raw: RawTable) -> str:
    if len(places := positions(name, raw.header)) > 1:
        spelt = quoted(raw.header[place] for place in places)
        return f"column {name!r} is in the header more than once ({spelt}). Rename all but one."
    hint = close_matches(name, filter(None, (entry.strip() for entry in raw.header)))
    return f"there is no column {name!r}. {hint}"


def inspect_table(study: Study, raw: RawTable, name: str, layout: Layout = PLAIN) -> Inspection:
    found, decoder = Inspection(raw.place), decoder_for(study, raw, layout)
    notes, columns = list(raw.notes), {}
    cluster: Integers | None = None
    gaps: dict[str, Mask] = {}
    unusable = np.zeros(len(raw.lines), dtype=bool)

    for column in study.columns:
        own = layout.columns.get(column, column)
        if (cells := raw.cells.get(own)) is None:
            detail = f"{absent_column(own, raw)} A site file can map names under [columns]."
            found.problems.append(Problem("missing_column", column, detail))
            continue
        recode = layout.codes.get(column, {})
        named = [*decoder.marks.by_text, *recode, *study.levels.get(column, ())]
        bounds = [*study.ranges.get(column, ()), *study.caps.get(column, ())]
        cells = with_constants(cells, [*map(as_number, named), *bounds])
        if column == study.bootstrap.cluster:
            cluster, _ = decoder.identifiers(cells)
            gaps[column] = cluster < 0
        if column not in study.variables:
            continue
        try:
            if column in study.levels:
                decoded = decoder.levels(cells, study.levels[column], recode)
            else:
                decoded = decoder.amounts(cells, recode)
        except InputError as error:
            found.problems.append(Problem("bad_values", column, f"column {own!r}: {error}"))
            continue
        if cells.labels and column not in study.levels and not recode:
            labels = quoted(f"{code} = {label}" for code, label in cells.labels.items())
            advice = ", and is read as numbers. If they are categories, list them under [levels]."
            notes.append(
                note(f"Column {column!r} has value labels", Detail(f" ({labels})"), advice)
            )
        values = decoded.values
        gaps[column] = np.isnan(values) & ~decoded.stray
        wrong = list(faults.unread(study, column, decoded))
        for fault in wrong:
            values = np.where(fault.rows, np.nan, values)
        if column not in study.levels:
            wrong += faults.unusable(study, column, values, name)
        columns[column] = values
        for fault in wrong:
            unusable |= fault.rows
            where = f"{counted(int(fault.rows.sum()), 'row')}, first at {raw.where(fault.rows)}"
            detail = f"column {own!r} {fault.problem} ({where}). {fault.remedy}"
            found.problems.append(Problem("bad_values", column, detail))

    gaps = {column: rows for column, rows in gaps.items() if rows.any()}
    for column, rows in gaps.items():
        unusable |= rows
        if study.missing == "error":
            detail = (
                f"column {layout.columns.get(column, column)!r} has "
                f"{counted(int(rows.sum()), 'missing value')} (first at {raw.where(rows)}). Fill "
                'them in, or set missing = "drop" in the study to leave such rows out.'
            )
            found.problems.append(Problem("missing_values", column, detail))
    if gaps and study.missing == "drop":
        notes.append(_dropped(gaps))
    if not len(raw.lines) and not found.problems:
        found.problems.append(Problem("data_unreadable", study.outcome, "it has no rows of data."))
    found.problems.sort(key=lambda problem: problem.code != "missing_column")

    if len(columns) == len(study.variables) and (cluster is None) == (not study.bootstrap.cluster):
        keep = ~unusable if unusable.any() else slice(None)
        dropped = int(unusable.sum())
        found.table = Table(
            raw.place,
            {column: values[keep] for column, values in columns.items()},
            len(unusable) - dropped,
            dropped,
            None if cluster is None else _in_order_of_appearance(cluster[keep]),
            tuple(notes),
        )
    return found


def _dropped(gaps: dict[str, Mask]) -> Note:
    rows = np.logical_or.reduce(list(gaps.values()))
    total, each = int(rows.sum()), {column: int(gap.sum()) for column, gap in gaps.items()}
    # A difference between the counts is a count of patients too.
    implied = [abs(total - sum(each.values())), *(total - count for count in each.values())]
    columns = ", ".join(f"{column}: {count:,}" for column, count in each.items())
    return note(
        "Dropped ",
        Detail(f"{total:,} of {len(rows):,} rows", "some rows", (total,)),
        " with missing values (",
        Detail(columns, ", ".join(each), (*each.values(), *implied)),
        ").",
    )


def _in_order_of_appearance(codes: Integers) -> Integers:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
