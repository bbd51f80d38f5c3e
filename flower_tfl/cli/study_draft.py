"""A first study file, drafted from a user's data. Whatever it had to choose is flagged."""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from flower_tfl import limits
from flower_tfl.cli.survey import (
    Draft,
    Survey,
    baseline_first,
    is_identifier,
    polarity,
    record_the_same,
    render,
    survey,
    toml_value,
)
from flower_tfl.clients.site import Site
from flower_tfl.data.checks.duplicates import ask_for_one_row, on_other_rows
from flower_tfl.data.checks.follow_up import ONE_ROW, may_say_censored, says_censored
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.inspection import absent_column
from flower_tfl.data.readers.dates import HOW_TO_GIVE
from flower_tfl.data.readers.decode import Decoder, Vocabulary
from flower_tfl.data.readers.raw import (
    RawTable,
    as_number,
    find_decimal,
    names_a_patient,
    positions,
)
from flower_tfl.data.readers.read import read_raw
from flower_tfl.errors import InputError, Problems, close_matches, counted, quoted
from flower_tfl.runtime.simulation.given_sites import is_site_file
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import at, tidy_text
from flower_tfl.study.site_file import Layout

MOST_UNASKED_LEVELS = 30


def _split(given: list[str], header: tuple[str, ...]) -> list[str]:
    """A name that holds a comma is taken whole if the header has it."""
    names = [[one] if positions(one, header) else map(str.strip, one.split(",")) for one in given]
    return list(dict.fromkeys(name for group in names for name in group if name))


def draft_study(
    path: Path,
    outcome: str,
    treatment: str,
    covariates: list[str] | None,
    modifiers: list[str],
    categorical: list[str],
    family: str | None,
    control: str | None,
    more: Mapping[str, str | float],
    site_column: str | None = None,
) -> tuple[str, list[str]]:
    """The file's text, and what the user must check in it. `more` are keys to write as given."""
    site = Site.load(path) if is_site_file(path) else None
    data, layout = (site._read_data(), site._settings) if site else (path, Layout())
    header = read_raw(data, {outcome: True, treatment: True}, layout.read, "").header
    modifiers, categorical = _split(modifiers, header), _split(categorical, header)
    asked = [outcome, treatment, *_split(covariates or [], header), *modifiers, *categorical]
    special = [str(more[key]) for key in ("time", "sample_weights") if key in more]
    sites = [] if site_column is None else [site_column]
    taken = {index for name in asked + special + sites for index in positions(name, header)}
    rest = [
        name
        for index, name in enumerate(map(tidy_text, header))
        if covariates is None and name and index not in taken and len(positions(name, header)) == 1
    ]
    wanted = dict.fromkeys(asked + special + sites + rest, True)
    raw = read_raw(data, wanted, layout.read, "", rest)
    problems = Problems()
    for name in asked + special + sites:
        if name not in raw.cells:
            problems.add(absent_column(name, raw))
    if family is None and "horizon" in more:
        family = "survival"
    if family == "survival" and (absent := [key for key in ("time", "horizon") if key not in more]):
        problems.add(f"a survival study needs {' and '.join(f'--{key}' for key in absent)}.")
    with at(raw.place):
        problems.refuse()
    with at(raw.place):
        texts = ([v for v in cells.values if isinstance(v, str)] for cells in raw.cells.values())
        decimal = layout.read.decimal or find_decimal(texts, point_may_group=False) or "."
    columns = {name: survey(cells, decimal) for name, cells in raw.cells.items()}

    to_check: list[str] = []
    if layout.columns or layout.codes:
        to_check.append(
            f"the draft has the data's own names and codes, not those that {path} maps them to."
        )
    identifiers = _identifiers(rest, columns, raw)
    unfit = _leave_out(rest, identifiers, columns, to_check)
    baseline = [name for name in dict.fromkeys(asked[1:] + rest) if name not in unfit]
    baseline = [name for name in baseline if not columns[name].is_tick_box]
    decoder = Decoder(decimal, Vocabulary((), decimal))
    every_row = np.ones(len(raw.lines), dtype=bool)
    cluster = "hospital"
    if apart := on_other_rows(raw, decoder, outcome, treatment, baseline, identifiers, every_row):
        to_check.append(f"{ask_for_one_row(outcome, apart)} Then draft the study again.")
    else:
        cluster = _repeated(identifiers, columns, raw, family == "survival", to_check) or cluster
    for role in (treatment, outcome):
        usable = [name for name in rest if name not in unfit]
        if copies := [name for name in usable if record_the_same(raw.cells[name], raw.cells[role])]:
            unfit += copies
            to_check.append(
                f"left out {quoted(copies, 40)}, which seems to record {role!r} again. If it was "
                "known before treatment, add it to 'covariates'."
            )
    if covariates is None:
        to_check.append(
            "every other column is a covariate. Keep only what was known before treatment."
        )
        if site_column is None:
            to_check[-1] += " If one names the sites, take it out, or give it as --site-column."
    adjusters = [name for name in dict.fromkeys(asked[2:] + rest) if name not in unfit]
    if family is None and "time" in more:
        family = "count"
        to_check.append(
            f"{outcome!r} is taken as a count, for a rate. For survival, give --horizon."
        )
        _ask_if_code(outcome, columns[outcome], to_check)
    codes = {}
    if len(columns[outcome].scale) > 2 and family in (None, "continuous"):
        family = "continuous"
        codes[outcome] = _scores(outcome, columns[outcome].scale, to_check)
    family = family or _family(outcome, columns[outcome], to_check)

    ticked = [
        name
        for name in (outcome, treatment, *adjusters)
        if columns[name].is_tick_box and (name != outcome or family != "continuous")
    ]
    for name in ticked:
        to_check.append(
            f"{name!r} holds only {columns[name].levels[0]!r} and blanks, like a tick box. If a "
            "blank means no, do not drop those rows: `flower-tfl check` shows the [codes] lines "
            "that read it as 0."
        )
    levels = {}
    for name in (treatment, outcome, *adjusters):
        column = columns[name]
        with problems.noted():
            if name == outcome and family == "survival":
                levels[name] = _status_levels(name, column, name in ticked, to_check)
            elif name in ticked:
                continue
            elif name == treatment:
                levels[name] = _ordered_levels(name, column, False, control, to_check)
            elif name != outcome:
                levels[name] = _covariate_levels(name, column, name in categorical, to_check)
            elif family == "binary":
                levels[name] = _ordered_levels(name, column, True, None, to_check)
    with at(raw.place):
        problems.refuse()
    used = (outcome, treatment, *adjusters, *special, *sites)
    missing = {n: columns[n].missing for n in used if columns[n].missing and n not in ticked}
    if missing and not apart:
        non_modifiers = [name for name in adjusters if name not in modifiers]
        to_check.append(_for_missing(missing, outcome, more, non_modifiers))

    levels = {name: found for name, found in levels.items() if found}
    draft = Draft(outcome, str(family), treatment, adjusters, modifiers, levels, cluster, more)
    draft = replace(draft, codes=codes)
    if "epsilon" in more:
        amounts = [*([outcome] if family != "binary" else []), *adjusters]
        amounts = [name for name in amounts if name not in levels]
        flags = [name for name in amounts if columns[name].is_flag or name in ticked]
        draft = replace(draft, flags=flags, uncapped=[one for one in amounts if one not in flags])
        to_check += _for_privacy(draft)
    keys = tomllib.loads(text := render(draft, to_check))
    keys["caps"] = keys.get("caps", {}) | {name: [0, 1] for name in draft.uncapped}
    with at(f"the study drafted from {data}"):
        Study(**keys)
    return text, to_check


