"""Targets too small, or too new, for a fit of their own; and a bias that all the sources share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FAMILIES,
    assert_same,
    keys,
    of,
    patients,
    row,
    sites,
    study,
    write_site,
    write_toml,
)

import flower_tfl as tfl
from flower_tfl.results.report.prose import methods

EXCHANGES = ["replicates", "summary"]
TROUBLES = {
    "no event in an arm": lambda f: f.assign(y=f.y * (1 - f.a)),
    "no event at all": lambda f: f.assign(y=0),
    "an empty cell": lambda f: f.assign(a=f.a * (f.sex == "F")),
    "controls alone": lambda f: f[f.a == 0],
    "two treated": lambda f: f[(f.a == 0) | (f.a.cumsum() <= 2)],
    "arms that never overlap": lambda f: f.assign(a=(f.age > 60).astype(int)),
}


def adaptive(replicates=40, **changes):
    return study(replicates, primary="fed_adaptive", **changes)


def part(result):
    return result._findings.estimates["fed_adaptive"].target_part


@pytest.mark.slow
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize(
    ("family", "exchange"), list(zip(FAMILIES, [*EXCHANGES, "summary"], strict=True))
)
def test_fed_adaptive_answers_whatever_the_target_lacks(trouble, family, exchange, tmp_path):
    target, sources = sites(family=family)
    result = tfl.simulate(
        adaptive(family=family, exchange=exchange), TROUBLES[trouble](target[:80]), sources
    )
    errors = of(result, "fed_adaptive", "std_error")
    assert result.complete and errors.between(0.005, 1.5).all()
    if (trouble, family) != ("no event in an arm", "continuous"):
        assert part(result) == "one_step" and "one-step" in methods(result._findings)
    text = " ".join(result.summary().split())
    assert f"have {row(result, 'target').weight:.0%} of the weight" in text
    result.save(tmp_path, report=False)
    assert tfl.Result.load(tmp_path).summary() == result.summary()


def test_a_wide_outcome_model_does_not_stop_a_target():
    target, sources = sites(rows=1500)
    models = {"outcome": "a * (age + sex + ckd + stage)", "tilting": "age + sex"}
    assert tfl.simulate(adaptive(models=models), target[:24], sources).complete
    with pytest.raises(tfl.InputError, match="Too few rows"):
        tfl.simulate(adaptive(), target[:15], sources)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_at_a_large_target_the_one_step_estimate_is_its_own(family, monkeypatch):
    """So it is not drawn to the sources, whose effect here is far from the target's."""
    target, sources = patients(0, 6000, family, effect=-0.2), sites(family=family)[1]
    plan = adaptive(200, family=family, shared_bias=100)
    own = tfl.simulate(plan, target, sources)
    monkeypatch.setattr("flower_tfl.estimation.target_fit.has_tiny_cells", lambda _: True)
    stepped = tfl.simulate(plan, target, sources)
    assert (part(own), part(stepped)) == ("own_fit", "one_step")
    errors = of(own, "target_only", "std_error")
    assert ((of(stepped, "fed_adaptive") - of(own, "target_only")).abs() < 0.3 * errors).all()
    np.testing.assert_allclose(of(stepped, "fed_adaptive", "std_error"), errors, rtol=0.2)


def test_controls_alone_tell_of_the_baseline_and_not_of_the_effect():
    target, sources = patients(0, 3000).query("a == 0"), sites()[1]
    seen = tfl.simulate(adaptive(modifiers=[]), target, sources)
    unseen = tfl.simulate(adaptive(modifiers=[], target_data="covariates"), target, sources)
    ratio = of(seen, "fed_adaptive", "std_error") / of(unseen, "fed_adaptive", "std_error")
    assert ratio["Intercept"] < 0.3 and ratio["a"] > 0.6


def test_when_the_primary_has_no_answer_the_message_names_one_that_has(cli):
    target, sources = sites(count=1)
    target.query("a == 0").to_csv("t.csv")
    sources["north"].to_csv("s.csv")
    write_toml(Path("study.toml"), keys())
    assert 'set primary = "fed_adaptive"' in cli("check", "study.toml", "t.csv", "--as-target").out
    ran = cli("run", "study.toml", "t.csv", "s.csv", "--out", "out", "--no-report")
    assert ran.status == 3 and "estimates of fed_transport, fed_adaptive" in ran.err
    assert "What follows is fed_adaptive's estimate" in ran.out and "same arm" in ran.err
    write_toml(Path("study.toml"), keys(estimators=["fed_bs"]))
    assert (
        "add it to 'estimators'" in cli("run", "study.toml", "t.csv", "s.csv", "--out", "out").err
    )


