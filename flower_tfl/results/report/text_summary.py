"""What the commands print: the answer in brief, or the whole summary."""

import textwrap
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd
from rich.cells import cell_len

from flower_tfl.errors import counted, printable
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import (
    contributions,
    learnt_methods,
    narrative,
    outcome_views,
    private_methods,
    views,
    wording,
)
from flower_tfl.results.report.incompleteness import incompleteness
from flower_tfl.results.report.notice_texts import like_once
from flower_tfl.results.report.views import View

WIDTH = 100
MOST_ROWS, MOST_OUTCOMES, MOST_WARNINGS = 7, 3, 2


def brief(findings: Findings, effects: pd.DataFrame, folder: Path) -> str:
    """About 25 lines, however many sites, arms and subgroups there are."""
    said = narrative.paragraphs(findings, effects)
    opening = [findings.study.name, *said.opening, *said.effects[:1]]
    table, further = views.answer_view(findings, effects), outcome_views.outcomes_view(findings)
    step, most = len(findings.subgroups), MOST_ROWS - (4 if further.rows else 0)
    shown = sorted(sorted(range(len(table.rows)), key=lambda row: row % step > 0)[:most])
    rest = folder / "report.html" if (folder / "report.html").exists() else folder
    closing = [
        _wrapped(f"{views.tally(findings)} {said.sources}"),
        _attention(like_once(findings.warnings)),
        _wrapped(f"Read on in {rest}, or give --full."),
    ]
    blocks = [
        "\n".join(_wrapped(line) for line in opening if line),
        "\n".join(filter(None, [_some_rows(table, shown, "effects.csv"), _tests(findings)])),
        _some_rows(further, range(1, min(len(further.rows), MOST_OUTCOMES + 1)), "outcomes/"),
        "\n".join(closing),
    ]
    return "\n\n".join(filter(None, blocks))


def _some_rows(view: View, shown: Sequence[int], where: str) -> str:
    """Without the last column, which the report has."""
    rows = [view.rows[index][:-1] for index in shown]
    hidden = len(view.rows) - len(rows) - min(shown, default=0)
    more = f"\n  And {hidden:,} more, in {where}" if hidden else ""
    return _table(View(view.title, view.header[:-1], rows)) + more if rows else ""


def _tests(findings: Findings) -> str:
    tests = findings.estimates[findings.shown].modifier_tests if findings.shown else {}
    each = "; ".join(f"{name}, {wording.p_phrase(test.p_value)}" for name, test in tests.items())
    return _wrapped(f"Test of effect modification: {each}.") if tests else ""


def _attention(warnings: list[str]) -> str:
    if not warnings:
        return "There are no warnings."
    starts = (textwrap.shorten(_one_line(one), WIDTH - 2, placeholder=" …") for one in warnings)
    title = f"{counted(len(warnings), 'warning')}, in full above. The most serious:"
    return "\n  ".join([title, *islice(starts, MOST_WARNINGS)])


def summary(findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame, warnings: bool) -> str:
    shown = wording.headline_estimators(findings)
    every = views.estimator_view(findings)
    opening = [findings.study.name, views.question(findings), views.tally(findings)]
    caveat = (
        '"Selected" means that a source\'s augmentation term passed the selection test, not that '
        "its outcomes agree with the target's. For that, see each source's own effect minus the "
        f"target's, in {wording.link_scale(findings.analysis)}."
    )
    if findings.analysis.is_private:
        caveat = private_methods.about_noise(findings)
    blocks = [
        *map(_wrapped, narrative.answer(findings, effects)),
        "\n".join(_wrapped(line) for line in opening if line),
        _table(outcome_views.outcomes_view(findings)),
        *map(_table, views.effect_views(findings, effects)),
        _table(views.modification_view(findings)),
        _table(views.coefficient_view(findings, shown)),
        _table(View(every.title, every.header[:-1], [row[:-1] for row in every.rows])),
        _listed(
            "What they assume", [f"{name}: {wording.ASSUMES[name]}" for name in findings.estimates]
        ),
        _wrapped(learnt_methods.improvement(findings)),
        _table(contributions.totals_view(findings)),
        _table(contributions.leading_view(findings, views.site_view(findings, sites))),
        _listed("", [f"{names}: {text}" for names, text in contributions.reasons(findings)]),
        _table(contributions.left_out_view(findings)),
        _wrapped(contributions.about_leaving_out(findings)),
        _table(contributions.leading_view(findings, views.incompleteness_view(findings, sites))),
        _wrapped(" ".join(incompleteness(findings))),
        _wrapped(f"{caveat} {views.heterogeneity_sentence(findings)}"),
        _listed("Warnings", findings.warnings if warnings else []),
    ]
    return "\n\n".join(filter(None, blocks))


def _one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        _one_line(text),
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent * 2,
        break_on_hyphens=False,
    )


def _listed(title: str, items: list[str]) -> str:
    lines = [_wrapped(item, "  ") for item in items]
    return "\n".join(filter(None, [title, *lines])) if lines else ""


def _table(view: View) -> str:
    if not view.rows:
        return ""
    rows = [list(map(_one_line, row)) for row in (view.header, *view.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "".join(
            f"  {cell}{' ' * (width - cell_len(cell))}"
            for cell, width in zip(row, widths, strict=True)
        )
        for row in rows
    ]
    return "\n".join([view.title, *(line.rstrip() for line in lines)])
