"""The documents that show a result, put together from its prose, tables and figures.

In order: report.html and the notebook's view, whose layouts are in `templates/`; and then the
texts that the commands print.
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from markupsafe import Markup
from rich.cells import cell_len

from flower_tfl.errors import counted, falling_back, printable, warn
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import prose, site_views, views, wording
from flower_tfl.results.report.notice_texts import warnings_once
from flower_tfl.results.report.templating import render
from flower_tfl.results.report.views import View
from flower_tfl.results.tables import to_csv
from flower_tfl.storage import write_file
from flower_tfl.study.estimator_table import RECIPES

# HTML

FIGURES_BY_SOURCE = ("selection", "shift", "radar", "leave_one_out")
"""The figures with a row or a line for each source. With many, "contributions" stands for them."""


def write_report(
    findings: Findings,
    effects: pd.DataFrame,
    sites: pd.DataFrame,
    folder: Path,
    outcome_folders: Mapping[str, str],
) -> None:
    """Write report.html, which needs no other file, and also its figures and tables as files.

    `outcome_folders` says where each further outcome's own report will be, for the links.
    """

    def write_table(view: View, name: str) -> str:
        path = f"tables/tfl-{name}.csv"
        table = pd.DataFrame([view.header, *view.rows]).map(printable)
        write_file(folder / path, to_csv(table, header=False))
        return path

    figures, why_absent = _write_figures(findings, folder / "figures")
    page = render(
        "report.html",
        **_page_context(findings, effects, sites),
        figures=figures,
        why_absent=why_absent,
        write_table=write_table,
        outcome_folders=outcome_folders,
    )
    write_file(folder / "report.html", page)


def notebook_html(findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame) -> str:
    """The answer, the warnings and the main tables, as a fragment of HTML."""
    return render("notebook.html", **_page_context(findings, effects, sites))


def _page_context(
    findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame
) -> dict[str, object]:
    return {
        **prose.Templates(findings).context,
        "prose": prose,
        "effects": effects,
        "sites": sites,
        "warnings": warnings_once(findings),
        "has_many_sources": wording.has_many_sources(findings),
    }


def _write_figures(findings: Findings, folder: Path) -> tuple[dict[str, Markup], dict[str, str]]:
    """Write each figure as SVG and PDF. Return them by name for the page, and why any is absent."""
    from flower_tfl.results.report.figure_style import NothingToDraw
    from flower_tfl.results.report.figures import FIGURES, draw_strictly

    unwanted = FIGURES_BY_SOURCE if wording.has_many_sources(findings) else ("contributions",)
    figures = {}
    why_absent = {}
    for name in FIGURES:
        if name in unwanted:
            continue
        try:
            plot = draw_strictly(name, findings)
            svg = plot.svg(name)
            pdf = plot.pdf()
        except NothingToDraw as nothing:
            why_absent[name] = str(nothing)
            continue
        except Exception as error:  # which must not cost the tables, and the rest of the report
            falling_back(error)
            why_absent[name] = f"The figure {name!r} could not be drawn ({type(error).__name__})."
            warn(why_absent[name])
            continue
        stem = f"tfl-{name.replace('_', '-')}"
        write_file(folder / f"{stem}.svg", svg)
        if pdf:
            write_file(folder / f"{stem}.pdf", pdf)
        figures[name] = _inline(svg)
    return figures, why_absent


def _inline(svg: str) -> Markup:
    """An SVG file as an element of the page. Matplotlib has already escaped its text."""
    element = svg[svg.index("<svg") :]
    # Every figure has the same ids for its groups, and a page must not repeat one.
    element = re.sub(r'<g id="[a-zA-Z0-9_. ]+"', "<g", element)
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", element, count=2))


# The brief answer

WIDTH = 100
MOST_ROWS = 7
MOST_OUTCOMES = 3
MOST_WARNINGS = 2


def brief(findings: Findings, effects: pd.DataFrame, folder: Path) -> str:
    """The answer in about 25 lines, however many sites, arms and subgroups there are."""
    paragraphs, about_the_sources = prose.brief_answer(findings, effects)
    outcomes = _first_further_outcomes(findings)
    # The table of outcomes takes its lines from the table of effects.
    most_effects = MOST_ROWS - (MOST_OUTCOMES + 1) if outcomes else MOST_ROWS
    report = folder / "report.html"
    return _blocks(
        _lines(*map(_wrapped, [findings.study.name, *paragraphs])),
        _lines(_first_effects(findings, effects, most_effects), _modifier_tests(findings)),
        outcomes,
        _lines(
            _wrapped(f"{site_views.tally(findings)} {about_the_sources}"),
            _first_warnings(warnings_once(findings)),
            _wrapped(f"Read on in {report if report.exists() else folder}, or give --full."),
        ),
    )


def _first_effects(findings: Findings, effects: pd.DataFrame, most: int) -> str:
    """Some rows of the answer's table. Each arm's overall effect comes before any subgroup's."""
    view = views.answer_view(findings, effects)
    overall_first = sorted(range(len(view.rows)), key=lambda row: row % len(findings.subgroups) > 0)
    rows = [view.rows[index] for index in sorted(overall_first[:most])]
    return _excerpt(view, rows, len(view.rows), "effects.csv")