def _for_privacy(draft: Draft) -> Iterator[str]:
    if draft.uncapped:
        yield (
            f"give {quoted(draft.uncapped, 40)} bounds under [caps]: the study is refused without "
            "them. Its text is public, so take them from what is known beforehand, and not from "
            "the data's extremes."
        )
    if draft.levels:
        yield (
            "[levels] was drafted from the data, and is public too. List the levels that a patient "
            "could have, whether or not one here does."
        )


def _for_missing(
    missing: dict[str, int], outcome: str, more: Mapping[str, object], non_modifiers: list[str]
) -> str:
    """Every key that the missing values need, so that one edit is enough."""
    listed = (f"{name!r} has {counted(count, 'missing value')}" for name, count in missing.items())
    text, ways, rest = f"{', '.join(listed)}. Enter them if they are known.", [], list(missing)
    if "epsilon" in more:
        return f'{text} The private exchange can only leave those rows out: set missing = "drop".'
    if (time := more.get("time")) and (
        follow_up := [name for name in missing if name in (outcome, time)]
    ):
        text += (
            f" Every patient needs {quoted(follow_up)}: without an event, follow-up runs to the "
            "last contact. Dropping those rows could select patients by their outcome."
        )
        rest = [name for name in rest if name not in follow_up]
    if outcome in rest:
        ways.append('missing_outcome = "weight"')
    if kept := [name for name in rest if name in non_modifiers]:
        ways.append('missing_covariates = "indicator"')
    if ways:
        text += f" To keep those patients, set {' and '.join(ways)}."
    if lost := [name for name in rest if name not in (outcome, *kept)]:
        return f'{text} Rows that lack {quoted(lost)} can only be left out: set missing = "drop".'
    return (
        f'{text} To leave out those who lack a covariate, set missing = "drop".' if kept else text
    )


