"""Values so far from the rest of their column that they are likely codes: 300, 999, -99.

Costs and counts have long tails of their own, so a gap is judged against the column's own tail.
The more a value looks like a code, the less evidence it needs.
"""

import re

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.formula import number_text

MOST_GROUPS = 4
"""How many of a column's widest gaps are looked at."""

SCREENED_FROM = 200_000

_NINES = re.compile(r"-?99+(?:\.9+)?|-?9\.99+")
_ROUND = re.compile(r"-?(?:9+[5-8]|88+|77+|66+|[1-9][0-9]?00+)")


def far_values(values: Floats) -> Floats:
    """The distinct values that stand apart, in ascending order."""
    if len(values) > SCREENED_FROM and _is_unbroken(values):
        return np.zeros(0)
    distinct, counts = np.unique(values, return_counts=True)
    far = _negative_codes(distinct, counts)
    low, high = int(far.sum()), len(distinct)
    for _ in range(MOST_GROUPS):
        if high - low < 3 or not _is_the_bulk(counts, far, low, high):
            break
        cut = low + 1 + int(np.diff(distinct[low:high]).argmax())
        sizes = [(end - start, counts[start:end].sum()) for start, end in ((low, cut), (cut, high))]
        if sizes[1] <= sizes[0]:
            far[cut:] |= _stands_apart(distinct[low:high], counts[low:high], cut - low)
            high = cut
        else:
            far[:cut] |= _stands_apart(
                -distinct[low:high][::-1], counts[low:high][::-1], high - cut
            )
            low = cut
    return np.asarray(distinct[far])


def _is_the_bulk(counts: Integers, far: Mask, low: int, high: int) -> bool:
    """Whether the distinct values from `low` up to `high` can stand for the ordinary ones.

    They cannot once many values beyond them have been found ordinary: beside a narrow slice of a
    column, any other value would look extreme.
    """
    passed_over = ~far
    passed_over[low:high] = False
    if passed_over.sum() <= 1:  # a single common value, such as no dose
        return True
    return bool(counts[low:high].sum() >= 3 * counts[passed_over].sum())


def _is_unbroken(values: Floats) -> bool:
    """Without sorting: no gap is a tenth as wide as the bulk, and negative values are no codes."""
    some, low, high = values[:: len(values) // 2000], values.min(), values.max()
    bulk = float(np.ptp(np.quantile(some, [0.001, 0.999])))
    if not 0 < high - low < 100 * bulk or (low < 0 and len(np.unique(some[some < 0])) <= 3):
        return False
    filled = np.flatnonzero(np.bincount(((values - low) * (200 / bulk)).astype(np.intp)))
    return bool(np.diff(filled).max(initial=0) < 20)


def looks_like_a_code(value: float) -> bool:
    """Whether a value is all nines, as in 99, 999 and 99.9."""
    return _looks(_NINES, value)


def _negative_codes(distinct: Floats, counts: Integers) -> Mask:
    """A few negative codes below a column that has no other negative value, however wide it is."""
    far = np.zeros(len(distinct), dtype=bool)
    size = int(np.searchsorted(distinct, 0))
    codes, rest = distinct[:size], distinct[size:]
    if not 1 <= size <= 3 or len(rest) < 2:
        return far
    gap, step = rest[0] - codes[-1], np.median(np.diff(rest[:20]))
    if all(_looks(_NINES, code) or _looks(_ROUND, code) for code in codes):
        far[:size] = gap > 3 * step or len(rest) >= 50
    elif set(codes) <= set(range(-9, 0)) and counts[:size].sum() >= 3:
        far[:size] = gap >= max(3, 5 * step) or (len(rest) >= 50 and rest[-1] > 1000)
    return far


def _stands_apart(distinct: Floats, counts: Integers, cut: int) -> bool:
    """Whether the values from `cut` upwards are too far above those below it."""
    body, outer = distinct[:cut], distinct[cut:]
    if (gap := (outer[0] - body[-1]) / (body[-1] - body[0])) < 0.1:  # in widths of the body
        return False
    rows, share = counts[cut:].sum(), counts[cut:].sum() / counts.sum()
    if len(outer) > 3 and share > 0.25:
        return False
    tail = max(1, min(20, len(body) // 5))
    crowding = max(1.0, rows / counts[cut - tail : cut].mean())
    probability = _tail_probability(body, tail, gap, crowding)
    few = len(outer) <= 3
    if few and any(_looks(_NINES, value) for value in outer):
        isolated = outer[0] - body[-1] > 3 * (body[-1] - body[-1 - tail]) / tail
        return bool(
            gap > 3
            or (gap > 0.5 and (rows > 1 or probability < 0.1))
            or (isolated and crowding >= 3 and probability < 0.1)
        )
    if len(body) <= 6:  # categories as numbers, each well filled: a tail would thin out first
        coded = few and all(value in (7, 8, 9) or _looks(_ROUND, value) for value in outer)
        filled = counts[cut - 1] >= max(10, 0.05 * counts.sum())
        return bool(coded and filled and gap >= 1 and set(np.abs(body)) <= set(range(6)))
    if outer[0] == 0 and share > 0.1:  # no dose, no cost
        return False
    if few and all(_looks(_ROUND, value) for value in outer):
        return bool(gap > 1 and probability < 0.01)
    return bool(gap > 1.5 and probability < 1e-5) or bool(gap > 10 and probability < 1e-3)


def _tail_probability(body: Floats, tail: int, gap: float, crowding: float) -> float:
    """Of so wide a gap, if the body went on as a Pareto tail: heavier than nearly any real one.

    Spacings of the logarithms are then exponential, with the scale that Hill's estimator gives.
    """
    if len(body) <= 3:
        return 1.0
    logs = np.log(body[-max(tail, 2) - 1 :] - body[0])
    excess = max(float((logs[1:] - logs[0]).sum()), 1e-12)
    return float((1 + crowding * np.log1p(gap) / excess) ** (1 - len(logs)))


def _looks(pattern: re.Pattern[str], value: float) -> bool:
    """Six digits, so that 99.9 in single precision is 99.9."""
    value = float(value)
    return bool(pattern.fullmatch(number_text(value) if value.is_integer() else f"{value:.6g}"))
