"""One table that holds every site, cut into a checked table for each."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.data.checks.bad_values import of_spreadsheet
from flower_tfl.data.checks.problems import Inspection, told_once
from flower_tfl.data.inspection import (
    absent_column,
    decoder_for,
    hint_for,
    inspect_table,
    read_for,
    required,
    table_or_refusal,
)
from flower_tfl.data.readers.raw import RawTable, positions
from flower_tfl.data.readers.read import Data
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, close_matches, counted, quoted
from flower_tfl.study.plan import Study, at_the_target, by_outcome
from flower_tfl.study.site_file import Layout


@dataclass
class Split:
    """The inspection of each site in one table.

    errors      all that does not fit the study, in the whole file or at single sites
    notes       on the file, and on the rows that belong to no site
    incomplete  the columns with missing values that the study does not allow
    """

    place: str
    sites: dict[str, Inspection] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    incomplete: list[str] = field(default_factory=list)


def split_sites(
    study: Study, data: Data, column: str, layout: Layout, target: str
) -> tuple[dict[str, Table], list[str]]:
    """Each site's checked table, and notes on the rows that belong to none.

    Data that do not fit a further outcome stop the study only at the target.
    """
    studies = by_outcome(study)
    raw = read_for(list(studies.values()), data, "all", layout, column)
    splits = {
        outcome: _inspect(separate, raw, data, column, layout, target)
        for outcome, separate in studies.items()
    }
    primary = splits.pop(study.outcome)
    if primary.errors:
        joint = " " if len(primary.errors) == 1 else "\n  "
        raise InputError(f"{primary.place}:{joint}{joint.join(primary.errors)}")

    tables = {}
    for name, site in primary.sites.items():
        further = {
            outcome: table_or_refusal(studies[outcome], split.sites[name], layout)
            for outcome, split in splits.items()
        }
        tables[name] = replace(required(studies[study.outcome], site, layout), further=further)
    return tables, primary.notes


def inspect_sites(study: Study, data: Data, column: str, layout: Layout, target: str) -> Split:
    """Inspect each site that `column` names, for a study of one outcome."""
    raw = read_for([study], data, "all", layout, column)
    return _inspect(study, raw, data, column, layout, target)


def _inspect(
    study: Study, raw: RawTable, data: Data, column: str, layout: Layout, target: str
) -> Split:
    """Inspect the whole table, and then each site's rows."""
    # The whole file first, so that one message counts a fault over all the sites.
    all_sites = inspect_table(at_the_target(study), raw, "", layout, one_site=False)
    all_sites.hint = replace(hint_for(data, layout), many_sites=True)
    split = Split(raw.place, notes=[file_note.text for file_note in raw.notes])
    rows = _rows_of_sites(study, raw, column, layout, split)
    if rows and target not in rows:
        hint = close_matches(target, sorted(rows))
        split.errors.append(f"--target {target!r} is not in column {column!r}. {hint}")
    for name, picked in rows.items():
        part = raw.take(picked, f"{raw.place}, site {name!r}")
        plan = at_the_target(study) if name == target else study
        split.sites[name] = inspect_table(plan, part, name, layout)
        split.incomplete += split.sites[name].incomplete
    split.errors += _each_once(all_sites, split.sites)
    return split


def _each_once(all_sites: Inspection, sites: dict[str, Inspection]) -> list[str]:
    """The whole file's problems, and then those that show only at single sites."""
    # Missing values that look harmless in the whole file may be a tick box at one site.
    grave_columns = {
        problem.column
        for site in sites.values()
        for problem in site.problems
        if problem.code in ("blank_for_no", "missing_by_outcome")
    }
    common = [
        problem
        for problem in all_sites.problems
        if problem.code != "missing_values" or problem.column not in grave_columns
    ]
    reported = {problem.column for problem in common}
    by_site = {}
    for name, site in sites.items():
        unreported = [
            problem
            for problem in site.problems
            if problem.column not in reported or problem.code == "interval_rows"
        ]
        by_site[name] = replace(all_sites, problems=unreported).details
    return replace(all_sites, problems=common).details + told_once(by_site)


def _rows_of_sites(
    study: Study, raw: RawTable, column: str, layout: Layout, split: Split
) -> dict[str, np.ndarray]:
    """The positions of each site's rows. What is wrong with `column` is added to `split`."""
    if column not in raw.cells:
        split.errors.append(f"{absent_column(column, raw)} Correct --site-column.")
        return {}
    site_of_row, names = decoder_for(study, raw, layout).identifiers(raw.cells[column], True)
    faults = of_spreadsheet(study, raw.cells[column], site_of_row >= 0)
    if faults:
        split.errors.append(faults[0].told(column, raw))
        return {}
    tilted = study.model("tilting").variables if study.needs_tilting else ()
    for name in tilted:
        if positions(column, [layout.columns.get(name, name)]) and len(names) > 1:
            split.errors.append(
                f"column {column!r} names the sites, and is a covariate too, so no source could be "
                f"tilted to the target. Take {name!r} out of the study: no site varies in it."
            )
    without_site = site_of_row < 0
    if without_site.any():
        count = counted(int(without_site.sum()), "row")
        if study.missing == "error":
            split.incomplete.append(column)
            split.errors.append(
                f"column {column!r} names no site in {count} (first at {raw.where(without_site)}). "
                'Enter them, or set missing = "drop" in the study.'
            )
        else:
            split.notes.append(f"Dropped {count} of {raw.place} with no site in column {column!r}.")
    spellings = Counter(name.casefold() for name in names)
    alike = [name for name in names if spellings[name.casefold()] > 1]
    if alike:
        split.notes.append(
            f"{quoted(alike)} in column {column!r} differ only in letter case, and are taken as "
            "different sites. If they are one, spell it one way."
        )
    return {name: np.flatnonzero(site_of_row == index) for index, name in enumerate(names)}
