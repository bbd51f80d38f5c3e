"""One table that holds every site, cut into a table for each."""

from collections import Counter

import numpy as np

from flower_tfl.errors import InputError, counted, quoted
from flower_tfl.study.plan import Study, at_the_target
from flower_tfl.study.site_file import Layout
from flower_tfl.tables.check import absent_column, decoder_for, inspect_table, read_for
from flower_tfl.tables.faults import of_spreadsheet
from flower_tfl.tables.read import Data
from flower_tfl.tables.table import Table


def split_sites(
    study: Study, data: Data, column: str, layout: Layout, target: str
) -> tuple[dict[str, Table], list[str]]:
    """Each site's checked table, and notes on the rows that belong to none."""
    raw = read_for(study, data, "all", layout, column)
    if column not in raw.cells:
        raise InputError(f"{raw.place}: {absent_column(column, raw)} Correct --site-column.")
    # The whole file first, so that one message counts a fault over all the sites.
    inspect_table(at_the_target(study), raw, "", layout, one_site=False).require()
    site_of_row, names = decoder_for(study, raw, layout).identifiers(raw.cells[column], True)
    if broken := of_spreadsheet(study, raw.cells[column], site_of_row >= 0):
        raise InputError(f"{raw.place}: {broken[0].told(column, raw)}")
    notes = [one.text for one in raw.notes]
    if (homeless := site_of_row < 0).any():
        count = counted(int(homeless.sum()), "row")
        if study.missing == "error":
            raise InputError(
                f"{raw.place}: column {column!r} names no site in {count} (first at "
                f'{raw.where(homeless)}). Enter them, or set missing = "drop" in the study.'
            )
        notes.append(f"Dropped {count} of {raw.place} with no site in column {column!r}.")
    spellings = Counter(name.casefold() for name in names)
    if alike := [name for name in names if spellings[name.casefold()] > 1]:
        notes.append(
            f"{quoted(alike)} in column {column!r} differ only in letter case, and are taken as "
            "different sites. If they are one, spell it one way."
        )
    tables = {}
    for index, name in enumerate(names):
        part = raw.take(np.flatnonzero(site_of_row == index), f"{raw.place}, site {name!r}")
        plan = at_the_target(study) if name == target else study
        tables[name] = inspect_table(plan, part, name, layout).require()
    return tables, notes
