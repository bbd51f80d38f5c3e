"""The summary that the commands print."""

import textwrap

import pandas as pd
from rich.cells import cell_len

from flower_tfl.errors import printable
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import contributions, narrative, private_methods, views, wording
from flower_tfl.results.report.incompleteness import incompleteness
from flower_tfl.results.report.views import View

WIDTH = 100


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
        *map(_table, views.effect_views(findings, effects)),
        _table(views.modification_view(findings)),
        _table(views.coefficient_view(findings, shown)),
        _table(View(every.title, every.header[:-1], [row[:-1] for row in every.rows])),
        _listed(
            "What they assume", [f"{name}: {wording.ASSUMES[name]}" for name in findings.estimates]
        ),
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
