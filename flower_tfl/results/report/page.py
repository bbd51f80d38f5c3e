"""report.html: one page that needs nothing else, and its figures and tables as files."""

import re
from pathlib import Path

import pandas as pd
from markupsafe import Markup

from flower_tfl.errors import falling_back, printable, warn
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
from flower_tfl.results.report.notice_texts import like_once
from flower_tfl.results.report.question_view import question_view
from flower_tfl.results.report.templating import render
from flower_tfl.results.report.views import View
from flower_tfl.results.tables import to_csv
from flower_tfl.storage import write_file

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
        "warnings": like_once(findings.warnings),
        "many": wording.has_many_sources(findings),
        "penalised": findings.analysis.is_penalised,
        "noise": private_methods.about_noise(findings) if findings.analysis.is_private else "",
        "methods": methods,
        "incompleteness": incompleteness,
        "citation": CITATION,
    }
