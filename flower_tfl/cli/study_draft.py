"""A first study file, drafted from a user's data. Whatever it had to choose is flagged."""

import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import InputError, close_matches, counted, quoted
from flower_tfl.study.factors import number_text
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import at, tidy_text
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.check import absent_column
from flower_tfl.tables.decode import Decoder, Vocabulary, as_text
from flower_tfl.tables.raw import Cells, positions
from flower_tfl.tables.read import read_raw
from flower_tfl.tables.spelling import as_number, find_decimal

MOST_UNASKED_LEVELS = 30
_BASELINES = {
    "0",
    "n",
    "no",
    "false",
    "control",
    "placebo",
    "untreated",
    "usual care",
    "alive",
    "none",
}


@dataclass(frozen=True)
class _Column:
    """`levels` are its distinct values, and `numbers` the same if all of them are numbers."""

    levels: list[str]
    numbers: list[float] | None
    missing: int
    strays: list[str]

    @property
    def is_flag(self) -> bool:
        return self.numbers is not None and set(self.numbers) <= {0, 1}


def _survey(cells: Cells, decimal: str) -> _Column:
    assert cells.codes is not None
    decoder = Decoder(decimal, Vocabulary((), decimal))
    counts = np.bincount(cells.codes, minlength=len(cells.values))
    values = [
        v
        for v, count in zip(cells.values, counts, strict=True)
        if count and not decoder.is_missing(v)
    ]
    missing = sum(
        int(n) for v, n in zip(cells.values, counts, strict=True) if decoder.is_missing(v)
    )
    if values and all(value in cells.labels for value in values):
        by_code = sorted(values, key=lambda value: (as_number(value) or 0, str(value)))
        return _Column(
            list(dict.fromkeys(tidy_text(cells.labels[v]) for v in by_code)), None, missing, []
        )
    numbers = [as_number(value, decimal) for value in values]
    strays = [
        as_text(value) for value, number in zip(values, numbers, strict=True) if number is None
    ]
    if not strays:
        distinct = sorted({number for number in numbers if number is not None})
        return _Column(list(map(number_text, distinct)), distinct, missing, [])
    mostly_numbers = len(values) > 10 and len(strays) < len(values) / 4
    levels = sorted(
        set(map(as_text, values)), key=lambda text: (text.casefold() not in _BASELINES, text)
    )
    return _Column(levels, None, missing, strays if mostly_numbers else [])


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _split(given: list[str], header: tuple[str, ...]) -> list[str]:
    """A name that holds a comma is taken whole if the header has it."""
    names = [[one] if positions(one, header) else map(str.strip, one.split(",")) for one in given]
    return list(dict.fromkeys(name for group in names for name in group if name))


