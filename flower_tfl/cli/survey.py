"""For `init`: what a column seems to be, and then the text of a drafted study file."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.readers.dates import is_date, read_dates
from flower_tfl.data.readers.decode import Decoder, Vocabulary, as_text
from flower_tfl.data.readers.raw import SHEET_ERROR, Cells, as_number, names_an_identifier
from flower_tfl.numerics.arrays import Integers
from flower_tfl.study.formula import number_text
from flower_tfl.study.settings import as_label, tidy_text

# What a column seems to be, from its values and its name alone. Only `init` guesses like this.


_BASELINE = re.compile(
    r"0|n|no|nein|non|false|none|never|absent|negative|neg|normal|healthy|censored|alive|living"
    r"|surviv(?:e|ed|or|al)|.*[- ]free|controls?|placebo|sham|untreated|unexposed"
    r"|(?:usual|standard)(?: of)?(?: care)?"
)
_EVENT = re.compile(
    r"1|y|yes|ja|oui|true|events?|present|positive|pos|abnormal|cases?|dead|death|died|deceased"
    r"|expired|fail(?:ed|ure)|relapsed?|recurrence|readmitted|treated|treatment|active|exposed"
)
_PLACE = re.compile(
    r"(?i)(?:hosp|hospital|site|cent(?:er|re)|clinic|ward|practice|provider|school|family|household"
    r"|cluster)[\W_]?(?:id|no|nr|num|number|code)?"
)
_TICKS = ("x", "checked", "ticked", "✓", "✔")
_NEGATED = re.compile(r"(?:(?:no|not|did not|without|never)[ _-]+|non[ _-]?)(.+)")


@dataclass(frozen=True)
class Survey:
    """What a column's values show.

    rows     each distinct value as text, in the order to list them, and how many rows have it
    numbers  the same values, if all of them are numbers or dates
    strays   the few words in a column of numbers
    scale    all the levels of an ordered factor, in their order, even those that no row has
    """

    rows: dict[str, int]
    numbers: list[float] | None
    missing: int
    strays: list[str] = field(default_factory=list)
    dates: bool = False
    mixed_case: bool = False
    scale: list[str] = field(default_factory=list)

    @property
    def levels(self) -> list[str]:
        return list(self.rows)

    @property
    def is_flag(self) -> bool:
        return self.numbers is not None and set(self.numbers) <= {0, 1}

    @property
    def is_tick_box(self) -> bool:
        """Ticked with 1, `x` or the like, and otherwise blank."""
        if len(self.rows) != 1 or not self.missing:
            return False
        return polarity(self.levels[0]) > 0 or self.levels[0].casefold() in _TICKS

    @property
    def unread_dates(self) -> bool:
        sample = self.levels[:200]
        return self.numbers is None and 2 * sum(map(is_date, sample)) > len(sample)


def survey(cells: Cells, decimal: str) -> Survey:
    """Count a column's values, as an ordered factor, labels, numbers, dates or else text."""
    assert cells.codes is not None
    decoder = Decoder(decimal, Vocabulary((), decimal))
    counts = np.bincount(cells.codes, minlength=len(cells.values)).tolist()
    known = {
        value: count
        for value, count in zip(cells.values, counts, strict=True)
        if count and not decoder.is_missing(value) and not SHEET_ERROR.fullmatch(as_text(value))
    }
    missing = len(cells.codes) - sum(known.values())
    rows: Counter[str] = Counter()
    if scale := [value for value in cells.order if not decoder.is_missing(value)]:
        in_order = {as_text(value): known[value] for value in scale if value in known}
        return Survey(in_order, None, missing, scale=[as_text(value) for value in scale])
    if known and all(value in cells.labels for value in known):
        for value in sorted(known, key=lambda value: (as_number(value) or 0, str(value))):
            rows[tidy_text(cells.labels[value])] += known[value]
        return Survey(dict(rows), None, missing)

    years = read_dates(known).years
    dates = 2 * len(years) > len(known)
    read = {value: years.get(value) if dates else as_number(value, decimal) for value in known}
    numbers = {value: number for value, number in read.items() if number is not None}
    if len(numbers) == len(known):
        for value in sorted(numbers, key=numbers.__getitem__):
            rows[as_text(value) if dates else _shortest(numbers[value])] += known[value]
        return Survey(dict(rows), sorted(set(numbers.values())), missing, dates=dates)

    strays = [as_text(value) for value in known if value not in numbers]
    spelling: dict[str, str] = {}
    for value in sorted(known, key=lambda value: -known[value]):  # the commonest spelling stands
        level = spelling.setdefault(as_text(value).casefold(), as_text(value))
        rows[level] += known[value]
    order = sorted(rows, key=lambda text: (polarity(text) >= 0, text))
    is_mostly_numbers = len(known) > 10 and len(strays) < len(known) / 4
    return Survey(
        rows={text: rows[text] for text in order},
        numbers=None,
        missing=missing,
        strays=strays if is_mostly_numbers else [],
        dates=dates,
        mixed_case=len(rows) < len(set(map(as_text, known))),
    )


