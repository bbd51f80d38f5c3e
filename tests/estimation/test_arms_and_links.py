"""More than two arms, and other links, against statsmodels and against plain tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, of, patients, row, sites, study
from scipy.optimize import root

import flower_tfl as tfl

ARMS = ["placebo", "low", "high"]
LEVELS = {"a": ARMS, "sex": ["F", "M"], "stage": ["I", "II", "III"]}
ALONE = {"estimators": ["target_only"], "min_sources": 0}


def three(frame):
    high = np.random.default_rng(len(frame)).logistic(size=len(frame)) < (frame.age - 68) / 10
    return frame.assign(a=np.where(high, "high", np.array(ARMS)[frame.a]))


def three_armed(family="binary"):
    target, sources = sites(family=family, rows=600)
    return three(target), {name: three(frame) for name, frame in sources.items()}


def test_three_arms_against_statsmodels():
    target = three(patients(0, 900))
    models = {"propensity": "age + ckd", "outcome": "a + age"}
    result = tfl.simulate(study(levels=LEVELS, modifiers=[], models=models, **ALONE), target, {})
    odds = {"placebo": np.ones(len(target))}
    for arm in ARMS[1:]:
        pair = target[target.a.isin(["placebo", arm])].assign(t=lambda f, arm=arm: (f.a == arm) * 1)
        odds[arm] = np.exp(
            smf.logit("t ~ age + ckd", pair).fit(disp=0).predict(target, which="linear")
        )
    g = smf.logit("y ~ a + age", target).fit(disp=0)
    residuals = (target.y - g.predict()) * sum(odds.values())
    risks = {
        arm: (g.predict(target.assign(a=arm)) + (target.a == arm) * residuals / odds[arm]).mean()
        for arm in ARMS
    }
    table = result.effects().query("scale == 'absolute'").set_index("arm")
    assert table.treated_mean.to_dict() == pytest.approx({arm: risks[arm] for arm in ARMS[1:]})
    assert list(table.control_mean) == pytest.approx([risks["placebo"]] * 2)
    assert list(table.estimate) == pytest.approx(list(table.treated_mean - table.control_mean))
    assert list(of(result, "target_only").index) == ["Intercept", "a[low]", "a[high]"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "continuous"])
def test_three_arms_under_both_exchanges_and_engines(family):
    keys = {"family": family, "levels": LEVELS, "modifiers": ["age"], "selection": {"rule": "none"}}
    one, other = (
        tfl.simulate(study(600, exchange=e, **keys), *three_armed(family))
        for e in ("replicates", "summary")
    )
    assert one.tidy().estimator.nunique() == 6
    np.testing.assert_allclose(of(other, "fed_transport"), of(one, "fed_transport"), atol=1e-9)
    np.testing.assert_allclose(other.tidy().std_error, one.tidy().std_error, rtol=0.2)
    assert one._findings.estimates["fed_bs"].modifier_tests["age"].df == 2
    audit, batched = (
        tfl.simulate(study(8, **keys), *three_armed(family), engine=e)
        for e in ("statsmodels", "batched")
    )
    assert_same(audit, batched, 1e-6)


@pytest.mark.slow
def test_the_order_of_the_treated_arms_does_not_matter():
    results = [
        tfl.simulate(study(levels=LEVELS | {"a": arms}, modifiers=["sex", "age"]), *three_armed())
        for arms in (ARMS, ["placebo", "high", "low"])
    ]
    index = ["estimator", "arm", "modifier", "subgroup", "scale"]
    pd.testing.assert_frame_equal(
        *(r.effects().set_index(index).sort_index() for r in results), atol=1e-6
    )
    assert "with a = low than with placebo" in " ".join(results[0].summary().split())


def test_a_source_that_lacks_an_arm_names_it():
    target, sources = three_armed()
    sources["north"] = sources["north"].query("a != 'high'")
    north = row(tfl.simulate(study(levels=LEVELS), target, sources), "north")
    assert north.status == "declined" and "'a[high]'" in north.reason


def test_arms_that_are_not_declared_or_too_many():
    with pytest.raises(tfl.InputError, match="If they are arms, list them all"):
        tfl.simulate(study(), *three_armed())
    with pytest.raises(tfl.InputError, match="List two to 8"):
        study(levels={"a": list(range(9))})


@pytest.mark.parametrize(("link", "inverse"), [("log", np.exp), ("identity", np.positive)])
def test_the_link_changes_the_structural_model_alone(link, inverse):
    target = patients(0, 900)
    models = {"propensity": "ckd", "outcome": "a + age + ckd"}
    result = tfl.simulate(study(link=link, modifiers=["age"], models=models, **ALONE), target, {})
    g, score = (smf.logit(one, target).fit(disp=0) for one in ("y ~ a + age + ckd", "a ~ ckd"))
    residuals = (target.y - g.predict()) / np.where(target.a, score.predict(), 1 - score.predict())
    pseudo = np.concatenate(
        [g.predict(target.assign(a=a)) + (target.a == a) * residuals for a in (0, 1)]
    )
    a, age = np.repeat([0, 1], len(target)), np.tile(target.age, 2)
    eta = np.column_stack([np.ones(len(a)), a, age, a * age])
    expected = root(
        lambda beta: (pseudo - inverse(eta @ beta)) @ eta, np.zeros(4), method="lm", tol=1e-14
    ).x
    np.testing.assert_allclose(of(result, "target_only"), expected, atol=1e-7)
    assert result.effects().measure[0] == (
        "conditional risk ratio" if link == "log" else "risk difference"
    )


@pytest.mark.parametrize("family", ["binary", "count"])
def test_without_modifiers_every_link_gives_the_same_means_and_e_value(family):
    tables = [
        tfl.simulate(
            study(family=family, modifiers=[], link=link, models={"outcome": "a + age"}),
            *sites(family=family),
        )
        .effects()
        .query("estimator == 'fed_bs'")
        for link in (None, "log", "identity")
    ]
    for table in tables[1:]:
        for column in ("control_mean", "treated_mean", "e_value"):
            assert table[column].iloc[0] == pytest.approx(tables[0][column].iloc[0])


def test_a_link_that_does_not_suit_and_one_that_is_the_default():
    with pytest.raises(tfl.InputError, match=r"'logit', which does not suit a mean count.*'log'"):
        study(family="count", link="logit")
    assert study(link="logit").fingerprint == study().fingerprint
