import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import of, patients, sites, study
from scipy import stats
from scipy.special import expit

import flower_tfl as tfl


def effects_of(result, estimator, scale):
    table = result.effects()
    return table[(table.estimator == estimator) & (table.scale == scale)].set_index("subgroup")


def test_saturated_effects_are_the_two_by_two_tables():
    target = patients(0, 4000)
    plan = study(
        400,
        covariates=["sex"],
        levels={"sex": ["F", "M"]},
        estimators=["target_only"],
        min_sources=0,
    )
    result = tfl.simulate(plan, target, {})
    ratios, differences = (
        effects_of(result, "target_only", scale) for scale in ("relative", "absolute")
    )
    for sex, rows in target.groupby("sex"):
        table = pd.crosstab(rows.a, rows.y).to_numpy()
        risks = table[:, 1] / table.sum(axis=1)
        assert ratios.estimate[sex] == pytest.approx(
            stats.contingency.odds_ratio(table, kind="sample").statistic
        )
        assert ratios.std_error[sex] == pytest.approx(np.sqrt((1 / table).sum()), rel=0.12)  # Woolf
        assert differences.estimate[sex] == pytest.approx(risks[1] - risks[0])
        binomial = np.sqrt((risks * (1 - risks) / table.sum(axis=1)).sum())
        assert differences.std_error[sex] == pytest.approx(binomial, rel=0.12)
        assert ratios.n[sex] == len(rows)
    ratio = (of(result, "target_only") / of(result, "target_only", "std_error"))["a:sex[M]"]
    assert ratios.modifier_p_value["F"] == pytest.approx(2 * stats.t.sf(abs(ratio), 399))


def test_the_delta_method_against_numerical_derivatives():
    target, sources = sites()
    result = tfl.simulate(study(modifiers=["age"]), target, sources)
    joint = result._findings.estimates["fed_transport"].coefficients
    beta, covariance = np.array(joint.values), np.array(joint.covariance)
    age = target.age[pd.qcut(target.age, 3, labels=False) == 2].to_numpy()

    def each(b):
        return expit(b[0] + b[1] + (b[2] + b[3]) * age) - expit(b[0] + b[2] * age)

    gradient = np.array([(each(beta + h) - each(beta - h)).mean() / 2e-7 for h in 1e-7 * np.eye(4)])
    found = effects_of(result, "fed_transport", "absolute").iloc[3]
    assert found.name.startswith("highest third (above ") and found.estimate == pytest.approx(
        each(beta).mean()
    )
    assert found.std_error**2 == pytest.approx(
        gradient @ covariance @ gradient + each(beta).var() / len(age), rel=1e-6
    )


def test_the_joint_test_of_a_factor_does_not_depend_on_its_coding():
    result = tfl.simulate(study(modifiers=["stage"]), *sites())
    joint = result._findings.estimates["fed_bs"].coefficients
    beta, covariance = np.array(joint.values)[4:], np.array(joint.covariance)[4:, 4:]
    expected = stats.f.sf(beta @ np.linalg.solve(covariance, beta) * 28 / (29 * 2), 2, 28)
    assert effects_of(result, "fed_bs", "relative").modifier_p_value["II"] == pytest.approx(
        expected
    )
    nested = tfl.simulate(
        study(modifiers=["stage"], models={"structural": "stage + a:stage"}), *sites()
    )
    assert effects_of(nested, "fed_bs", "relative").modifier_p_value["II"] == pytest.approx(
        expected, rel=1e-5
    )


def test_simultaneous_intervals_lie_between_pointwise_and_bonferroni():
    table = effects_of(
        tfl.simulate(study(modifiers=["stage", "sex"]), *sites()), "fed_bs", "absolute"
    )
    critical = (table.simultaneous_high - table.estimate) / table.std_error
    assert critical.between(2.3, stats.norm.isf(0.025 / len(table))).all()


