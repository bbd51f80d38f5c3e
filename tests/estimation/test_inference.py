"""Tests, intervals and warnings that would look right if they were wrong."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import of, patients, row, sites, study

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.values import Matrix
from flower_tfl.results.analyse import analyse
from flower_tfl.results.report.prose import methods
from flower_tfl.runtime.simulation.given_sites import gather_sites

ALONE = {"estimators": ["target_only"], "min_sources": 0}


def warned(result, words):
    return [text for text in result.warnings if words in text]


def many_levels(replicates, seed=0, levels=12):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": [0, 1] * 600, "k": np.arange(1200) // 2 % levels})
    keys = {"covariates": [], "modifiers": ["k"], "levels": {"k": list(range(levels))}}
    plan = study(replicates, family="continuous", models={"propensity": "1"}, **keys, **ALONE)
    return tfl.simulate(plan, frame.assign(y=random.normal(size=1200)), {}, seed=seed)


def test_a_null_modifier_with_many_levels_is_not_found():
    """With 20 replicates for 11 terms, a chi-square test rejects about half the time."""
    found = [many_levels(20, seed)._findings.estimates["target_only"] for seed in range(60)]
    p_values = np.array([one.modifier_tests["k"].p_value for one in found])
    assert (p_values < 0.05).mean() < 0.15 and 0.3 < (p_values < 0.5).mean() < 0.7


def test_more_replicates_are_advised_until_there_are_enough():
    assert many_levels(8).effects().modifier_p_value.isna().all()
    assert warned(many_levels(250, levels=15), "'bootstrap.replicates' to 300")
    assert not warned(many_levels(300, levels=15), "replicates")


def test_replicates_that_the_target_masks_are_left_out_and_counted():
    def run(masked):
        (home,) = gather_sites(plan, [("home", patients(0, 100, "continuous"))], 0, None)
        (north,) = gather_sites(plan, [("north", patients(1, 5000, "continuous"))], 0, None)
        target = ask(home, plan)
        means = target.request.means.values.copy()
        means[1 : 1 + masked] = np.nan
        request = make_request(plan, "home", Matrix(target.request.means.columns, means), "")
        return analyse(replace(target, request=request), [respond(north, lambda: request)])

    plan = study(200, family="continuous", modifiers=[])
    whole, masked = run(0), run(30)
    assert of(masked, "fed_transport", "std_error")["a"] == pytest.approx(
        of(whole, "fed_transport", "std_error")["a"], rel=0.1
    )
    failed = {name: one.failed_replicates for name, one in masked._findings.estimates.items()}
    assert failed == dict.fromkeys(plan.estimators, 30) | {"target_only": 0, "fed_ss_naive": 0}
    assert warned(masked, "30 of 200 bootstrap replicates failed for fed_ss, fed_bs, fed_transport")


def test_a_source_whose_own_estimate_often_fails_is_counted_and_named():
    target, sources = sites()
    north = sources["north"]
    treated = north.index[north.a == 1]
    north.loc[treated, "y"] = (np.arange(len(treated)) < 1).astype(int)
    plan = study(100, modifiers=[], models={"outcome": "a"}, selection={"rule": "none"})
    result = tfl.simulate(plan, target, sources)
    lost = row(result, "north").failed_replicates
    assert 25 < lost < 50  # about e⁻¹ of them draw no event
    assert result._findings.estimates["fed_adaptive"].failed_replicates == lost
    assert warned(result, f"({lost} for 'north')")


@pytest.mark.parametrize(
    ("changes", "measure"),
    [
        ({"modifiers": []}, "marginal odds ratio"),
        ({}, "conditional odds ratio"),
        ({"modifiers": [], "models": {"structural": "a + age"}}, "conditional odds ratio"),
        ({"modifiers": [], "family": "count"}, "marginal ratio of mean counts"),
    ],
)
def test_a_ratio_is_called_what_it_is(changes, measure):
    result = tfl.simulate(study(**changes), *sites(family=changes.get("family", "binary")))
    assert result.effects().measure[0] == measure
    words = result.summary() + result._repr_html_() + methods(result._findings)
    assert ("conditional on" in words) == ("conditional" in measure)
    assert not re.search(r"\brate\b", words, re.I)


def test_an_interval_for_a_risk_difference_stays_within_one():
    target = pd.DataFrame({"a": [0] * 12 + [1] * 12, "y": [1] + [0] * 12 + [1] * 11})
    keys = {"covariates": [], "modifiers": [], "levels": {}}
    plan = study(bootstrap={"scheme": "bayesian"}, **keys, **ALONE)
    result = tfl.simulate(plan, target, {})
    found = result.effects().iloc[1]
    assert found.estimate == pytest.approx(10 / 12) and found.estimate + 1.96 * found.std_error > 1
    assert 0 < found.conf_low < found.estimate < found.conf_high <= found.simultaneous_high < 1
    drawn = result.plot_effects().axes[1].collections[0].get_segments()[0][:, 0]
    assert list(drawn) == pytest.approx([found.conf_low, found.conf_high])


def test_fed_adaptive_leaves_out_a_target_of_weight_zero():
    target, sources = sites()
    plan = study(
        weights={"target": 0, "north": 1, "south": 1},
        primary="fed_adaptive",
        selection={"rule": "none"},
    )
    one, other = (tfl.simulate(plan, target.assign(y=y), sources) for y in (target.y, 1 - target.y))
    for column in ("estimate", "std_error"):
        assert list(of(one, "fed_adaptive", column)) == list(of(other, "fed_adaptive", column))
    assert row(one, "target").weight == 0 and "sources alone" in methods(one._findings)


@pytest.mark.parametrize("family", ["binary", "count"])
@pytest.mark.parametrize("modifiers", [[], ["age"], ["sex"]])
def test_ten_events_bring_one_warning_however_they_fall(family, modifiers):
    target = patients(0).assign(y=0)
    for _, cell in target.groupby(["a", "sex"]):
        target.loc[cell.index[:3], "y"] = 1
    plan = study(family=family, modifiers=modifiers, **ALONE)
    assert len(warned(tfl.simulate(plan, target, {}), "Sparse events")) == 1
    assert not warned(tfl.simulate(plan, patients(0, family=family), {}), "Sparse events")
