"""The columns that people copy into papers, and the thresholds that the manual states."""

import json

import numpy as np
import pytest
from helpers import OPEN, patients, row, sites, study
from scipy import stats

import flower_tfl as tfl


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_p_values_are_two_sided_and_intervals_have_the_studys_level(level):
    result = tfl.simulate(study(level=level, family="continuous"), *sites(family="continuous"))
    for table in (result.tidy(), result.leave_one_out(), result.effects()):
        assert len(table) >= 8
        estimates = stats.norm(table.estimate, table.std_error)
        np.testing.assert_allclose(estimates.cdf(table.conf_low), (1 - level) / 2)
        np.testing.assert_allclose(estimates.sf(table.conf_high), (1 - level) / 2)
        squares = (table.estimate / table.std_error) ** 2
        np.testing.assert_allclose(table.p_value, stats.chi2.sf(squares, 1))


def test_a_protective_effect_is_as_strong_as_its_mirror_image():
    def ratios(arms):
        plan = study(family="count", levels=study().levels | {"a": arms})
        table = tfl.simulate(plan, *sites(family="count")).effects()
        return table.query("scale == 'relative' and estimator == 'fed_transport'")

    harm, benefit = ratios([0, 1]), ratios([1, 0])
    assert len(harm) == 3 and (harm.e_value_limit > 1).all()
    for column in ("e_value", "e_value_limit"):
        np.testing.assert_allclose(benefit[column], harm[column], rtol=1e-6)
    np.testing.assert_allclose(benefit.simultaneous_low, 1 / harm.simultaneous_high, rtol=1e-6)
    assert (benefit.simultaneous_low < benefit.conf_low).all()


def test_a_source_is_excluded_just_when_its_p_value_passes_the_level():
    def north(**selection):
        return row(tfl.simulate(study(selection=selection), *sites(count=1)), "north")

    keeps = 1 - north().p_value
    assert north(level=keeps * 1.01).status == "selected"
    assert north(level=keeps * 0.99).status == "excluded"


@pytest.mark.parametrize(("count", "warned"), [(3, False), (2, True)])
def test_an_estimator_that_loses_over_a_tenth_of_its_replicates_says_so(count, warned, tmp_path):
    """A resample misses all of two events 13% of the time, and all of three 5%."""
    target = patients(0)
    target.loc[target.a == 1, "y"] = (np.arange(target.a.sum()) < count).astype(int)
    models = {"outcome": "a", "propensity": "1"}
    plan = study(1500, modifiers=[], models=models, estimators=["target_only"], min_sources=0)
    result = tfl.simulate(plan, target, {})
    result.save(tmp_path, report=False)
    stored = json.loads((tmp_path / "result.json").read_text())
    lost = stored["estimates"]["target_only"]["failed_replicates"]
    assert lost / 1500 == pytest.approx(np.exp(-count), abs=0.03)
    assert any("replicates failed" in text for text in result.warnings) == warned


@pytest.mark.parametrize(("count", "code"), [(3, ""), (2, "unstable_tilting")])
def test_a_source_that_loses_over_a_tenth_of_its_replicates_declines(count, code):
    """The same odds, of missing everyone who has what a third of the target has."""
    north = patients(1, 200).assign(ckd=(np.arange(200) < count).astype(int))
    models = {"outcome": "a", "propensity": "1", "tilting": "ckd"}
    plan = study(1500, modifiers=[], models=models, estimators=["fed_ss"], min_sources=0)
    result = tfl.simulate(plan, patients(0), {"north": north}, policy=OPEN)
    assert row(result, "north").reason_code == code


@pytest.mark.parametrize("family", ["binary", "continuous"])
def test_with_little_evidence_the_spread_between_sites_is_near_its_prior(family):
    """One source and a small target say little of how far sites differ in effect modification."""
    target = patients(0, 80, family)
    plan = study(60, family=family, covariates=["sex"], levels={"sex": ["F", "M"]})
    result = tfl.simulate(plan, target, {"north": patients(1, 400, family)})
    prior = stats.halfnorm(scale=0.5 if family == "binary" else target.y.std() / 4)
    assert result.spread["effect modification"] == pytest.approx(prior.mean(), rel=0.25)