def test_a_thin_arm_is_withheld():
    target = TROUBLES["two treated"](sites()[0])
    about = tfl.simulate(adaptive(), target, sites()[1])._findings.diagnostics
    assert about.arm_rows == [None, None] and not about.balance
    assert not any(one.means or 2 in one.counts or 1 in one.counts for one in about.baseline)


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_target_that_gives_only_its_covariates(family, exchange):
    target, sources = sites(family=family)
    plan = study(family=family, exchange=exchange, target_data="covariates")
    result = tfl.simulate(plan, target.drop(columns=["y", "a"]), sources)
    assert_same(result, tfl.simulate(plan, target.assign(y=np.nan, a="?"), sources))
    assert list(result.tidy().estimator.unique()) == ["fed_transport", "fed_adaptive"]
    assert plan.primary == "fed_adaptive" and row(result, "target").weight == 0
    text = " ".join(result.summary().split())
    assert "uses no outcome from the target" in text and "prediction interval" in text
    assert "With 2 sources, the between-site SD is determined mostly by its prior" in text


def test_the_prediction_does_not_depend_on_the_outcomes_units():
    target, sources = sites(family="continuous")
    plan = study(family="continuous", target_data="covariates")
    scaled = {name: frame.assign(y=365 * frame.y) for name, frame in sources.items()}
    one, other = (tfl.simulate(plan, target, given).tidy() for given in (sources, scaled))
    np.testing.assert_allclose(
        other[["estimate", "std_error"]] / 365, one[["estimate", "std_error"]], atol=1e-7
    )


@pytest.mark.slow
def test_covariates_alone_on_the_command_line(cli, tmp_path):
    target, sources = sites(count=1)
    mix = target.drop(columns=["y", "a"])
    plan = write_toml(Path("study.toml"), keys(target_data="covariates"))
    home, north = write_site(tmp_path, "home", mix), write_site(tmp_path, "north", sources["north"])
    assert cli("check", plan, home, "--as-target").status == 0
    assert "no column 'y'" in cli("check", plan, home).out
    assert "target_data: covariates" in cli("request", plan, home, "--out", "request.json").out
    cli("respond", "request.json", north, "--out", "reply.json", "--yes")
    assert cli("combine", "request.json", home, "reply.json", "--out", "out").status == 0
    assert "uses no outcome from the target" in Path("out/report.html").read_text()
    pd.concat({"home": mix, "north": sources["north"]}, names=["site"]).droplevel(1).to_csv(
        "all.csv"
    )
    pooled = ("run", plan, "all.csv", "--site-column", "site", "--target", "home", "--out", "o")
    assert cli(*pooled, "--no-report").status == 0
    with pytest.raises(tfl.InputError, match="only fed_adaptive"):
        study(target_data="covariates", primary="fed_ss")


def test_sensitivity_runs_from_the_estimate_to_the_targets_own(tmp_path):
    target, sources = patients(0, 150), sites(count=4, rows=1500)[1]
    result = tfl.simulate(adaptive(100), target, sources)
    result.save(tmp_path, report=False)
    table = (
        tfl.Result.load(tmp_path).sensitivity().query("subgroup == 'all' and scale == 'relative'")
    )
    overall = (
        result.effects().query("subgroup == 'all' and scale == 'relative'").set_index("estimator")
    )
    for end, name, slack in ((0, "fed_adaptive", 1e-9), (-1, "target_only", 0.03)):
        for column in ("estimate", "std_error"):
            assert table[column].iloc[end] == pytest.approx(overall[column][name], rel=slack)
    assert tfl.simulate(study(estimators=["fed_bs"]), target, sources).sensitivity().empty


def test_the_tipping_point_is_where_the_verdict_changes():
    target, sources = patients(0, 60), sites(count=4, rows=1500)[1]

    def run(bias):
        return tfl.simulate(adaptive(100, shared_bias=bias, modifiers=[]), target, sources)

    result = run(0)
    (point,) = result._findings.sensitivity.tipping_points
    assert f"tipping point is a shared bias with an SD of {point:.2g}" in result._repr_html_()
    below, above = (
        of(run(point * factor), "fed_adaptive", "p_value")["a"] for factor in (0.9, 1.01)
    )
    assert below < 0.05 < above and run(0.3).study.fingerprint == result.study.fingerprint


@pytest.mark.slow
def test_labels_are_for_the_report_and_its_figures_alone(tmp_path):
    labels = {"age": "Age (years)", "a": "Aspirin", "y": "death", "sex": "Sex"}
    plain, named = (
        tfl.simulate(study(modifiers=["age"], labels=one), *sites()) for one in ({}, labels)
    )
    assert named.summary() == plain.summary() and named.effects().equals(plain.effects())
    assert named.summary().startswith("In the target population (target), the risk of y = 1 is")
    named.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "the risk of death is" in page and "Aspirin:Age (years)" in page and "Sex[M]" in page
    assert not any(text in page for text in (">age", " age:", " age,", "a:age", "sex["))
    assert "Age (years)" in (tmp_path / "figures" / "tfl-curve.svg").read_text()
