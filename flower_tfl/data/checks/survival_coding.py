"""Notes on a time to event that is coded in reverse, counted in other units, or cut short."""

import math
import re
from collections.abc import Iterator

import numpy as np

from flower_tfl.data.checks.code_lines import in_one_line, toml_key, toml_text
from flower_tfl.data.table import Detail, Note, Table, note, tally
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

_NO_EVENT = re.compile(r"cnsr|censored|censurad[oa]|zensiert|alive|survived|survivor|eventfree")
_EITHER_WAY = re.compile(r"cens|censor|censoring|censure|censura")
_OPPOSITE = {"0": "1", "false": "true", "no": "yes", "n": "y"}


def _words(name: str) -> list[str]:
    words = re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold())
    return [] if {"not", "non", "un"} & set(words) else [*words, "".join(words[-2:])]


def says_censored(name: str) -> bool:
    """Whether by its name a column is 1 for no event: CDISC's CNSR, `censored`, `alive`."""
    return any(_NO_EVENT.fullmatch(word) or word.endswith("cnsr") for word in _words(name))


def may_say_censored(name: str) -> bool:
    """`cens` and `censor` are used both ways round."""
    return says_censored(name) or any(map(_EITHER_WAY.fullmatch, _words(name)))


def reversed_status(study: Study, layout: Layout) -> Iterator[Note]:
    outcome = study.outcome
    own, first = layout.columns.get(outcome, outcome), study.levels_of(outcome)[0]
    if study.family != "survival" or outcome not in study.variables or outcome in layout.codes:
        return
    declared = outcome in study.levels and own == outcome
    suspect = says_censored(own) if declared else may_say_censored(own)
    if not suspect or first.casefold() not in _OPPOSITE:
        return
    second = study.levels_of(outcome)[1]
    if own == outcome or may_say_censored(outcome):
        levels = f"{toml_key(outcome)} = [{toml_text(second)}, {toml_text(first)}]"
        remedy = f"put {levels} under [levels] in the study, censored first"
    else:
        swap = {first: toml_text(second), second: toml_text(first)}
        remedy = f"swap them in the site file, {in_one_line(outcome, swap)}"
    if says_censored(own) or own != outcome:
        otherwise = "rename the column"
    else:
        otherwise = "list its levels in the present order"
    yield note(
        f"Column {own!r} is named like a censoring indicator, but {second!r} is read as the event "
        f"and {first!r} as censored. If {first!r} is the event, as in CDISC's CNSR, the result is "
        f"the risk of being censored: {remedy}. If it is read correctly, {otherwise}."
    )


def tiny_horizon(study: Study, table: Table) -> Iterator[Note]:
    """An early horizon is sound where the events come early too, as after a stroke."""
    if study.horizon is None or study.time not in table.columns or table.rows < 20:
        return
    time, event = table.columns[str(study.time)], table.columns[study.outcome] > 0
    median, early = float(np.median(time)), (time[event] <= study.horizon).sum()
    if median >= 10 * study.horizon and early <= 0.1 * event.sum():
        yield note(
            f"The horizon, {number_text(study.horizon)}, is tiny compared with the times in "
            f"column {study.time!r}",
            Detail(f" (median {median:.6g})"),
            ", and nearly all events come after it. Check that the times are in the horizon's "
            "units, such as days or months, at every site.",
        )


def censored_just_short(study: Study, table: Table) -> Iterator[Note]:
    """As where follow-up ends after 365 days, and the horizon is a year of 365.25."""
    if study.horizon is None or study.time not in table.columns:
        return
    time, censored = table.columns[str(study.time)], table.columns[study.outcome] == 0
    short = time[censored & (time >= 0.95 * study.horizon) & (time < study.horizon)]
    if len(short) >= 10 and len(short) > (time >= study.horizon).sum():
        step = 10.0 ** (math.floor(math.log10(0.95 * study.horizon)) - 2)
        horizon = f"{math.floor(np.quantile(short, 0.1) / step + 1e-9) * step:.12g}"
        yield note(
            "Most patients who come near the horizon without an event are censored just before "
            "the horizon (",
            tally(len(short)),
            "), so the few who reach it get very large censoring weights, and intervals are far "
            f"too wide. If follow-up was meant to end there, set horizon = {horizon} instead.",
        )
