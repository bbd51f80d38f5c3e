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
    """The names in an option's values, split at commas unless the header has the whole value."""
    names = []
    for value in given:
        if positions(value, header):
            names.append(value)
        else:
            names += [name.strip() for name in value.split(",")]
    return list(dict.fromkeys(name for name in names if name))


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
    """Draft a study from a data file or a site file.

    Returns the file's text, and what the user must check in it. Without `covariates`, every other
    usable column is one. `more` are keys to write as given.
    """
    site = Site.load(path) if is_site_file(path) else None
    data = site._read_data() if site else path
    layout = site._settings if site else Layout()
    header = read_raw(data, {outcome: True, treatment: True}, layout.read, "").header
    modifiers = _split(modifiers, header)
    categorical = _split(categorical, header)
    named_covariates = [*_split(covariates or [], header), *modifiers, *categorical]
    special = [str(more[key]) for key in ("time", "sample_weights") if key in more]
    if site_column is not None:
        special.append(site_column)
    named = [outcome, treatment, *named_covariates, *special]
    unnamed = _other_columns(header, named) if covariates is None else []
    raw = read_raw(data, dict.fromkeys(named + unnamed, True), layout.read, "", unnamed)
    if family is None and "horizon" in more:
        family = "survival"
    with at(raw.place):
        _require_columns(raw, named, family, more)
        decimal = layout.read.decimal or _decimal_mark(raw)
    columns = {name: survey(cells, decimal) for name, cells in raw.cells.items()}

    to_check: list[str] = []
    if layout.columns or layout.codes:
        to_check.append(
            f"the draft has the data's own names and codes, not those that {path} maps them to."
        )
    identifiers = _identifiers(unnamed, columns, raw)
    left_out = _leave_out(unnamed, identifiers, columns, to_check)
    baseline = [
        name
        for name in dict.fromkeys([treatment, *named_covariates, *unnamed])
        if name not in left_out and not columns[name].is_tick_box
    ]
    decoder = Decoder(decimal, Vocabulary((), decimal))
    every_row = np.ones(len(raw.lines), dtype=bool)
    cluster = "hospital"
    if apart := on_other_rows(raw, decoder, outcome, treatment, baseline, identifiers, every_row):
        to_check.append(f"{ask_for_one_row(outcome, apart)} Then draft the study again.")
    else:
        cluster = _repeated(identifiers, columns, raw, family == "survival", to_check) or cluster
    for role in (treatment, outcome):
        usable = [name for name in unnamed if name not in left_out]
        left_out += _copies_of(role, usable, raw, to_check)
    if covariates is None:
        to_check.append(
            "every other column is a covariate. Keep only what was known before treatment."
        )
        if site_column is None:
            to_check[-1] += " If one names the sites, take it out, or give it as --site-column."
    adjusters = [name for name in dict.fromkeys(named_covariates + unnamed) if name not in left_out]

    family, codes = _family_and_codes(outcome, columns[outcome], family, "time" in more, to_check)
    draft = Draft(outcome, family, treatment, adjusters, modifiers, {}, cluster, more, codes=codes)
    ticked = _tick_boxes(draft, columns, to_check)
    with at(raw.place):
        draft = replace(
            draft, levels=_levels(draft, columns, ticked, categorical, control, to_check)
        )
    missing = {
        name: columns[name].missing
        for name in (outcome, treatment, *adjusters, *special)
        if columns[name].missing and name not in ticked
    }
    if missing and not apart:
        non_modifiers = [name for name in adjusters if name not in modifiers]
        to_check.append(_for_missing(missing, outcome, more, non_modifiers))
    if "epsilon" in more:
        draft = _with_caps(draft, columns, ticked)
        to_check += _for_privacy(draft)

    text = render(draft, to_check)
    with at(f"the study drafted from {data}"):
        _require_valid(text, draft)
    return text, to_check


def _other_columns(header: tuple[str, ...], named: list[str]) -> list[str]:
    """The columns that the user did not name, less those whose name is blank or repeated."""
    taken = {index for name in named for index in positions(name, header)}
    return [
        name
        for index, name in enumerate(map(tidy_text, header))
        if name and index not in taken and len(positions(name, header)) == 1
    ]


def _require_columns(
    raw: RawTable, named: list[str], family: str | None, more: Mapping[str, object]
) -> None:
    """Raise InputError for every named column that is absent, and for options that are lacking."""
    problems = Problems()
    for name in named:
        if name not in raw.cells:
            problems.add(absent_column(name, raw))
    lacking = [f"--{key}" for key in ("time", "horizon") if key not in more]
    if family == "survival" and lacking:
        problems.add(f"a survival study needs {' and '.join(lacking)}.")
    problems.refuse()


def _decimal_mark(raw: RawTable) -> str:
    texts = (
        [value for value in cells.values if isinstance(value, str)] for cells in raw.cells.values()
    )
    return find_decimal(texts, point_may_group=False) or "."