@pytest.mark.parametrize("family", ["binary", "count", "continuous"])
def test_e_values(family):
    target, sources = sites(family=family)
    result = tfl.simulate(study(family=family), target, sources)
    found = effects_of(
        result, "fed_transport", "absolute" if family == "continuous" else "relative"
    ).loc["all"]
    as_risk_ratio = {
        "binary": np.sqrt,
        "count": float,
        "continuous": lambda difference: np.exp(0.91 * difference / target.y.std()),
    }[family]
    for e_value, ratio in ((found.e_value, found.estimate), (found.e_value_limit, found.conf_low)):
        # A confounder with both associations at the E-value has exactly this bias factor.
        assert e_value**2 / (2 * e_value - 1) == pytest.approx(as_risk_ratio(ratio))
    crossing = result.effects().query("e_value > 0 and p_value > 0.05")
    assert (crossing.e_value_limit == 1).all()


def test_without_modifiers_there_is_one_effect():
    table = tfl.simulate(study(modifiers=[]), *sites()).effects()
    assert set(zip(table.modifier, table.subgroup, strict=True)) == {("overall", "all")}


def test_the_curve_averages_over_the_other_modifiers():
    target, sources = sites()
    result = tfl.simulate(
        study(modifiers=["age", "sex"], models={"structural": "a * (sex + age + I(age**2))"}),
        target,
        sources,
    )
    grid, beta = np.array(result._findings.grids["age"]), of(result, "fed_bs")
    expected = (
        beta["a"]
        + beta["a:sex[M]"] * (target.sex == "M").mean()
        + beta["a:age"] * grid
        + beta["a:I(age**2)"] * grid**2
    )
    np.testing.assert_allclose(
        [one.estimate for one in result._findings.estimates["fed_bs"].curves["age"]],
        expected,
        atol=1e-9,
    )
    assert target.age.min() < grid[0] < grid[-1] < target.age.max()


def test_the_model_check_sees_a_bent_effect_and_a_spline_mends_it():
    target = patients(0, 2000, "continuous")
    target["y"] += target.a * np.abs(target.age - 60) / 10
    alone = {
        "family": "continuous",
        "modifiers": ["age"],
        "estimators": ["target_only"],
        "min_sources": 0,
    }
    straight = tfl.simulate(study(100, **alone), target, {})
    assert any("working model does not fit" in text for text in straight.warnings)
    hinge = "a * bs(age, knots=[60], degree=1, lower_bound=0, upper_bound=120)"
    assert (
        tfl.simulate(study(100, **alone, models={"structural": hinge}), target, {}).warnings == []
    )


def test_the_diagnostics_against_pandas():
    target, sources = sites()
    findings = tfl.simulate(study(), target, sources)._findings
    score = smf.logit("a ~ age + sex + ckd + stage", target).fit(disp=0).predict()
    weighted = target.assign(w=np.where(target.a, 1 / score, 1 / (1 - score)))
    means = [np.average(arm.age, weights=arm.w) for _, arm in weighted.groupby("a")]
    arms, about = target.groupby("a").age, findings.diagnostics
    pooled = np.sqrt(arms.var(ddof=0).mean())
    assert about.balance[0].before == pytest.approx(arms.mean().diff()[1] / pooled)
    assert about.balance[0].after == pytest.approx((means[1] - means[0]) / pooled)
    np.testing.assert_allclose(
        [about.baseline[0].means, about.baseline[0].sds], [arms.mean(), arms.std()]
    )
    assert about.baseline[2].counts == list(pd.crosstab(target.sex, target.a).loc["M"])
    counts = np.histogram(score[target.a == 1], 20, (0, 1))[0]
    assert about.overlap[1] == [None if 0 < count < 3 else count for count in counts]
    shift = findings.sites[1].shift
    assert findings.shift_terms == ["age", "sex[M]", "ckd", "stage[I]", "stage[II]", "stage[III]"]
    assert shift.before[0] == pytest.approx(
        (sources["north"].age.mean() - target.age.mean()) / target.age.std(ddof=0)
    )
    np.testing.assert_allclose(shift.after, 0, atol=1e-9)