def _shortest(number: float) -> str:
    """A number as text, giving `0.1` for what single precision makes of it."""
    if not number.is_integer() and float(np.float32(number)) == number:
        return str(np.float32(number))
    return number_text(number)


def polarity(label: str) -> int:
    """-1 for a usual word for no event or for the control arm, 1 for its opposite, or else 0."""
    text = label.casefold()
    if _BASELINE.fullmatch(text):
        return -1
    if negated := _NEGATED.fullmatch(text):
        return -polarity(negated[1]) or -1
    return int(bool(_EVENT.fullmatch(text)))


def baseline_first(column: Survey, is_outcome: bool) -> list[str]:
    """A column's levels, with no event or the control arm first.

    They go by their words, or else by a factor's order, or with the rarer label as the event.
    Numbers keep their order.
    """
    levels = column.levels
    if is_outcome and column.numbers is None and not column.scale:
        levels.sort(key=lambda level: -column.rows[level])
    return levels if column.numbers is not None else sorted(levels, key=polarity)


def is_identifier(name: str, column: Survey, distinct_rows: int) -> bool:
    """Whether a column is an identifier.

    Its name may say so. Or it holds whole numbers that name places, tell all rows apart or count
    them off.
    """
    size = len(column.rows)
    if names_an_identifier(name) and size > 2:
        return True
    numbers = column.numbers
    if not numbers or column.dates or not all(number.is_integer() for number in numbers):
        return False
    if _PLACE.fullmatch(name) and size > 6:
        return True
    counted_off = size > max(150, distinct_rows / 10) and size >= 0.98 * np.ptp(numbers)
    return size == distinct_rows > 2 or bool(counted_off)


def record_the_same(first: Cells, second: Cells) -> bool:
    """Whether either column all but follows from the other, as a flag does from the arm."""
    assert first.codes is not None and second.codes is not None
    return _follows_from(first.codes, second.codes) or _follows_from(second.codes, first.codes)


