"""The terminal's brief answer, and the report's order, tables and figures."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, keys, patients, sites, study, write_toml

import flower_tfl as tfl
from flower_tfl.results.report.notice_texts import like_once
from flower_tfl.results.report.patient_views import table_one

TEXT = "=1+1 <b>$x^2$"


def with_more(frame):
    random = np.random.default_rng(len(frame))
    return frame.assign(**{name: random.integers(0, 2, len(frame)) for name in "bcdef"})


@pytest.mark.parametrize(
    ("count", "more"),
    [
        (2, {}),
        (40, {"outcomes": {name: {} for name in "bcdef"}, "modifiers": ["sex", "age", "stage"]}),
        (4, {"treatment": "stage", "covariates": ["age"], "modifiers": ["sex", "age"]}),
    ],
)
def test_the_terminal_is_brief_and_a_flag_prints_the_summary(cli, count, more):
    frames = {f"s{i}": with_more(patients(i, 150 if i else 400)) for i in range(count + 1)}
    pd.concat(frames, names=["site"]).reset_index(0).to_csv("all.csv", index=False)
    plan = write_toml(Path("study.toml"), keys(**PENALISED, **more))
    run = "run", plan, "all.csv", "--site-column", "site", "--target", "s0", "--out", "out"
    brief = cli(*run, "--no-report").out
    assert 15 <= len(brief.splitlines()) <= 28
    for part in ("marginal odds ratio", "All patients", f"{count} sources", "warning", "--full"):
        assert part in brief
    if count == 2:
        summary = tfl.Result.load("out").summary(warnings=False)
        assert cli(*run, "--no-report", "--full").out.strip() == summary


def test_table_one_pools_the_sources_as_their_rows_would():
    target, sources = sites(count=3)
    view = table_one(tfl.simulate(study(describe=True), target, sources)._findings)
    found, treated = {row[0]: row[-1] for row in view.rows}, pd.concat(sources).query("a == 1")
    assert view.header[-1] == f"Sources, a: 1 (n = {len(treated)})"
    assert found["ckd: 1"] == f"{treated.ckd.sum()} ({treated.ckd.mean():.1%})"
    shown = list(map(float, re.findall(r"[\d.]+", found["age, mean (SD)"])))
    assert shown == pytest.approx([treated.age.mean(), treated.age.std()], abs=0.1)


def test_where_a_source_withholds_a_count_the_pooled_ones_are_lower_bounds():
    target, sources = sites()
    north = sources["north"]
    north.loc[north.index[(north.a == 1) & (north.stage == "III")][2:], "stage"] = "II"
    view = table_one(tfl.simulate(study(describe=True), target, sources)._findings)
    cells = [row[-1] for row in view.rows if row[0].startswith("stage")]
    counts, shares = np.array([re.findall(r"[\d.]+", one) for one in cells], dtype=float).T
    truth = pd.concat(sources).query("a == 1").stage.value_counts().sort_index()
    assert ["≥" in one for one in cells] == list(counts < truth) and shares.sum() < 100


def test_like_warnings_are_said_once():
    said = ["Column 'a' has 3 blanks. Fill them.", "Other.", "Column 'b' has 12 blanks. Fill them."]
    assert like_once(said) == [f"{said[0]} Likewise: Column 'b' has 12 blanks.", said[1]]


def test_the_most_serious_warning_is_first():
    target, sources = sites(count=3)
    sources["north"] = sources["north"][:5]
    result = tfl.simulate(study(), target.assign(y=target.y * (target.index % 12 == 0)), sources)
    kinds = ("grossly different", "Sparse events", "declined")
    places = [next(i for i, text in enumerate(result.warnings) if one in text) for one in kinds]
    assert places == sorted(places) and places[0] == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    plan = study(
        describe=True,
        population="overlap",
        eligibility={"age": [45, np.inf]},
        outcomes={"b": {"role": "negative_control"}},
        labels={"age": TEXT, "a": TEXT + "a", "b": TEXT + "b"},
    )
    target, sources = sites()
    result = tfl.simulate(plan, with_more(target), {n: with_more(f) for n, f in sources.items()})
    result.save(out := tmp_path_factory.mktemp("out"))
    return out


@pytest.mark.xdist_group("paper")
def test_the_report_runs_in_a_papers_order(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page) == [
        *("The answer", "Warnings", "Question", "Patients", "Results", "Sensitivity", "Methods"),
        *("Appendix A. Diagnostics", "Appendix B. Sites"),
    ]
    for link in re.findall(r'<a [^>]*href="([^"#]+)"', page):
        assert (folder / link).is_file()
    assert "negative control outcome of" in (folder / "outcomes/b/report.html").read_text("utf-8")


@pytest.mark.xdist_group("paper")
def test_every_table_and_figure_is_a_file_in_which_text_stays_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("<table") == len(list(folder.glob("tables/*.csv"))) and "<b>" not in page
    figures = re.findall(r'<figure id="(\w+)"', page)
    assert {"flow", "outcomes"} < set(figures)
    for name in figures:
        assert (folder / f"figures/tfl-{name.replace('_', '-')}.pdf").read_bytes()[:4] == b"%PDF"
    assert "$x^2$" in (folder / "figures/tfl-flow.svg").read_text(encoding="utf-8")
    texts = (file.read_text(encoding="utf-8").splitlines() for file in folder.rglob("*.csv"))
    cells = [cell for text in texts for row in csv.reader(text) for cell in row]
    assert f"'{TEXT}, mean (SD)" in cells and not [one for one in cells if one.startswith("=")]
