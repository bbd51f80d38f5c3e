"""The variances of penalised adjustment, against plain sandwiches and numerical derivatives.

At a large site the priors hardly matter, so statsmodels' unpenalised fits stand for its models. At
a small one the outcome is measured, so the answer is linear in it and its derivative is exact.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import OPEN, PENALISED, of
from messages_by_hand import (
    added_to,
    answer_to,
    assert_covariances_agree,
    prepared_target,
    result_of,
)
from scipy.optimize import root
from scipy.special import expit

import flower_tfl as tfl

FAMILIES = {
    "continuous": sm.families.Gaussian(),
    "binary": sm.families.Binomial(),
    "count": sm.families.Poisson(),
}
DESIGNS = {
    "independent": {},
    "weighted": {"sample_weights": "weight"},
    "clustered": {"bootstrap": {"replicates": 20, "cluster": "ward"}},
}
TERMS = ("Intercept", "a", "m", "a:m")
ROUNDING = 2 ** (1 / 8) - 1
"""How far a size that is sent may be from the size itself."""


def plan(family, **changes):
    keys = {"outcome": "y", "treatment": "a", "covariates": ["x", "m"], "modifiers": ["m"]}
    keys |= {"family": family, "bootstrap": {"replicates": 20}}
    return tfl.Study(**keys | PENALISED | changes)


def patients(seed, rows, family, shift=0.0):
    """In wards of ten that share a part of the effect. The outcome model lacks the term a:x."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1.5, 1.5, rows) + shift
    m = random.binomial(1, 0.4 + shift / 2, rows)
    a = random.binomial(1, expit(0.6 * x - 0.3 * m))
    ward = np.arange(rows) // 10
    effect = 0.3 + 0.3 * m + 0.5 * x + random.uniform(-0.8, 0.8, rows // 10)[ward]
    mean = FAMILIES[family].fitted(-0.4 + 0.4 * x + 0.2 * m + a * effect)
    if family == "continuous":
        y = mean + random.uniform(-1, 1, rows) * (1 + a)
    else:
        y = random.binomial(1, mean) if family == "binary" else random.poisson(mean)
    weight = random.choice([1.0, 3.0], rows)
    return pd.DataFrame({"y": y, "a": a, "x": x, "m": m, "ward": ward, "weight": weight})


def structural_design(frame):
    return np.column_stack([np.ones(len(frame)), frame.a, frame.m, frame.a * frame.m])


def outcome_design(frame):
    return np.column_stack([structural_design(frame), frame.x])


def shares_of(frame, study):
    weights = frame.weight.to_numpy() if study.sample_weights else np.ones(len(frame))
    return weights / weights.sum()


def tilted(frame, shares, means):
    """The shares times the density ratio that gives the target's `means`."""
    t = frame.assign(Intercept=1.0)[list(means.columns)].to_numpy()
    alpha = root(lambda alpha: shares * np.exp(t @ alpha) @ t - means.values[0], 0 * t[0]).x
    return shares * np.exp(t @ alpha)


def residual_weights(frame, shares, population):
    """ω: the population's weights over π, scaled in each cell to its subgroup's share."""
    covariates = sm.add_constant(frame[["x", "m"]].to_numpy())
    fit = sm.GLM(frame.a, covariates, sm.families.Binomial(), var_weights=shares).fit()
    omega = population / np.where(frame.a, fit.mu, 1 - fit.mu)
    cell = 2 * frame.a + frame.m
    return omega * np.bincount(frame.m, population)[frame.m] / np.bincount(cell, omega)[cell]


def outcome_model(frame, shares, family):
    return sm.GLM(frame.y, outcome_design(frame), FAMILIES[family], var_weights=shares).fit()


def sandwich(influences, frame, study):
    """From each row's influence (rows, terms), summed by cluster if the study has any."""
    if study.bootstrap.cluster:
        influences = pd.DataFrame(influences).groupby(frame.ward).sum().to_numpy()
    return influences.T @ influences


def augmentation_and_covariance(frame, study, population):
    """P, and its sandwich with the weights fixed and the outcome model estimated."""
    shares = shares_of(frame, study)
    fit = outcome_model(frame, shares, study.family)
    z = outcome_design(frame)
    variances = fit.family.variance(fit.mu)
    residuals = frame.y.to_numpy() - fit.mu
    direct = structural_design(frame) * residual_weights(frame, shares, population)[:, None]
    psi_on_y = np.linalg.solve(z.T * shares * variances @ z, z.T * shares)
    P_on_y = direct - (direct.T * variances @ z @ psi_on_y).T
    return residuals @ direct, sandwich(P_on_y * residuals[:, None], frame, study)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_source_sends_the_sandwich_of_its_augmentation_term(family, design):
    study = plan(family, **DESIGNS[design])
    request = prepared_target(study, patients(0, 400, family, shift=0.3)).request
    source = patients(1, 4000, family)
    answer = answer_to(request, source)
    assert answer.augmentation.columns == TERMS

    shares = shares_of(source, study)
    P, expected = augmentation_and_covariance(source, study, tilted(source, shares, request.means))
    assert np.abs((answer.augmentation.values[0] - P) / np.sqrt(np.diag(expected))).max() < 0.2
    assert_covariances_agree(answer.summary.covariance, expected, 0.03)

    _, untilted = augmentation_and_covariance(source, study, shares)
    assert_covariances_agree(answer.summary.naive_covariance, untilted, 0.03)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "models",
    [{}, {"outcome": "a * m"}],
    ids=["the working model is sent", "the working model has a further term"],
)
def test_the_jacobian_is_how_the_answer_moves_with_the_targets_means(family, models):
    """To first order: it leaves out the scaling of ω in each cell, which fades with the size."""
    study = plan(family, models=models)
    request = prepared_target(study, patients(0, 400, family, shift=0.3)).request
    source = patients(1, 4000, family)
    answer = answer_to(request, source)

    slopes = []
    for column in answer.summary.jacobian_columns:
        step = 1e-4 * (np.array(request.means.columns) == column)
        moved = answer_to(replace(request, means=added_to(request.means, step)), source)
        slopes.append((moved.augmentation.values[0] - answer.augmentation.values[0]) / 1e-4)
    expected = np.transpose(slopes)
    assert np.linalg.norm(answer.summary.jacobian - expected) < 0.1 * np.linalg.norm(expected)