def _identifiers(names: list[str], columns: dict[str, Survey], raw: RawTable) -> list[str]:
    codes = [cells.codes for cells in raw.cells.values() if cells.codes is not None]
    rows = np.unique(np.array(codes), axis=1).shape[1]
    return [name for name in names if is_identifier(name, columns[name], rows)]


def _leave_out(
    names: list[str], identifiers: list[str], columns: dict[str, Survey], to_check: list[str]
) -> list[str]:
    """The columns that cannot be covariates."""
    dates = [name for name in names if columns[name].unread_dates and not columns[name].dates]
    unfit = [name for name in names if name in identifiers or not _could_adjust(columns[name])]
    if others := [name for name in unfit if name not in dates]:
        to_check.append(
            f"left out {quoted(others, 40)}: constant, or like identifiers or free text."
        )
    if dates:
        to_check.append(f"left out {quoted(dates, 40)}: dates that cannot be read. {HOW_TO_GIVE}")
    return unfit + dates


def _repeated(
    identifiers: list[str],
    columns: dict[str, Survey],
    raw: RawTable,
    survival: bool,
    to_check: list[str],
) -> str | None:
    """An identifier that repeats, and so is the likeliest column to cluster by."""
    for name in sorted(
        dict.fromkeys([*identifiers, *raw.identifiers]), key=lambda name: not names_a_patient(name)
    ):
        if name in columns:
            known, distinct = sum(columns[name].rows.values()), len(columns[name].rows)
        else:
            values = raw.identifiers[name][~np.isnan(raw.identifiers[name])]
            known, distinct = len(values), len(np.unique(values))
        if 5 <= distinct < known:
            cluster = f"set cluster = {toml_value(name)} under [bootstrap]"
            way = f"If rows that share it belong together, as one patient's do, {cluster}."
            if survival and names_a_patient(name):
                way = f"Start–stop rows give wrong risks. {ONE_ROW}"
            elif survival:
                way = f"If it groups different patients, {cluster}. Each patient needs one row."
            to_check.append(
                f"{name!r} repeats: {distinct:,} values in {known:,} rows. If a merge copied rows, "
                f"remove the copies. {way}"
            )
            return name
    return None


def _could_adjust(column: Survey) -> bool:
    if column.is_tick_box:
        return True
    if column.numbers is None and not column.strays:
        return 2 <= len(column.levels) <= MOST_UNASKED_LEVELS
    return len(column.levels) > 1


def _family(name: str, column: Survey, to_check: list[str]) -> str:
    if len(column.levels) <= 2 or column.dates or (column.numbers is None and not column.strays):
        return "binary"
    whole = all(number >= 0 and number.is_integer() for number in column.numbers or [0.5])
    # Whole numbers that are never small are scores or measurements, such as blood pressure.
    family = "count" if whole and min(column.numbers or [0]) < 20 else "continuous"
    to_check.append(f"{name!r} looks like a {family} outcome.")
    _ask_if_code(name, column, to_check)
    return family


def _scores(name: str, scale: list[str], to_check: list[str]) -> dict[str, float]:
    """A number for each level of an ordered outcome: its own, if those rise, or else its rank."""
    numbers = [number for level in scale if (number := as_number(level)) is not None]
    if len(numbers) < len(scale) or numbers != sorted(numbers):
        numbers = list(range(1, len(scale) + 1))
    to_check.append(
        f"{name!r} is an ordered factor, so its levels are scored in their order, under "
        f"[codes.{toml_key(name)}]. The effect is then a difference in mean score, which needs "
        'scores whose steps mean alike. For an event instead, set family = "binary", and score '
        "each level 0 or 1."
    )
    return dict(zip(scale, numbers, strict=True))


def _ask_if_code(name: str, column: Survey, to_check: list[str]) -> None:
    numbers = column.numbers or []
    if 3 <= len(numbers) <= 10 and all(number.is_integer() for number in numbers):
        to_check.append(
            f"is {name!r} ({', '.join(column.levels)}) a code, such as a status or a grade? Then "
            "its mean says nothing, and ordinal outcomes are not supported. For the status of a "
            'time to event, give --time and --horizon. Otherwise set family = "binary", and map '
            f"each code to 0 or 1 under [codes.{toml_key(name)}] in the site files."
        )


