"""What a column seems to be, from its values and its name alone. Only `init` guesses like this."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from flower_tfl.data.readers.dates import is_date, read_dates
from flower_tfl.data.readers.decode import Decoder, Vocabulary, as_text
from flower_tfl.data.readers.raw import SHEET_ERROR, Cells, as_number, names_an_identifier
from flower_tfl.numerics.arrays import Integers
from flower_tfl.study.formula import number_text
from flower_tfl.study.settings import tidy_text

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
    """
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
    assert cells.codes is not None
    decoder = Decoder(decimal, Vocabulary((), decimal))
    counts = np.bincount(cells.codes, minlength=len(cells.values)).tolist()
    held = {
        value: count
        for value, count in zip(cells.values, counts, strict=True)
        if count and not decoder.is_missing(value) and not SHEET_ERROR.fullmatch(as_text(value))
    }
    missing, rows = len(cells.codes) - sum(held.values()), Counter[str]()
    if scale := [value for value in cells.order if not decoder.is_missing(value)]:
        in_order = {as_text(value): held[value] for value in scale if value in held}
        return Survey(in_order, None, missing, scale=[as_text(value) for value in scale])
    if held and all(value in cells.labels for value in held):
        for value in sorted(held, key=lambda value: (as_number(value) or 0, str(value))):
            rows[tidy_text(cells.labels[value])] += held[value]
        return Survey(dict(rows), None, missing)

    years = read_dates(held).years
    dates = 2 * len(years) > len(held)
    read = {value: years.get(value) if dates else as_number(value, decimal) for value in held}
    numbers = {value: number for value, number in read.items() if number is not None}
    if len(numbers) == len(held):
        for value in sorted(numbers, key=numbers.__getitem__):
            rows[as_text(value) if dates else _shortest(numbers[value])] += held[value]
        return Survey(dict(rows), sorted(set(numbers.values())), missing, dates=dates)

    strays = [as_text(value) for value in held if value not in numbers]
    spelling: dict[str, str] = {}
    for value in sorted(held, key=lambda value: -held[value]):  # the commonest spelling stands
        rows[spelling.setdefault(as_text(value).casefold(), as_text(value))] += held[value]
    order = sorted(rows, key=lambda text: (polarity(text) >= 0, text))
    return Survey(
        {text: rows[text] for text in order},
        None,
        missing,
        strays if len(held) > 10 and len(strays) < len(held) / 4 else [],
        dates,
        mixed_case=len(rows) < len(set(map(as_text, held))),
    )


def _shortest(number: float) -> str:
    """`0.1` for what single precision makes of it."""
    if not number.is_integer() and float(single := np.float32(number)) == number:
        return str(single)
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
    """By their words, or else by a factor's order, or with the rarer label as the event.

    Numbers keep their order.
    """
    levels = column.levels
    if is_outcome and column.numbers is None and not column.scale:
        levels.sort(key=lambda level: -column.rows[level])
    return levels if column.numbers is not None else sorted(levels, key=polarity)


def is_identifier(name: str, column: Survey, distinct_rows: int) -> bool:
    """By its name; or whole numbers that name places, tell all rows apart or count them off."""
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


def record_the_same(one: Cells, other: Cells) -> bool:
    """Whether either column all but follows from the other, as a flag does from the arm."""
    assert one.codes is not None and other.codes is not None
    return _follows_from(one.codes, other.codes) or _follows_from(other.codes, one.codes)


def _follows_from(result: Integers, given: Integers) -> bool:
    """Goodman and Kruskal's lambda is near 1, and `given` has too few values for that by chance."""
    if np.count_nonzero(np.bincount(given)) > len(given) / 20:
        return False
    width = int(result.max()) + 1
    pairs, counts = np.unique(given.astype(np.int64) * width + result, return_counts=True)
    commonest = np.zeros(given.max() + 1, dtype=np.int64)
    np.maximum.at(commonest, pairs // width, counts)
    errors_without = len(result) - np.bincount(result).max()
    return bool(errors_without >= 20 and len(result) - commonest.sum() <= 0.02 * errors_without)
