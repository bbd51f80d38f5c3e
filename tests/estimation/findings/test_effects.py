import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import of, patients, sites, study
from scipy import stats

import flower_tfl as tfl
from flower_tfl.numerics.uncertain import Draws
from flower_tfl.privacy.site_records import rehearsal_seed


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
    assert ratios.modifier_p_value["F"] == pytest.approx(2 * stats.norm.sf(abs(ratio)))


@pytest.mark.slow
def test_an_effects_error_is_that_of_a_direct_bootstrap():
    """The outcome model misses a bent effect, which ties β to the rows that were drawn."""
    random, rows, count = np.random.default_rng(0), 3000, 60
    x, a = random.exponential(size=rows), random.integers(2, size=rows)
    target = pd.DataFrame({"x": x, "a": a, "y": random.poisson(1 + a * 4 * x**2)})
    keys = {"covariates": [], "modifiers": ["x"], "levels": {}, "models": {"propensity": "1"}}
    plan = study(count, family="count", estimators=["target_only"], min_sources=0, **keys)
    result = tfl.simulate(plan, target, {})
    ((_, weights),) = Draws(rehearsal_seed(0, "target"), count, False, rows).blocks(None, 1)
    direct = []
    for own in weights:
        fit = smf.glm("y ~ a * x", target, family=sm.families.Poisson(), var_weights=own).fit()
        control, treated = (fit.predict(target.assign(a=arm)) for arm in (0, 1))
        direct.append([own @ np.log(treated / control), own @ (treated - control)])
    found = [
        effects_of(result, "target_only", one).std_error["all"] for one in ("relative", "absolute")
    ]
    assert found == pytest.approx(np.std(direct, axis=0, ddof=1), rel=0.03)


def scored(change=lambda score: score):
    """The effect is −2 at a score of 15, which 70% of patients have, and +1.9 below it."""
    random = np.random.default_rng(0)
    score = np.where(random.random(3000) < 0.7, 15, random.integers(3, 15, 3000))
    a = random.integers(2, size=3000)
    y = random.normal(a * (-2 + 0.6 * (15 - score)))
    return pd.DataFrame({"y": y, "a": a, "score": change(score)})


def by_score(frame, **more):
    keys = {"covariates": [], "modifiers": ["score"], "levels": {}, "min_sources": 0}
    plan = study(family="continuous", estimators=["target_only"], **keys, **more)
    return tfl.simulate(plan, frame, {})


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda score: score, {"below 15": 1.9, "15": -2}),
        (lambda score: 15 - score, {"0": -2, "above 0": 1.9}),
    ],
)
def test_ties_in_a_modifier_never_leave_one_subgroup(change, expected):
    found = effects_of(by_score(scored(change)), "target_only", "absolute").estimate
    assert found.drop("all").to_dict() == pytest.approx(expected, abs=0.15)


def test_the_studys_own_cut_points():
    frame = scored()
    result = by_score(frame, subgroups={"score": [8, 12, 20]})
    counts = pd.cut(frame.score, [0, 8, 12, 20], labels=["up to 8", "8 to 12", "12 to 20"])
    found = effects_of(result, "target_only", "absolute").n.drop("all")
    assert found.to_dict() == counts.value_counts().to_dict()
    assert any("'subgroups.score' has no patient" in text for text in result.warnings)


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
        tfl.simulate(study(modifiers=["stage", "sex"]), *sites()), "fed_bs", "relative"
    )
    critical = np.log(table.simultaneous_high / table.estimate) / table.std_error
    assert critical.between(2.3, stats.norm.isf(0.025 / len(table))).all()


@pytest.mark.parametrize("family", ["binary", "count", "continuous"])
def test_e_values_are_each_subgroups_own(family):
    """The outcome is rare and narrow overall, but common and widely spread in a small subgroup."""
    random, rows = np.random.default_rng(0), 6000
    ill, a = random.random(rows) < 0.1, random.integers(2, size=rows)
    mean = np.where(ill, 0.35 + 0.27 * a, 0.03 + 0.01 * a)
    y = {
        "binary": random.binomial(1, mean),
        "count": random.poisson(mean),
        "continuous": random.normal(mean, np.where(ill, 0.5, 0.1)),
    }[family]
    target = pd.DataFrame({"y": y, "a": a, "ill": ill.astype(int)})
    keys = {"covariates": [], "modifiers": ["ill"], "levels": {}, "min_sources": 0}
    result = tfl.simulate(study(100, family=family, estimators=["target_only"], **keys), target, {})
    found = result.effects().dropna(subset="e_value").set_index("subgroup")
    for level, own in target.groupby("ill"):
        control, treated = own.groupby("a").y.mean()
        ratio = treated / control
        if family == "continuous":
            ratio = np.exp(0.91 * (treated - control) / own.y.std())
        # A confounder with both associations at the E-value has exactly this bias factor.
        e_value = found.e_value[str(level)]
        assert e_value**2 / (2 * e_value - 1) == pytest.approx(max(ratio, 1 / ratio))
    null = 0 if family == "continuous" else 1
    excludes = (found.marginal_low > null) | (found.marginal_high < null)
    assert list(found.e_value_limit > 1) == list(excludes)
    assert (found.e_value_limit < found.e_value).all()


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
    shown = {i: count for i, count in enumerate(about.overlap[1]) if count is not None}
    assert shown == {i: counts[i] for i in shown} and not {1, 2} & set(shown.values())
    assert sum(shown.values()) > 0.85 * counts.sum()
    shift = findings.sites[1].shift
    assert findings.shift_terms == ["age", "sex[M]", "ckd", "stage[I]", "stage[II]", "stage[III]"]
    assert shift.before[0] == pytest.approx(
        (round(sources["north"].age.mean(), 1) - target.age.mean()) / target.age.std(ddof=0)
    )
    np.testing.assert_allclose(shift.after, 0, atol=1e-9)