def _status_levels(name: str, column: Survey, ticked: bool, to_check: list[str]) -> list[str]:
    """Censored, the event, then competing events. None for 0 and 1, or if nothing tells."""
    found = baseline_first(column, True)
    if not found or len(found) > limits.ARMS:
        raise InputError(
            f"column {name!r} has {f'the values {quoted(found)}' if found else 'no value'}. Name "
            "as the outcome the column that says whether there was an event, and the times with "
            "--time."
        )
    if ticked:
        return []
    if column.is_flag:
        found = ["0", "1"]
    baseline = [level for level in found if polarity(level) < 0]
    answers = len(found) == 2 and found[0].casefold() in ("0", "n", "no", "false")
    if (says_censored(name) and found[0] == "0") or (may_say_censored(name) and answers):
        event, censored, *reasons = found
        to_check.append(
            f"{name!r} is named like a censoring indicator, as CDISC's CNSR is, so {event!r} is "
            f"taken as the event and {censored!r} as censored. If not, reorder its levels."
        )
        if reasons:
            to_check[-1] += (
                f" Map {quoted(reasons)} to {censored!r} under [codes], if censored too."
            )
        return [censored, event]
    if column.is_flag:
        return []
    if len(baseline) != 1:
        to_check.append(
            f"which of {quoted(found)} in {name!r} means censored, if any? Say so under [levels]: "
            "censored first, then the event, then any competing events. If nobody is censored, "
            f"write {toml_key(name)} = {toml_value(['none', *found])}, with the event second."
        )
        return []
    if len(found) == 1:
        raise InputError(
            f"column {name!r} has only the value {found[0]!r}. Draft the study from a site's file "
            "that has events."
        )
    censored, event, *competing = sorted(found, key=lambda level: level not in baseline)
    roles = f"{event!r} as the event, and {quoted(competing)} as competing"
    to_check.append(
        f"in {name!r}, {censored!r} is taken as censored, "
        f"{roles if competing else f'and {event!r} as the event'}. If not, reorder its levels."
    )
    return [censored, event, *competing]


def _ordered_levels(
    name: str, column: Survey, is_outcome: bool, control: str | None, to_check: list[str]
) -> list[str]:
    """Of the treatment or a binary outcome; none for a column of 0 and 1."""
    found = baseline_first(column, is_outcome)
    if len(found) < 2 and (control is not None or not column.is_flag or not found):
        raise InputError(
            f"column {name!r} has {f'only the value {quoted(found)}' if found else 'no value'}. "
            "Draft the study from a site's file that has both."
        )
    if len(found) > (most := 2 if is_outcome else limits.ARMS):
        remedy = "Group them into arms, with one value for each."
        if is_outcome:
            remedy = "Give the outcome as an event and no event, or as a number with its --family."
        raise InputError(
            f"column {name!r} has the values {quoted(found)}, more than {most}. {remedy}"
        )
    if control is not None:
        folded = [level.casefold() for level in found]
        if (first := Vocabulary(folded, ".").find(control.casefold())) is None:
            hint = close_matches(control, found)
            raise InputError(f"--control {control!r} is not in column {name!r}. {hint}")
        return [found.pop(first), *found]
    if column.is_flag:
        return []
    meaning = "no event" if is_outcome else "the control arm"
    to_check.append(f"{found[0]!r} is taken as {meaning} in {name!r}. If not, reorder its levels.")
    return found


def _covariate_levels(name: str, column: Survey, asked: bool, to_check: list[str]) -> list[str]:
    """None if continuous. Levels travel, so patients' dates or names must never be levels."""
    if len(column.levels) < 2 and column.numbers is None:
        raise InputError(
            f"column {name!r} has one value at most. Draft the study without it, or from a site "
            "at which it varies."
        )
    if column.strays:
        to_check.append(
            f"{name!r} holds {'dates' if column.dates else 'numbers'}, and also "
            f"{quoted(column.strays)}. Correct those or, if they mean unknown, list them under "
            "missing_values."
        )
    elif column.unread_dates and not asked:
        raise InputError(f"column {name!r} holds dates that cannot be read. {HOW_TO_GIVE}")
    elif column.numbers is None or asked:
        size = len(column.levels)
        if size > limits.LEVELS or size > max(MOST_UNASKED_LEVELS, sum(column.rows.values()) / 2):
            raise InputError(
                f"column {name!r} has {size:,} different values, too many for levels, which are "
                "sent to every site. Leave it out, or group it into categories."
            )
        if column.mixed_case:
            to_check.append(f"{name!r} has values that differ only in letter case, taken as one.")
        return column.levels
    elif column.dates:
        to_check.append(
            f"{name!r} holds dates, which are read as decimal years. Keep it only if it was "
            "known before treatment, as a date of discharge or death is not."
        )
    elif not column.is_flag and len(column.levels) <= 6:
        to_check.append(
            f"{name!r} ({', '.join(column.levels)}) is read as continuous. If those are codes, "
            "list them under [levels]."
        )
    return []
