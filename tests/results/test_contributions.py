"""A result says who contributed what, briefly however many they are, and how it was done."""

import re

import pandas as pd
import pytest
from helpers import patients, row, sites, study
from small_sites import CASES, PENALISED, Design, network

import flower_tfl as tfl
from flower_tfl.data.checks.problems import told_once
from flower_tfl.results.report.figure_style import MOST_SOURCES
from flower_tfl.results.report.prose import methods


def run(design, **changes):
    made = network(design, 0)
    return tfl.simulate(tfl.Study(**made.keys | changes), made.target, made.sources)


@pytest.fixture(scope="module")
def few():
    target, sources = sites(count=3)
    sources["north"] = sources["north"].assign(ckd=(sources["north"].index < 2) * 1)
    sources["south"] = sources["south"].query("a == 0")
    return tfl.simulate(study(**PENALISED), target, sources)


def test_the_table_of_sites_ends_with_what_was_left_out(few, tmp_path):
    few.save(tmp_path, report=False)
    table = pd.read_csv(tmp_path / "sites.csv", keep_default_na=False)
    assert list(table.columns[-2:]) == ["left_out", "epsilon"]
    assert list(table.left_out) == ["", "ckd", "a[1]", ""]


def test_the_summary_says_who_contributed_what(few):
    text, table = few.summary(), few.sites().set_index("site")
    partial = table.loc[["north", "south"]]
    assert "3 sources: 1 selected, 2 answered in part." in text
    assert re.search(rf"not tested +2 +2 +{partial.n.sum()} +{partial.weight.sum():.1%}", text)
    assert re.search(rf"north +partial +400 .* {table.weight['north']:.1%}", text)
    assert re.search(r"north +ckd\n +south +a\[1\]\n", text)
    assert re.search(r"target_only +fed_bs +fed_adaptive \(primary\)", text)


def test_the_methods_count_only_whole_answers_as_tested(few):
    text = methods(few._findings)
    assert "1 of 1 were" in text and "2 sources (n = " in text and "need not match" in text
    assert "No model was refitted" in text and "Bonferroni" in text and "debiased" in text
    for untrue in ("every model refitted", "HC3", "failed replicates", "one-step", "Cox"):
        assert untrue not in text


@pytest.mark.parametrize(
    ("case", "changes", "said", "unsaid"),
    [
        ("risk", {"models": {"follow_up": "a"}}, "ridge-penalised Cox", "Kaplan"),
        ("risk", {}, "Kaplan–Meier", "Cox"),
        ("rate", {}, "ridge-penalised log-linear", "Cox"),
        ("weights-and-missing", {}, "from a ridge-penalised logistic", "tilting matched"),
        ("three-arms", {}, "each arm against the control", "full likelihood"),
        ("clusters", {}, "exchangeable correlation", "stacked"),
        ("count", {"primary": "fed_bs"}, "where cells were large", "three quarters"),
        ("count", {"target_data": "covariates"}, "a prediction", "influence function"),
    ],
)
def test_the_methods_say_what_was_penalised(case, changes, said, unsaid):
    design = Design(**vars(CASES[case]) | {"sources": 2, "sizes": (100, 150)})  # whole answers
    text = methods(run(design, **changes)._findings)
    assert said in text and unsaid not in text


def test_a_whole_answer_that_fed_ss_naive_lacks_says_why():
    target, sources = sites()
    north = sources["north"]
    sources["north"] = north.drop(north.query("a == 1 and sex == 'M'").index[6:])
    north = row(tfl.simulate(study(**PENALISED), target, sources), "north")
    assert "fed_ss_naive leaves it out" in north.notes and north.used_by.startswith("fed_ss,")


@pytest.mark.slow
@pytest.mark.parametrize("adjustment", ["glm", "penalised"])
def test_many_sources_are_told_in_totals_and_one_figure(adjustment, tmp_path):
    sources = {f"h{i:03}": patients(i, 5 + 2 * i, "continuous") for i in range(1, 121)}
    for name in list(sources)[::3]:
        sources[name]["ckd"] = None
    keys = PENALISED | {"adjustment": adjustment, "missing_covariates": "indicator"}
    result = tfl.simulate(
        study(family="continuous", **keys), patients(0, 300, "continuous"), sources
    )
    result.save(tmp_path)
    text, table = result.summary(), result.sites()
    used = table[table.used_by.str.contains("fed_adaptive")]
    assert re.search(rf"All +121 +{len(used)} +{used.n.sum():,} +100.0%", text)
    assert len(text.splitlines()) < 170 and len(result.warnings) < 8
    assert max(len(re.findall(r"h\d{3}", one)) for one in result.warnings) <= 20
    assert sum("no values of 'ckd'" in one for one in result.warnings) == 1
    declined = table.reason_code[table.status == "declined"]
    assert sum(map(int, re.findall(r"(\d+) sources? declined \(", text))) == len(declined) > 0
    figures = {path.stem.removeprefix("tfl-") for path in tmp_path.glob("figures/*")}
    assert "contributions" in figures and not figures & {"selection", "shift", "leave-one-out"}
    detail = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<details>")[2]
    assert all(name in detail.partition("</details>")[0] for name in sources)
    points = sum(len(line.get_xdata()) for line in result.plot_contributions().axes[0].lines)
    assert points == table.n.count() - 1
    for figure in (result.plot_selection(), result.plot_shift(), result.plot_leave_one_out()):
        assert len(figure.axes[0].get_yticks()) <= MOST_SOURCES + 1


def test_a_note_from_many_sites_counts_those_that_it_does_not_list():
    (text,) = told_once({f"s{i}": [f"Dropped {i} rows."] for i in range(2, 32)}, 8)
    assert len(text.splitlines()) == 9 and "22 more sites" in text
