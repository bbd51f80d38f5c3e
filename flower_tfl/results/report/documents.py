"""The documents that show a result: report.html, the notebook's view, and the printed summary."""

import re
import textwrap
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd
from markupsafe import Markup
from rich.cells import cell_len

from flower_tfl.errors import counted, falling_back, printable, warn
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.folders import outcome_folder
from flower_tfl.results.report import (
    contributions,
    learnt_methods,
    narrative,
    outcome_views,
    patient_views,
    private_methods,
    views,
    wording,
)
from flower_tfl.results.report.incompleteness import incompleteness
from flower_tfl.results.report.methods_paragraph import CITATION, methods
from flower_tfl.results.report.notice_texts import warnings_once
from flower_tfl.results.report.question_view import question_view
from flower_tfl.results.report.templating import render
from flower_tfl.results.report.views import View
from flower_tfl.results.tables import to_csv
from flower_tfl.storage import write_file

# report.html: one page that needs nothing else, and its figures and tables as files.


BY_SOURCE = ("selection", "shift", "radar", "leave_one_out")
"""The figures with a row or a line for each source. With many, one figure stands for them all."""


def _inline(svg: str) -> Markup:
    """Matplotlib has escaped the text. Groups' ids go, since every figure has the same ones."""
    body = re.sub(r'<g id="[a-zA-Z0-9_. ]+"', "<g", svg[svg.index("<svg") :])
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", body, count=2))


def write_report(
    findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame, folder: Path
) -> None:
    from flower_tfl.results.report.figures import FIGURES, draw_strictly
    from flower_tfl.results.report.figures.style import NothingToDraw

    figures, absent = {}, {}
    unwanted = BY_SOURCE if wording.has_many_sources(findings) else ("contributions",)
    for name in (one for one in FIGURES if one not in unwanted):
        try:
            plot = draw_strictly(name, findings)
            files = {"svg": (svg := plot.svg(name)), "pdf": plot.pdf()}
        except NothingToDraw as nothing:
            absent[name] = str(nothing)
            continue
        except Exception as error:  # which must not cost the tables, and the rest of the report
            falling_back(error)
            absent[name] = f"The figure {name!r} could not be drawn ({type(error).__name__})."
            warn(absent[name])
            continue
        for kind, content in files.items():
            if content:
                write_file(folder / "figures" / f"tfl-{name.replace('_', '-')}.{kind}", content)
        figures[name] = _inline(svg)

    def as_file(view: View, name: str) -> str:
        table = pd.DataFrame([view.header, *view.rows]).map(printable)
        write_file(folder / (path := f"tables/tfl-{name}.csv"), to_csv(table, header=False))
        return path

    context = _context(findings, effects, sites) | {"as_file": as_file}
    write_file(
        folder / "report.html", render("report.html", **context, figures=figures, absent=absent)
    )


def notebook_html(findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame) -> str:
    return render("notebook.html", **_context(findings, effects, sites))


def _context(findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame) -> dict[str, object]:
    return {
        "findings": findings,
        "study": findings.study,
        "effects": effects,
        "sites": sites,
        "level": wording.percent(findings.study.level),
        "link_scale": wording.link_scale(findings.analysis),
        "unit": wording.unit(findings),
        "states_marginal": wording.states_marginal(findings),
        "narrative": narrative,
        "views": views,
        "contributions": contributions,
        "patients": patient_views,
        "learnt": learnt_methods,
        "outcome_views": outcome_views,
        "outcome_folder": outcome_folder,
        "question_view": question_view,
        "warnings": warnings_once(findings),
        "many": wording.has_many_sources(findings),
        "penalised": findings.analysis.is_penalised,
        "noise": private_methods.about_noise(findings) if findings.analysis.is_private else "",
        "methods": methods,
        "incompleteness": incompleteness,
        "citation": CITATION,
    }


# What the commands print: the answer in brief, or the whole summary.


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
        _attention(warnings_once(findings)),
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
