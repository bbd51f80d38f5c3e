"""Each remark on the answer is about the number beside it, and not about the conditional ratio."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, ROOT
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.results.report import prose, views


def site(seed, rows, harm):
    """The risk falls sixfold where it is low, and its log odds rise by `harm` where high."""
    random = np.random.default_rng(seed)
    high, a = random.integers(0, 2, (2, rows))
    y = random.binomial(1, expit(np.where(high, 0.3 + harm * a, -1.8 - 2 * a)))
    return pd.DataFrame({"high": high, "a": a, "y": y})


def analysed(harm, rows=400, **keys):
    keys = PENALISED | {"outcome": "y", "family": "binary", "treatment": "a"} | keys
    study = tfl.Study(**keys, modifiers=["high"], bootstrap={"replicates": 100})
    sources = {f"s{seed}": site(seed, 1500, harm) for seed in range(1, 6)}
    return tfl.simulate(study, site(0, rows, harm), sources)


def opening(result):
    return " ".join(prose.answer(result._findings, result.effects()))


def rows_of(result, estimator="fed_adaptive"):
    return result.effects().query("estimator == @estimator and scale == 'relative'")


@pytest.fixture(scope="module", params=["log", "logit"])
def result(request):
    return analysed(harm=0.45, link=request.param)


def test_the_gain_in_precision_is_the_marginal_ratios(result):
    def widths(estimator):
        rows = rows_of(result, estimator)
        return np.log(rows.marginal_high / rows.marginal_low).to_numpy()

    gains = [
        f"{1 - share:.0%} narrower" for share in widths("fed_adaptive") / widths("target_only")
    ]
    assert f"{gains[0]} than the target-only interval, for the marginal" in opening(result)
    table = views.answer_view(result._findings, result.effects())
    assert [row[-1] for row in table.rows] == gains
    every = views.estimator_view(result._findings)
    assert "marginal" in every.title and every.rows[-1][1:3] == [table.rows[0][3], gains[0]]


def test_the_tipping_point_agrees_with_the_interval_that_is_stated(result):
    overall = rows_of(result).iloc[0]
    assert overall.conf_high < 1 and overall.marginal_low < 1 < overall.marginal_high
    assert "which includes zero" in opening(result)
    assert "the interval includes the null value" in opening(result)
    assert "interval excludes" not in opening(result)
    assert "Marginal" in result.plot_sensitivity().axes[0].get_ylabel()


def test_the_e_value_is_that_of_the_risks_beside_it(result):
    rows = rows_of(result)
    ratios = (rows.treated_mean / rows.control_mean).to_numpy()
    strongest = np.maximum(ratios, 1 / ratios)
    np.testing.assert_allclose(rows.e_value, strongest + np.sqrt(strongest * (strongest - 1)))
    excludes = (rows.marginal_low > 1) | (rows.marginal_high < 1)
    assert list(rows.e_value_limit > 1) == list(excludes) and excludes.any() and not excludes.all()
    table = views.robustness_view(result._findings, result.effects())
    assert table.header[1].startswith("Marginal")
    estimate, low, high = map(float, re.findall(r"[\d.]+", table.rows[0][1]))
    assert estimate == pytest.approx(rows.marginal_ratio.iloc[0], abs=0.005)
    assert low < rows.marginal_low.iloc[0] and high > rows.marginal_high.iloc[0]


@pytest.mark.parametrize("link", ["log", "identity"])
def test_the_stated_interval_changes_its_verdict_at_the_tipping_point(link):
    (point,) = analysed(-0.8, rows=80, link=link)._findings.sensitivity.tipping_points
    null = 1 if link == "log" else 0

    def excludes(bias):
        table = analysed(-0.8, rows=80, link=link, shared_bias=bias).effects()
        overall = table.query("estimator == 'fed_adaptive'").iloc[0]
        return not overall.marginal_low < null < overall.marginal_high

    assert excludes(0.9 * point) and not excludes(1.02 * point)


def test_where_the_ratio_and_the_difference_disagree_the_answer_says_so():
    rare = pd.DataFrame(
        {"a": [0] * 200 + [1] * 200, "y": [1] * 9 + [0] * 191 + [1] * 2 + [0] * 198}
    )
    keys = {"outcome": "y", "family": "binary", "treatment": "a", "min_sources": 0}
    result = tfl.simulate(tfl.Study(**keys | PENALISED), rare, {})
    ratio, difference = result.effects().query("estimator == 'fed_adaptive'").conf_high
    assert ratio > 1 and difference < 0
    assert "the evidence is not firm" in opening(result)


@pytest.mark.parametrize("version", ["1", "2", "3", "3-outcomes", "3-private"])
def test_a_stored_result_opens_with_one_ratio(version):
    stored = ROOT / f"tests/stored/format-{version}/result.json"
    named = set(re.findall(r"marginal|conditional", opening(tfl.Result.load(stored))))
    assert len(named) <= 1