def _follows_from(result: Integers, given: Integers) -> bool:
    """Whether one column predicts another all but perfectly.

    Goodman and Kruskal's lambda must be near 1, and `given` have too few values for that by chance.
    """
    if np.count_nonzero(np.bincount(given)) > len(given) / 20:
        return False
    width = int(result.max()) + 1
    pairs, counts = np.unique(given.astype(np.int64) * width + result, return_counts=True)
    commonest = np.zeros(given.max() + 1, dtype=np.int64)
    np.maximum.at(commonest, pairs // width, counts)
    errors_without = len(result) - np.bincount(result).max()
    return bool(errors_without >= 20 and len(result) - commonest.sum() <= 0.02 * errors_without)


# The text of a drafted study file.


_EXACT = """\
exchange   = "summary"  # point estimates and covariances | replicates, with the paper's GLMs
adjustment = "penalised"  # ridge models: each site answers the part of the question that it can
# To go back to the paper's GLMs, change the line above to: adjustment = "glm"
# For confounders that no formula captures, at sites of 200 patients or more: adjustment = "learnt"
primary    = "fed_adaptive"  # borrows as far as sites agree | fed_bs, the paper's, shown beside it
# missing_values = ["-99"]  # missing-value codes, besides blank, NA and the like
# missing_outcome = "weight"  # keeps patients whose outcome is missing; not with time
# missing_covariates = "indicator"  # keeps those who lack a covariate other than a modifier
"""
_PRIVATE = """\
exchange   = "private"  # each site spends epsilon; `flower-tfl precision` shows what that gives
adjustment = "penalised"  # for the target's own fit | glm
# missing_values = ["-99"]  # missing-value codes, besides blank, NA and the like
"""


@dataclass(frozen=True)
class Draft:
    """The choices in a drafted study.

    `more` are keys to write as given. A private study's `flags` and `uncapped` need caps.
    """

    outcome: str
    family: str
    treatment: str
    covariates: list[str]
    modifiers: list[str]
    levels: dict[str, list[str]]
    cluster: str
    more: Mapping[str, str | float]
    flags: Sequence[str] = ()
    uncapped: Sequence[str] = ()
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


def toml_value(value: str | float | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _caps(draft: Draft) -> str:
    """The section [caps]: an example, or the lines that a private study needs."""
    title = "[caps]  # winsorising: a value outside is moved to the bound, and counted\n"
    if not (draft.flags or draft.uncapped):
        return f"# {title}# cost = [0, 100000]\n"
    lines = [f"{toml_key(name)} = [0, 1]\n" for name in draft.flags]
    lines += [
        f"# {toml_key(name)} = [lowest, highest]  # fill this in\n" for name in draft.uncapped
    ]
    return title + "".join(lines)


def render(draft: Draft, to_check: list[str]) -> str:
    """The study file's text, with a CHECK comment for each choice that needs a look."""
    checks = "".join(f"# CHECK: {' '.join(note.split())}\n" for note in to_check)
    listed = "".join(
        f"{toml_key(name)} = {toml_value(levels)}\n" for name, levels in draft.levels.items()
    )
    for name, scores in draft.codes.items():
        listed += f"\n[codes.{toml_key(name)}]\n"
        listed += "".join(f"{toml_key(level)} = {as_label(scores[level])}\n" for level in scores)
    given = "".join(f"{name:10} = {toml_value(value)}\n" for name, value in draft.more.items())
    if draft.family == "survival":
        given += 'measure    = "risk"  # by the horizon | rmst, the restricted mean survival time\n'
    return f"""\
# A flower-tfl study. It is sent to every site, and so are the levels below.
{checks}
outcome    = {toml_value(draft.outcome)}
family     = {toml_value(draft.family)}  # binary | count | continuous | survival
{given}treatment  = {toml_value(draft.treatment)}
covariates = {toml_value(draft.covariates)}
modifiers  = {toml_value(draft.modifiers)}  # for whom does it work? None gives the average effect
missing    = "error"  # error | drop
{_PRIVATE if "epsilon" in draft.more else _EXACT}\
# link = "identity"  # effects as differences | log, as ratios of risks or means
# describe = true  # each source also sends its flow of patients and its baseline table
# population = "overlap"  # of patients who could have had either treatment | treated | all
# shared_bias = 0.25  # for fed_adaptive: the SD of a bias that all the sources share
# target_data = "covariates"  # if the target has not used the treatment, or has no outcomes

[levels]  # first: the control arm, no event, or the reference. Add any that only other sites have
{listed}
# [eligibility]  # whom the study is about, at every site. A blank is never eligible
# age      = {{ from = 60, to = 75 }}  # bounds included; either may be left out
# admitted = {{ from = 2020-03-01, to = 2020-05-31 }}  # whole days
# concept  = {{ in = [201826, 443238] }}  # text in quotes, such as "0389", is compared as text
# stage    = {{ not_in = ["IV"] }}
# dx       = {{ starts_with = ["I63"] }}  # I63, I63.4, I639 and so on

# [codes.stage]  # merges levels at every site; list the merged one under [levels]
# III = "III-IV"
# IV  = "III-IV"

# [outcomes.bleed]  # a further outcome, by its column, in the same round
# role = "secondary"  # or negative_control

# [models]  # right-hand sides; by default each holds every covariate
# propensity = "age + sex"
# tilting    = "age + sex"

# [ranges]  # a value outside is an error, or missing under missing = "drop"
# age = [18, 110]

{_caps(draft)}
# [labels]  # for the report and its figures
# age = "Age (years)"

[bootstrap]
replicates = 250  # at most {limits.REPLICATES}
scheme     = "resample"  # resample | bayesian, with which GLMs cope better with rare levels
# cluster  = {toml_value(draft.cluster)}  # where rows are not independent
"""