def doubly_robust_influences(frame, study, beta):
    """Each row's influence on the target's own β: through its covariates, and its outcome."""
    shares = shares_of(frame, study)
    fit = outcome_model(frame, shares, study.family)
    on_covariates = np.zeros((len(frame), len(TERMS)))
    slope = np.zeros((len(TERMS), len(TERMS)))
    for arm in (0, 1):
        in_arm = frame.assign(a=arm)
        eta = structural_design(in_arm)
        modelled = fit.family.fitted(eta @ beta)
        on_covariates += eta * (shares * (fit.predict(outcome_design(in_arm)) - modelled))[:, None]
        slope += eta.T * shares * fit.family.variance(modelled) @ eta
    residuals = residual_weights(frame, shares, shares) * (frame.y.to_numpy() - fit.mu)
    on_outcome = structural_design(frame) * residuals[:, None]
    return on_covariates @ np.linalg.inv(slope), on_outcome @ np.linalg.inv(slope)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_targets_standard_errors_are_those_of_its_influence_function(family, design):
    keys = DESIGNS[design]
    study = plan(family, **keys | {"bootstrap": keys.get("bootstrap", {}) | {"replicates": 1000}})
    frame = patients(2, 2000, family)
    result = tfl.simulate(study, frame, {"source": patients(1, 200, family)})

    beta = of(result, "target_only")[list(TERMS)].to_numpy()
    parts = doubly_robust_influences(frame, study, beta)
    expected = np.sqrt(np.diag(sum(sandwich(part, frame, study) for part in parts)))
    np.testing.assert_allclose(of(result, "target_only", "std_error")[list(TERMS)], expected, 0.05)


