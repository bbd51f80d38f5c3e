"""Columns in which a blank means no, and not unknown."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.data.checks.bad_values import is_binary
from flower_tfl.data.checks.code_lines import Codes, toml_text
from flower_tfl.data.readers.decode import Decoded, as_text
from flower_tfl.data.readers.raw import Cells
from flower_tfl.data.readers.spelling import MISSING_MARKS, SHEET_ERROR
from flower_tfl.numerics.arrays import Mask
from flower_tfl.study.plan import Study

LEAST_ROWS = 20
"""With fewer, every patient may have a yes by chance."""


@dataclass(frozen=True)
class TickBox:
    """
    codes    what reads its blanks as no
    certain  nothing could be estimated if the blanks were unknown, and they are too many for chance
    """

    codes: Codes
    certain: bool


def tick_box(study: Study, name: str, cells: Cells, decoded: Decoded) -> TickBox | None:
    """A column that has blanks and says yes, and never says no."""
    missing = np.isnan(decoded.values) & ~decoded.stray
    if not missing.any() or missing.all() or not (blanks := _blank_spellings(cells, missing)):
        return None
    if (ticks := _ticks(study, name, decoded)) is None:
        return None
    count, is_role = int(missing.sum()), is_binary(study, name)
    if not is_role and count < max(5, 0.1 * len(missing)):
        return None
    no = toml_text(study.levels[name][0]) if name in study.levels else "0"
    certain = is_role and count >= 3 and len(missing) >= LEAST_ROWS
    return TickBox(dict.fromkeys(ticks, "1") | dict.fromkeys(blanks, no), certain)


def _ticks(study: Study, name: str, decoded: Decoded) -> Sequence[str] | None:
    """The marks, such as `x`, that have yet to be read as 1. None if it is no tick box."""
    seen = decoded.values[~np.isnan(decoded.values)]
    is_amount = name == study.outcome and study.family == "continuous"
    if is_amount or name in (study.time, study.sample_weights):
        return None
    if decoded.strays:
        alike = len({stray.casefold() for stray in decoded.strays}) == 1
        is_mark = alike and not SHEET_ERROR.fullmatch(decoded.strays[0])
        return decoded.strays if is_mark and not len(seen) and name not in study.levels else None
    if name in study.levels:
        two_sided = is_binary(study, name) or len(study.levels[name]) == 2
        return () if two_sided and seen.min() > 0 else None
    is_count = name == study.outcome and study.family == "count"
    return () if seen.min() == 1 and (is_count or seen.max() == 1) else None


def _blank_spellings(cells: Cells, missing: Mask) -> list[str]:
    """Beside true blanks, `NA` may well mean unknown. A mark that the study lists always does."""
    if cells.codes is None:
        return [""] if cells.numbers is not None and np.isnan(cells.numbers).any() else []
    codes = np.unique(cells.codes[missing]).tolist()
    texts = [as_text(cells.values[code]) for code in codes if code >= 0]
    if "" in texts or (
        cells.numbers is not None and np.isnan(cells.numbers[cells.codes < 0]).any()
    ):
        return [""]
    return [text for text in texts if text.casefold() in MISSING_MARKS]
