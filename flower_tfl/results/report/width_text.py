"""The table that `flower-tfl precision` prints."""

import math

import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.results.report import wording
from flower_tfl.results.report.message_numbers import Block
from flower_tfl.results.report.message_text import as_text
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study

OPTIMISTIC = "Stand-ins agree with the target. Real sources differ, and then give wider intervals."


def describe_widths(study: Study, widths: pd.DataFrame, draws: int, has_stand_ins: bool) -> str:
    """`widths` has a column for each term, and the target's own in its last row."""
    alone, rows = widths.iloc[-1], []
    for label, row in widths.iterrows():
        rows.append(
            [str(label), *(_cell(width, own) for width, own in zip(row, alone, strict=True))]
        )
    title = (
        f"Width of {study.primary}'s {wording.percent(study.level)} interval, in "
        f"{wording.link_scale(compile_analysis(study))} (and as a share of the target's own)"
    )
    lines = [f"Each is the mean over {counted(draws, 'draw')} of the noise. Nothing was spent."]
    if has_stand_ins:
        lines.append(OPTIMISTIC)
    return as_text([Block(title, lines, ["", *widths.columns], rows)]).strip()


def _cell(width: float, own: float) -> str:
    share = width / own if own > 0 else math.nan
    return wording.number(width) + ("" if math.isnan(share) else f" ({share:.0%})")
