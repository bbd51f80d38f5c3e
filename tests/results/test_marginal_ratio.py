"""The headline's ratio is the one that the two risks beside it give."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, sites, study
from scipy.special import expit, logit

import flower_tfl as tfl


@pytest.mark.parametrize(("link", "of"), [("logit", logit), ("log", np.log), ("identity", None)])
def test_it_is_the_links_measure_of_the_two_means(link, of):
    plan = study(link=link, treatment="stage", covariates=["age"], modifiers=["sex", "age"])
    found = tfl.simulate(plan, *sites()).effects()
    treated, control = found.treated_mean, found.control_mean
    expected = np.exp(of(treated) - of(control)) if of else treated - control
    np.testing.assert_allclose(found.marginal_ratio, expected, atol=1e-9)
    assert list(found.columns[-3:]) == ["marginal_ratio", "marginal_low", "marginal_high"]


def reversing(seed, rows=4000):
    """The odds fall tenfold where the risk is low, and rise by half where it is high."""
    random = np.random.default_rng(seed)
    high, a = random.integers(0, 2, (2, rows))
    y = random.binomial(1, expit(np.where(high, 0.4 * a, -3 - 2.3 * a)))
    return pd.DataFrame({"high": high, "a": a, "y": y})


def test_where_the_two_ratios_disagree_the_headline_agrees_with_the_risks():
    keys = {"outcome": "y", "family": "binary", "treatment": "a", "modifiers": ["high"]}
    plan = tfl.Study(
        **keys, estimators=["target_only"], min_sources=0, bootstrap={"replicates": 2000}
    )
    result = tfl.simulate(plan, rows := reversing(0, 20_000), {})
    overall = result.effects().iloc[0]
    assert overall.estimate < 1 < overall.marginal_ratio
    headline = " ".join(result.summary().split("\n\n")[0].split())
    assert "points higher" in headline
    assert f"marginal odds ratio is {overall.marginal_ratio:.2f}" in headline

    def standardised(frame):
        risks = frame.groupby(["a", "high"]).y.mean().unstack() @ frame.high.value_counts(True)
        return np.diff(logit(risks))[0]

    assert np.log(overall.marginal_ratio) == pytest.approx(standardised(rows))
    spread = np.std([standardised(reversing(seed, 20_000)) for seed in range(300)])
    error = np.log(overall.marginal_high / overall.marginal_low) / (2 * 1.96)
    assert error == pytest.approx(spread, rel=0.12)


def test_a_stored_result_has_the_ratio_without_an_interval():
    found = tfl.Result.load(ROOT / "tests/stored/format-2/result.json").effects()
    assert found.marginal_ratio.notna().all() and found.marginal_low.isna().all()