def trial(rows=1200):
    """Half of the patients are treated, and the outcome is noise with variance 1."""
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"a": np.arange(rows) % 2, "y": random.normal(size=rows)})
    return frame.assign(ward=np.arange(rows) // 10, weight=1.0)


def sizes_of(source, family="continuous", target=None, **changes):
    """The effective sizes that a source sends for its two arms."""
    study = plan(family, **{"covariates": [], "modifiers": []} | changes)
    request = prepared_target(study, source if target is None else target).request
    return answer_to(request, source).cell_sizes.values[0]


def test_the_arms_of_a_trial_are_worth_their_patients():
    np.testing.assert_allclose(sizes_of(trial()), 600, ROUNDING)


def test_weighted_patients_are_worth_kishs_size():
    source = trial().assign(weight=np.resize([1, 1, 1, 1, 1, 1, 9, 9], 1200))
    weights = source.weight[source.a == 1]
    kish = weights.sum() ** 2 / (weights**2).sum()
    np.testing.assert_allclose(sizes_of(source, sample_weights="weight"), kish, ROUNDING)


def test_the_sizes_of_a_rate_are_in_person_time():
    years = np.resize([1, 1, 1, 1, 1, 1, 25, 25], 1200) * np.linspace(0.99, 1.01, 1200)
    source = trial().assign(years=years, y=np.random.default_rng(0).poisson(0.2 * years))
    np.testing.assert_allclose(sizes_of(source, "count", time="years"), 600 * 7, ROUNDING)


@pytest.mark.parametrize("shared_by", [["ward"], ["ward", "a"]])
@pytest.mark.parametrize("treated_by", ["patient", "ward"])
def test_clustered_patients_are_worth_the_independent_ones_with_the_same_variance(
    treated_by, shared_by
):
    source = trial()
    if treated_by == "ward":
        source["a"] = source.ward % 2
    group = source.groupby(shared_by).ngroup()
    source["y"] += np.random.default_rng(4).normal(size=group.max() + 1)[group]

    fit = sm.OLS(source.y, np.column_stack([1 - source.a, source.a])).fit()
    robust = fit.get_robustcov_results("cluster", groups=source.ward).cov_params()
    expected = fit.scale / np.diag(robust).mean()
    assert expected < 600 / 2
    np.testing.assert_allclose(sizes_of(source, **DESIGNS["clustered"]), expected, ROUNDING + 0.02)


@pytest.mark.parametrize("risk", [0.8, 0.95])
def test_a_covariate_that_predicts_the_risk_makes_each_patient_worth_more(risk):
    """By the variance at the mean risk over the mean of the patients' own, but at most twice."""
    random = np.random.default_rng(5)
    x = np.resize([0, 0, 1, 1], 1200)
    source = trial().assign(x=x, y=random.binomial(1, np.where(x, risk, 1 - risk)))
    risks = source.groupby("x").y.mean()
    gain = risks.mean() * (1 - risks.mean()) / (risks * (1 - risks)).mean()
    sizes = sizes_of(source, "binary", covariates=["x"])
    np.testing.assert_allclose(sizes, 600 * min(gain, 2), ROUNDING)


def own_variance_of_effect(frame, family):
    study = plan(family, covariates=[], modifiers=[], link="identity")
    return of(tfl.simulate(study, frame, {"source": frame}), "target_only", "std_error")["a"] ** 2


def test_the_sandwich_of_two_arms_of_thirty_is_welchs_variance():
    """HC2 gives that exactly, where the plain sandwich is 3% short."""
    frame = trial(60)
    frame["y"] *= 1 + frame.a
    welch = (frame.groupby("a").y.sem() ** 2).sum()
    assert own_variance_of_effect(frame, "continuous") == pytest.approx(welch, rel=0.01)


def test_a_small_targets_risks_have_the_unbiased_binomial_variance():
    frame = trial(40).assign(y=(np.arange(40) < 16) * 1)
    binomial = 2 * 0.4 * 0.6 / (20 - 1)
    assert own_variance_of_effect(frame, "binary") == pytest.approx(binomial, rel=0.02)


def test_a_small_targets_counts_have_their_overdispersion():
    frame = trial(56).assign(y=np.resize([0, 0, 1, 1, 2, 2, 9, 9], 56))
    quasi_poisson = sm.GLM(frame.y, sm.add_constant(frame.a), FAMILIES["count"]).fit(scale="X2")
    assert quasi_poisson.scale > 4
    expected = 2 * quasi_poisson.scale * frame.y.mean() / 28
    assert own_variance_of_effect(frame, "count") == pytest.approx(expected, rel=0.05)


def derivative_in_outcomes(estimate, frame):
    """(quantities, rows), of an estimate that is linear in the outcomes."""
    at_data = estimate(frame)
    steps = np.eye(len(frame))
    return np.transpose([estimate(frame.assign(y=frame.y + step)) - at_data for step in steps])


def test_a_source_that_must_extrapolate_counts_its_priors_error_against_its_size():
    """Two of its 52 patients have x, and most of the target's. So x's coefficient is shrunk."""
    study = plan("continuous", covariates=["x"], modifiers=[])
    source = trial(52).assign(x=(np.arange(52) < 2) * 1)
    target = trial(200).assign(x=(np.arange(200) < 160) * 1)
    request = prepared_target(study, target).request

    def means_by_arm(frame):
        answer = answer_to(request, frame, OPEN)
        intercept, effect, slope = answer.outcome_coefficients.of(["Intercept", "a", "x"])[0]
        both_arms, treated = answer.augmentation.values[0]
        predicted = intercept + effect * np.arange(2) + slope * target.x.mean()
        return predicted + np.array([both_arms - treated, treated])

    on_y = derivative_in_outcomes(means_by_arm, source)
    sampling = np.sum(on_y**2, axis=1)
    bias_for_unit_slope = on_y @ source.x - target.x.mean()
    prior = 4 * bias_for_unit_slope**2  # four times the prior's variance, which is 1
    assert (prior > sampling / 3).all()
    sizes = answer_to(request, source, OPEN).cell_sizes.values[0]
    np.testing.assert_allclose(sizes, 1 / (sampling + prior), ROUNDING + 0.01)


def small_targets_variances(rows):
    """The variance that it gives for the effect, and the one that its derivative gives.

    All but one of the treated have x, and no control. So x's shrinkage biases the effect.
    """
    study = plan("continuous", covariates=["x"], modifiers=[], bootstrap={"replicates": 20})
    frame = trial(rows)
    frame["x"] = frame.a * (np.arange(rows) >= 2)
    frame["y"] = frame.y / 2 + frame.x
    target = prepared_target(study, frame)
    answers = {"source": answer_to(target.request, frame)}

    def effect(changed):
        return of(result_of(prepared_target(study, changed), answers), "target_only")[["a"]]

    (on_y,) = derivative_in_outcomes(effect, frame)
    # In the outcome's SDs, the prior's is 1 for x, and 1.5 for the arm as a contrast of ±1.
    contrast = 1.5 * (2 * frame.a - 1)
    z = np.column_stack([np.full(rows, 1.5), contrast, frame.x - frame.x.mean()])
    hat = z @ np.linalg.solve(z.T @ z + np.eye(3), z.T)
    residuals = (np.eye(rows) - hat) @ (frame.y - frame.y.mean())
    dispersion = np.mean(residuals**2 / (1 - np.diag(hat)))
    sampling = dispersion * on_y @ on_y
    biases = np.array([on_y @ frame.x, on_y @ contrast - 2 * 1.5])
    prior = 4 * frame.y.var() * biases @ biases
    error = of(result_of(target, answers), "target_only", "std_error")["a"]
    return error**2, sampling + prior


def test_a_small_targets_variance_is_model_based_and_has_its_priors_error():
    given, expected = small_targets_variances(rows=52)
    assert given == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [24, 48])
