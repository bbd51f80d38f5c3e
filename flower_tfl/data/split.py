"""Many sites at once: one table cut into a table for each, and their messages told once."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.data.checks.bad_values import of_spreadsheet
from flower_tfl.data.checks.problems import Inspection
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

# Many sites' messages, with each kind told once.


_NAMES = r"(?<!\w)'[^'\n]*'(?:, '[^'\n]*')*(?: and \d+ more)?"
_NUMBER = r"(?<![\w.])\d+(?:[,.]\d+)*%?(?: (?:row|value|cluster)s?\b)?"
_DETAIL = re.compile(rf"({_NAMES}|{_NUMBER}|(?<=values \()[^()\n]*(?=\))|\(tilting = [^\n]*?\"\))")
_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z])")
_OPENING_VERB = re.compile(r"^[A-Z][a-z]+ed (?=\d)")


def words_and_details(text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A message's fixed words, and the names and numbers between them."""
    parts = _DETAIL.split(text)
    return tuple(parts[::2]), tuple(parts[1::2])


def what_differs(text: str, model: str) -> str:
    """The sentences of a message that an earlier one of its kind, the `model`, did not say."""
    said = _SENTENCE_BREAK.split(model)
    fresh = [sentence for sentence in _SENTENCE_BREAK.split(text) if sentence not in said]
    return " ".join(fresh)


def told_once(messages: Mapping[str, Iterable[str]], most: int | None = None) -> list[str]:
    """Messages that differ only in names and numbers become one, with a line for each variant.

    The first variant is told in full. Past the `most` variants, the other sites are only counted.
    """
    kinds: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for site, texts in messages.items():
        for text in dict.fromkeys(texts):
            words, _ = words_and_details(text)
            kinds.setdefault(words, {}).setdefault(text, []).append(site)
    return [_merged(variants, most) for variants in kinds.values()]


def _merged(variants: Mapping[str, list[str]], most: int | None) -> str:
    """`variants` has each text of one kind, and the sites that gave it."""
    first, *others = list(variants)[:most]
    lines = [f"At {quoted(variants[first], 40)}: {first}"]
    for text in others:
        sites = quoted(variants[text], 40)
        news = what_differs(text, first)
        if _OPENING_VERB.match(news):  # as in "Dropped 3 rows", whose subject is the site
            lines.append(f"Likewise, {sites} {news[0].lower()}{news[1:]}")
        else:
            lines.append(f"Likewise at {sites}: {news}")
    if untold := sum(len(sites) for sites in list(variants.values())[len(lines) :]):
        lines.append(f"`flower-tfl check` lists the same for {counted(untold, 'more site')}.")
    return "\n      ".join(lines)


# One table that holds every site, cut into a table for each.


@dataclass
class Split:
    """
    errors  all that does not fit the study, in the whole file or at single sites
    notes   on the file, and on the rows that belong to no site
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
    found, *others = (_inspect(one, raw, data, column, layout, target) for one in studies.values())
    if found.errors:
        joint = " " if len(found.errors) == 1 else "\n  "
        raise InputError(f"{found.place}:{joint}{joint.join(found.errors)}")
    further = dict(zip(list(studies)[1:], others, strict=True))
    tables = {}
    for name, site in found.sites.items():
        own = {
            outcome: table_or_refusal(studies[outcome], one.sites[name], layout)
            for outcome, one in further.items()
        }
        tables[name] = replace(required(studies[study.outcome], site, layout), further=own)
    return tables, found.notes


def inspect_sites(study: Study, data: Data, column: str, layout: Layout, target: str) -> Split:
    raw = read_for([study], data, "all", layout, column)
    return _inspect(study, raw, data, column, layout, target)


def _inspect(
    study: Study, raw: RawTable, data: Data, column: str, layout: Layout, target: str
) -> Split:
    # The whole file first, so that one message counts a fault over all the sites.
    whole = inspect_table(at_the_target(study), raw, "", layout, one_site=False)
    whole.hint = replace(hint_for(data, layout), many_sites=True)
    found = Split(raw.place, notes=[one.text for one in raw.notes])
    rows = _rows_of_sites(study, raw, column, layout, found)
    if rows and target not in rows:
        hint = close_matches(target, sorted(rows))
        found.errors.append(f"--target {target!r} is not in column {column!r}. {hint}")
    for name, picked in rows.items():
        part = raw.take(picked, f"{raw.place}, site {name!r}")
        plan = at_the_target(study) if name == target else study
        found.sites[name] = inspect_table(plan, part, name, layout)
        found.incomplete += found.sites[name].incomplete
    found.errors += _each_once(whole, found.sites)
    return found


def _each_once(whole: Inspection, sites: dict[str, Inspection]) -> list[str]:
    """Missing values that look harmless in the whole file may be a tick box at one site."""
    problems = [one for site in sites.values() for one in site.problems]
    grave = {one.column for one in problems if one.code in ("blank_for_no", "missing_by_outcome")}
    common = [p for p in whole.problems if p.code != "missing_values" or p.column not in grave]
    told = {one.column for one in common}
    own = {}
    for name, site in sites.items():
        new = [p for p in site.problems if p.column not in told or p.code == "interval_rows"]
        own[name] = replace(whole, problems=new).details
    return replace(whole, problems=common).details + told_once(own)


def _rows_of_sites(
    study: Study, raw: RawTable, column: str, layout: Layout, found: Split
) -> dict[str, np.ndarray]:
    """What is wrong with the column of sites goes into `found`."""
    if column not in raw.cells:
        found.errors.append(f"{absent_column(column, raw)} Correct --site-column.")
        return {}
    site_of_row, names = decoder_for(study, raw, layout).identifiers(raw.cells[column], True)
    if broken := of_spreadsheet(study, raw.cells[column], site_of_row >= 0):
        found.errors.append(broken[0].told(column, raw))
        return {}
    tilted = study.model("tilting").variables if study.needs_tilting else ()
    for name in tilted:
        if positions(column, [layout.columns.get(name, name)]) and len(names) > 1:
            found.errors.append(
                f"column {column!r} names the sites, and is a covariate too, so no source could be "
                f"tilted to the target. Take {name!r} out of the study: no site varies in it."
            )
    if (homeless := site_of_row < 0).any():
        count = counted(int(homeless.sum()), "row")
        if study.missing == "error":
            found.incomplete.append(column)
            found.errors.append(
                f"column {column!r} names no site in {count} (first at {raw.where(homeless)}). "
                'Enter them, or set missing = "drop" in the study.'
            )
        else:
            found.notes.append(f"Dropped {count} of {raw.place} with no site in column {column!r}.")
    spellings = Counter(name.casefold() for name in names)
    if alike := [name for name in names if spellings[name.casefold()] > 1]:
        found.notes.append(
            f"{quoted(alike)} in column {column!r} differ only in letter case, and are taken as "
            "different sites. If they are one, spell it one way."
        )
    return {name: np.flatnonzero(site_of_row == index) for index, name in enumerate(names)}