def _copies_of(role: str, names: list[str], raw: RawTable, to_check: list[str]) -> list[str]:
    """The columns that seem to record the treatment, or the outcome, a second time."""
    copies = [name for name in names if record_the_same(raw.cells[name], raw.cells[role])]
    if copies:
        to_check.append(
            f"left out {quoted(copies, 40)}, which seems to record {role!r} again. If it was "
            "known before treatment, add it to 'covariates'."
        )
    return copies


def _family_and_codes(
    outcome: str, column: Survey, family: str | None, has_time: bool, to_check: list[str]
) -> tuple[str, dict[str, dict[str, float]]]:
    """The family as given or guessed; and the scores of an outcome that is an ordered factor."""
    if family is None and has_time:
        to_check.append(
            f"{outcome!r} is taken as a count, for a rate. For survival, give --horizon."
        )
        _ask_if_code(outcome, column, to_check)
        return "count", {}
    if len(column.scale) > 2 and family in (None, "continuous"):
        return "continuous", {outcome: _scores(outcome, column.scale, to_check)}
    return str(family or _family(outcome, column, to_check)), {}


def _tick_boxes(draft: Draft, columns: dict[str, Survey], to_check: list[str]) -> list[str]:
    """The study's columns that hold only a tick or a blank."""
    ticked = [
        name
        for name in (draft.outcome, draft.treatment, *draft.covariates)
        if columns[name].is_tick_box and (name != draft.outcome or draft.family != "continuous")
    ]
    for name in ticked:
        to_check.append(
            f"{name!r} holds only {columns[name].levels[0]!r} and blanks, like a tick box. If a "
            "blank means no, do not drop those rows: `flower-tfl check` shows the [codes] lines "
            "that read it as 0."
        )
    return ticked


def _levels(
    draft: Draft,
    columns: dict[str, Survey],
    ticked: list[str],
    categorical: list[str],
    control: str | None,
    to_check: list[str],
) -> dict[str, list[str]]:
    """The study's [levels]. Raises InputError for all the columns that cannot have any."""
    levels = {}
    problems = Problems()
    for name in (draft.treatment, draft.outcome, *draft.covariates):
        column = columns[name]
        with problems.noted():
            if name == draft.outcome and draft.family == "survival":
                levels[name] = _status_levels(name, column, name in ticked, to_check)
            elif name in ticked:
                continue
            elif name == draft.treatment:
                levels[name] = _ordered_levels(name, column, False, control, to_check)
            elif name != draft.outcome:
                levels[name] = _covariate_levels(name, column, name in categorical, to_check)
            elif draft.family == "binary":
                levels[name] = _ordered_levels(name, column, True, None, to_check)
    problems.refuse()
    return {name: labels for name, labels in levels.items() if labels}


def _with_caps(draft: Draft, columns: dict[str, Survey], ticked: list[str]) -> Draft:
    """Mark the numeric columns, which a private study must cap. Those of 0 and 1 cap themselves."""
    names = draft.covariates if draft.family == "binary" else [draft.outcome, *draft.covariates]
    numeric = [name for name in names if name not in draft.levels]
    flags = [name for name in numeric if columns[name].is_flag or name in ticked]
    uncapped = [name for name in numeric if name not in flags]
    return replace(draft, flags=flags, uncapped=uncapped)


def _require_valid(text: str, draft: Draft) -> None:
    """Raise InputError unless the text is a valid study, once its caps are filled in."""
    keys = tomllib.loads(text)
    keys["caps"] = keys.get("caps", {}) | {name: [0, 1] for name in draft.uncapped}
    Study(**keys)


def _for_privacy(draft: Draft) -> Iterator[str]:
    """What the user must check in a private study, whose text is public."""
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
    """Say what is missing, and every key that it needs, so that one edit is enough."""
    listed = (f"{name!r} has {counted(count, 'missing value')}" for name, count in missing.items())
    text = f"{', '.join(listed)}. Enter them if they are known."
    if "epsilon" in more:
        return f'{text} The private exchange can only leave those rows out: set missing = "drop".'
    rest = list(missing)
    time = more.get("time")
    follow_up = [name for name in missing if name in (outcome, time)]
    if time and follow_up:
        text += (
            f" Every patient needs {quoted(follow_up)}: without an event, follow-up runs to the "
            "last contact. Dropping those rows could select patients by their outcome."
        )
        rest = [name for name in rest if name not in follow_up]
    ways = []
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
            known = sum(columns[name].rows.values())
            distinct = len(columns[name].rows)
        else:
            values = raw.identifiers[name][~np.isnan(raw.identifiers[name])]
            known = len(values)
            distinct = len(np.unique(values))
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
    """Whether a column varies, and is numeric or has few enough levels to be a covariate."""
    if column.is_tick_box:
        return True
    if column.numbers is None and not column.strays:
        return 2 <= len(column.levels) <= MOST_UNASKED_LEVELS
    return len(column.levels) > 1