def test_a_target_whose_shrinkage_is_undone_has_roughly_that_variance(rows):
    """Its two regressions are linearised as one, with too much bias and too little noise."""
    given, expected = small_targets_variances(rows)
    assert 0.9 < given / expected < 2


def trial_with_slopes(rows):
    """The outcome rises with x by 1 among the controls, and by 3 among the treated."""
    frame = trial(rows).assign(x=np.random.default_rng(rows).uniform(-1, 1, rows))
    return frame.assign(y=frame.y / 10 + frame.x * (1 + 2 * frame.a))


def target_and_answer(target, source, **changes):
    keys = {"covariates": ["x"], "modifiers": [], "bootstrap": {"replicates": 2000}}
    prepared = prepared_target(plan("continuous", **keys | changes), target)
    return prepared, answer_to(prepared.request, source)


def variances_with(target, answer, estimator, **summary):
    """Of the control arm's mean and of the effect, with some of the source's summary changed."""
    changed = replace(answer, summary=replace(answer.summary, **summary))
    errors = of(result_of(target, {"source": changed}), estimator, "std_error")
    return errors[["Intercept", "a"]].to_numpy() ** 2


@pytest.mark.parametrize("estimator", ["fed_transport", "fed_adaptive"])
def test_the_jacobian_carries_the_targets_sampling_error_by_the_true_slopes(estimator):
    """The source's outcome model has one slope, of 2, for both arms. P makes up for that."""
    patients_of_target = trial_with_slopes(100)
    target, answer = target_and_answer(
        patients_of_target, trial_with_slopes(8000), target_data="covariates"
    )
    as_sent = variances_with(target, answer, estimator)
    without = variances_with(target, answer, estimator, jacobian=np.zeros((2, 1)))
    true_slopes = np.array([1, 3 - 1])
    model_slopes = np.array([2, 0])
    expected = (true_slopes**2 - model_slopes**2) * patients_of_target.x.sem() ** 2
    np.testing.assert_allclose(as_sent - without, expected, rtol=0.15)


def test_the_covariance_of_p_counts_only_where_the_sources_model_is_not_used():
    """With G(ψ_m), what P_m gains g loses, and the sizes give the variance of their sum."""
    frame = trial().assign(x=np.linspace(-1, 1, 1200))
    target, answer = target_and_answer(frame, frame, weights={"target": 0, "source": 1})
    wider = answer.summary.covariance + np.array([[2, 1], [1, 1]])  # by 1 in each arm's mean

    def added(estimator):
        after = variances_with(target, answer, estimator, covariance=wider)
        return after - variances_with(target, answer, estimator)

    np.testing.assert_allclose(added("fed_ss"), [1, 2], rtol=0.02)
    np.testing.assert_allclose(added("fed_transport"), 0, atol=0.005)