def _first_further_outcomes(findings: Findings) -> str:
    view = views.outcomes_view(findings)
    further_rows = view.rows[1:]
    return _excerpt(view, further_rows[:MOST_OUTCOMES], len(further_rows), "outcomes/")


def _excerpt(view: View, rows: list[list[str]], out_of: int, where: str) -> str:
    """Some of a view's rows, without its last column, and where to find the others."""
    table = _table(View(view.title, view.header, rows).without_last_column())
    if len(rows) < out_of:
        table += f"\n  And {out_of - len(rows):,} more, in {where}"
    return table


def _modifier_tests(findings: Findings) -> str:
    tests = findings.estimates[findings.shown].modifier_tests if findings.shown else {}
    if not tests:
        return ""
    results = [f"{modifier}, {wording.p_phrase(test.p_value)}" for modifier, test in tests.items()]
    return _wrapped(f"Test of effect modification: {'; '.join(results)}.")


def _first_warnings(warnings: list[str]) -> str:
    if not warnings:
        return "There are no warnings."
    lines = [f"{counted(len(warnings), 'warning')}, in full above. The most serious:"]
    for warning in warnings[:MOST_WARNINGS]:
        lines.append("  " + textwrap.shorten(_one_line(warning), WIDTH - 2, placeholder=" …"))
    return "\n".join(lines)


# The whole summary


def summary(findings: Findings, effects: pd.DataFrame, sites: pd.DataFrame, warnings: bool) -> str:
    """The answer, the estimators side by side and the sites; and then the warnings, if wanted."""
    templates = prose.Templates(findings)
    heading = [findings.study.name, templates.answer.question(), site_views.tally(findings)]
    assumptions = [f"{name}: {RECIPES[name].assumes}" for name in findings.estimates]
    reasons = [f"{names}: {text}" for names, text in site_views.reasons(findings)]
    each_site = site_views.site_view(findings, sites)
    incomplete_data = site_views.incompleteness_view(findings, sites)
    return _blocks(
        *map(_wrapped, prose.answer(findings, effects)),
        _lines(*map(_wrapped, heading)),
        _table(views.outcomes_view(findings)),
        *map(_table, views.effect_views(findings, effects)),
        _table(views.modification_view(findings)),
        _table(views.coefficient_view(findings)),
        _table(views.estimator_view(findings).without_last_column()),
        _listed("What they assume", assumptions),
        _wrapped(templates.pipeline.gain_from_learning()),
        _table(site_views.totals_view(findings)),
        _table(site_views.shortened_view(findings, each_site)),
        _listed("", reasons),
        _table(site_views.left_out_view(findings)),
        _wrapped(templates.notes.about_leaving_out()),
        _table(site_views.shortened_view(findings, incomplete_data)),
        _wrapped(templates.incompleteness.incompleteness()),
        _wrapped(f"{templates.pipeline.caveat_in_the_summary()} {templates.notes.heterogeneity()}"),
        _listed("Warnings", findings.warnings if warnings else []),
    )


# Laying out text for a terminal. Whatever is empty takes no line.


def _blocks(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))


def _lines(*lines: str) -> str:
    return "\n".join(filter(None, lines))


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


def _listed(title: str, items: Sequence[str]) -> str:
    if not items:
        return ""
    return _lines(title, *(_wrapped(item, indent="  ") for item in items))


def _table(view: View) -> str:
    if not view.rows:
        return ""
    rows = [list(map(_one_line, row)) for row in (view.header, *view.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [view.title]
    for row in rows:
        cells = map(_padded, row, widths)
        lines.append(f"  {'  '.join(cells)}".rstrip())
    return "\n".join(lines)


def _padded(cell: str, width: int) -> str:
    """`ljust`, by the columns that the text takes in a terminal."""
    return cell + " " * (width - cell_len(cell))