def _family(name: str, column: Survey, to_check: list[str]) -> str:
    """Guess an outcome's family from its values."""
    if len(column.levels) <= 2 or column.dates or (column.numbers is None and not column.strays):
        return "binary"
    is_whole = all(number >= 0 and number.is_integer() for number in column.numbers or [0.5])
    # Whole numbers that are never small are scores or measurements, such as blood pressure.
    family = "count" if is_whole and min(column.numbers or [0]) < 20 else "continuous"
    to_check.append(f"{name!r} looks like a {family} outcome.")
    _ask_if_code(name, column, to_check)
    return family


def _scores(name: str, scale: list[str], to_check: list[str]) -> dict[str, float]:
    """A number for each level of an ordered outcome: its own, if those rise, or else its rank."""
    numbers = [number for number in map(as_number, scale) if number is not None]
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
    """Flag an outcome of a few whole numbers, which may be codes and not amounts."""
    numbers = column.numbers or []
    if 3 <= len(numbers) <= 10 and all(number.is_integer() for number in numbers):
        to_check.append(
            f"is {name!r} ({', '.join(column.levels)}) a code, such as a status or a grade? Then "
            "its mean says nothing, and ordinal outcomes are not supported. For the status of a "
            'time to event, give --time and --horizon. Otherwise set family = "binary", and map '
            f"each code to 0 or 1 under [codes.{toml_key(name)}] in the site files."
        )


def _status_levels(name: str, column: Survey, ticked: bool, to_check: list[str]) -> list[str]:
    """A survival status's levels: censored, the event, then competing events.

    Empty for a column of 0 and 1, or if nothing tells which is which.
    """
    levels = baseline_first(column, True)
    if not levels or len(levels) > limits.ARMS:
        raise InputError(
            f"column {name!r} has {f'the values {quoted(levels)}' if levels else 'no value'}. Name "
            "as the outcome the column that says whether there was an event, and the times with "
            "--time."
        )
    if ticked:
        return []
    if column.is_flag:
        levels = ["0", "1"]
    baseline = [level for level in levels if polarity(level) < 0]
    is_yes_or_no = len(levels) == 2 and levels[0].casefold() in ("0", "n", "no", "false")
    if (says_censored(name) and levels[0] == "0") or (may_say_censored(name) and is_yes_or_no):
        event, censored, *reasons = levels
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
            f"which of {quoted(levels)} in {name!r} means censored, if any? Say so under [levels]: "
            "censored first, then the event, then any competing events. If nobody is censored, "
            f"write {toml_key(name)} = {toml_value(['none', *levels])}, with the event second."
        )
        return []
    if len(levels) == 1:
        raise InputError(
            f"column {name!r} has only the value {levels[0]!r}. Draft the study from a site's file "
            "that has events."
        )
    censored, event, *competing = sorted(levels, key=lambda level: level not in baseline)
    roles = f"{event!r} as the event, and {quoted(competing)} as competing"
    to_check.append(
        f"in {name!r}, {censored!r} is taken as censored, "
        f"{roles if competing else f'and {event!r} as the event'}. If not, reorder its levels."
    )
    return [censored, event, *competing]


def _ordered_levels(
    name: str, column: Survey, is_outcome: bool, control: str | None, to_check: list[str]
) -> list[str]:
    """The levels of the treatment or a binary outcome, baseline first. Empty for 0 and 1."""
    levels = baseline_first(column, is_outcome)
    if len(levels) < 2 and (control is not None or not column.is_flag or not levels):
        raise InputError(
            f"column {name!r} has {f'only the value {quoted(levels)}' if levels else 'no value'}. "
            "Draft the study from a site's file that has both."
        )
    most = 2 if is_outcome else limits.ARMS
    if len(levels) > most:
        remedy = "Group them into arms, with one value for each."
        if is_outcome:
            remedy = "Give the outcome as an event and no event, or as a number with its --family."
        raise InputError(
            f"column {name!r} has the values {quoted(levels)}, more than {most}. {remedy}"
        )
    if control is not None:
        folded = [level.casefold() for level in levels]
        first = Vocabulary(folded, ".").find(control.casefold())
        if first is None:
            hint = close_matches(control, levels)
            raise InputError(f"--control {control!r} is not in column {name!r}. {hint}")
        return [levels.pop(first), *levels]
    if column.is_flag:
        return []
    meaning = "no event" if is_outcome else "the control arm"
    to_check.append(f"{levels[0]!r} is taken as {meaning} in {name!r}. If not, reorder its levels.")
    return levels


def _covariate_levels(name: str, column: Survey, as_levels: bool, to_check: list[str]) -> list[str]:
    """A covariate's levels, or none if it is continuous.

    Levels travel to every site, so patients' dates or names must never become levels.
    """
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
    elif column.unread_dates and not as_levels:
        raise InputError(f"column {name!r} holds dates that cannot be read. {HOW_TO_GIVE}")
    elif column.numbers is None or as_levels:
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