def draft_study(
    data: Path,
    outcome: str,
    treatment: str,
    covariates: list[str] | None,
    modifiers: list[str],
    categorical: list[str],
    family: str | None,
    control: str | None,
) -> tuple[str, list[str]]:
    """The file's text, and what the user must check in it."""
    header = read_raw(data, {outcome: True, treatment: True}, Reading(), "").header
    modifiers, categorical = _split(modifiers, header), _split(categorical, header)
    asked = [outcome, treatment, *_split(covariates or [], header), *modifiers, *categorical]
    taken = {index for name in asked for index in positions(name, header)}
    rest = [
        name
        for index, name in enumerate(map(tidy_text, header))
        if covariates is None and name and index not in taken and len(positions(name, header)) == 1
    ]
    raw = read_raw(data, dict.fromkeys(asked + rest, True), Reading(), "")
    for name in asked:
        if name not in raw.cells:
            raise InputError(f"{raw.place}: {absent_column(name, raw)}")
    with at(raw.place):
        texts = ([v for v in cells.values if isinstance(v, str)] for cells in raw.cells.values())
        decimal = find_decimal(texts, doubt_points=False) or "."
    columns = {name: _survey(cells, decimal) for name, cells in raw.cells.items()}

    doubts = []
    if unfit := [name for name in rest if not _could_adjust(columns[name], len(raw.lines))]:
        doubts.append(
            f"left out {quoted(unfit, 40)}: constant, or like identifiers, dates or free text."
        )
    if covariates is None:
        doubts.append(
            "every other column is a covariate. Keep only what was known before treatment."
        )
    adjusters = [name for name in dict.fromkeys(asked[2:] + rest) if name not in unfit]
    if family is None:
        numbers = columns[outcome].numbers or [0.5]
        whole = all(number >= 0 and number.is_integer() for number in numbers)
        family = (
            "binary" if len(columns[outcome].levels) <= 2 else "count" if whole else "continuous"
        )
        doubts += [f"{outcome!r} looks like a {family} outcome."] * (family != "binary")

    levels = {}
    for name in (treatment, *[outcome] * (family == "binary")):
        found = columns[name].levels
        if len(found) != 2 and not columns[name].is_flag:
            raise InputError(
                f"{raw.place}: column {name!r} has the values {quoted(found)}, not two. Recode it."
            )
        if name == treatment and control is not None:
            if (first := Vocabulary(found, ".").find(control)) is None:
                raise InputError(
                    f"--control {control!r} is not in column {name!r}. "
                    f"{close_matches(control, found)}"
                )
            levels[name] = [found[first], *(level for level in found if level != found[first])]
        elif not columns[name].is_flag:
            levels[name] = found
            meaning = "the control arm" if name == treatment else "no event"
            doubts.append(
                f"{found[0]!r} is taken as {meaning} in {name!r}. If not, swap its levels."
            )
    for name in adjusters:
        column = columns[name]
        if column.strays:
            doubts.append(
                f"{name!r} holds numbers, and also {quoted(column.strays)}. See missing_values."
            )
        elif column.numbers is None or name in categorical:
            levels[name] = column.levels
            if len({level.casefold() for level in column.levels}) < len(column.levels):
                doubts.append(f"{name!r} has levels that differ only in letter case.")
        elif not column.is_flag and len(column.numbers) <= 6:
            doubts.append(
                f"{name!r} ({', '.join(column.levels)}) is read as an amount. If those are codes, "
                "list them under [levels]."
            )
    gaps = {
        name: columns[name].missing
        for name in (outcome, treatment, *adjusters)
        if columns[name].missing
    }
    if gaps:
        listed = ", ".join(
            f"{name!r} has {counted(count, 'missing value')}" for name, count in gaps.items()
        )
        doubts.append(f'{listed}. Fill them in, or set missing = "drop".')

    text = _render(outcome, str(family), treatment, adjusters, modifiers, levels, doubts)
    with at(f"the study drafted from {data}"):
        Study(**tomllib.loads(text))
    return text, doubts


def _could_adjust(column: _Column, rows: int) -> bool:
    if column.numbers is None and not column.strays:
        return 2 <= len(column.levels) <= MOST_UNASKED_LEVELS
    numbers = column.numbers or []
    serial = len(numbers) == rows and all(number.is_integer() for number in numbers)
    return len(column.levels) > 1 and not serial


def _render(
    outcome: str,
    family: str,
    treatment: str,
    covariates: list[str],
    modifiers: list[str],
    levels: dict[str, list[str]],
    doubts: list[str],
) -> str:
    def key(name: str) -> str:
        return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)

    checks = "".join(f"# CHECK: {' '.join(doubt.split())}\n" for doubt in doubts)
    listed = "".join(f"{key(name)} = {_toml(found)}\n" for name, found in levels.items())
    return f"""\
# A flower-tfl study. It is sent to every site, and so are the levels below.
{checks}
outcome    = {_toml(outcome)}
family     = {_toml(family)}  # binary | count | continuous
treatment  = {_toml(treatment)}
covariates = {_toml(covariates)}
modifiers  = {_toml(modifiers)}  # for whom does it work? None gives the average effect
missing    = "error"  # error | drop
# missing_values = ["-99"]  # marks for a missing value, beside blank, NA and the like
# primary = "fed_bs"  # or fed_adaptive, which borrows more and assumes more

[levels]  # first: the control arm, no event, or the reference. Add any that only other sites have
{listed}
# [models]  # right-hand sides; by default each holds every covariate
# propensity = "age + sex"
# tilting    = "age + sex"

[bootstrap]
replicates = 250  # at most {limits.REPLICATES}
scheme     = "resample"  # resample | bayesian, which copes better with rare levels
# cluster  = "hospital"
"""
