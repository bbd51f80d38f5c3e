"""Small pieces of the statistics, each against a formula or a truth that is known exactly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import OPEN, of, patients, study
from scipy import optimize, stats
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.estimation.findings.target_warnings import sparse_events
from flower_tfl.estimation.pipelines.summary import influence
from flower_tfl.estimation.pooling.adaptive import Borrowing, make_prior
from flower_tfl.estimation.population import has_tiny_cells
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.estimation.samples.designs import make_designs
from flower_tfl.estimation.site_fit import fit_follow_up, fit_site
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.censoring import fit_censoring, risk_sets
from flower_tfl.numerics.families import LOGIT
from flower_tfl.numerics.newton import fit_penalised
from flower_tfl.numerics.solver import condense
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.privacy.trimming import site_sample
from flower_tfl.study.outcomes import KINDS
from flower_tfl.study.site_file import Policy

pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")
AGE = {"covariates": ["age"], "modifiers": [], "levels": {}}
SURVIVAL = {"family": "survival", "time": "days", "horizon": 10}


def sample_of(plan, frame):
    return site_sample(plan, load_table(plan, frame, "north"), Policy(), 0, BATCHED)


def designs_of(plan, frame):
    return make_designs(sample_of(plan, frame), "north")


# Uncertain


def test_variances_add_in_a_difference_and_the_fewest_degrees_of_freedom_count():
    draws = np.random.default_rng(0).normal(size=(2, 30, 2))
    one, other = Uncertain(draws[0], np.eye(2), 5), Uncertain(draws[1], 2 * np.eye(2), 9)
    expected = np.cov((draws[0] - draws[1])[1:].T) + 3 * np.eye(2)
    np.testing.assert_allclose((one - other).covariance, expected)
    assert (one - other).df == (other + one).df == 5


# The adaptive prior


def test_the_priors_aspects_are_the_means_and_covariances_of_the_structural_columns():
    x, ones = np.random.default_rng(0).normal(2, 1, 50), np.ones(50)
    control, treated = np.array([ones, x, 0 * x, 0 * x]), np.array([ones, x, ones, x])
    prior = make_prior([control, treated], ones / 50, 0.5)
    aspects = []
    for columns in ((control + treated) / 2, treated - control):
        aspects += [np.outer(columns.mean(1), columns.mean(1)), np.cov(columns, bias=True)]
    for tau, between in zip(prior.between_site_sds[::97], prior.between[::97], strict=True):
        precision = sum(aspect / one**2 for aspect, one in zip(aspects, tau, strict=True))
        np.testing.assert_allclose(between @ precision, np.eye(4), atol=1e-8)


def test_many_precise_sources_show_the_spread_between_them():
    """Their baselines agree, and their effects have an SD that is a point of the grid."""
    prior = make_prior(np.array([[[1.0], [0]], [[1], [1]]]), np.ones(1), 0.5)
    tau = np.unique(prior.between_site_sds)[3]
    noise = np.random.default_rng(0).normal(0, 1e-3, (80, 21, 2))
    effects = tau * stats.zscore(np.arange(80), ddof=1)
    y = {str(m): Uncertain(noise[m] + [-effects[m] / 2, effects[m]]) for m in range(80)}
    spreads = Borrowing(prior, y).posterior(list(y), None, 0).between_site_sds
    assert spreads == pytest.approx({"baseline level": 0.5 / 32, "average effect": tau}, rel=1e-3)


# The one-step estimate of a target without a stable fit


def test_the_penalised_fit_is_the_posterior_mode_with_its_curvature():
    random = np.random.default_rng(0)
    x, offset, n = random.normal(size=(2, 12)), random.normal(size=12), random.uniform(1, 2, 12)
    y = (x[0] > 0) * 1.0  # which x separates

    def loss(theta):
        return theta @ theta / 2 - n @ stats.bernoulli.logpmf(y, expit(offset + theta @ x))

    theta, inverse = fit_penalised(LOGIT, x, y, n, offset)
    np.testing.assert_allclose(theta, optimize.minimize(loss, [0, 0]).x, atol=1e-5)
    curvature = sm.tools.numdiff.approx_hess(theta, loss)
    np.testing.assert_allclose(inverse, np.linalg.inv(curvature), atol=1e-5)


def one_step_site(kind, seed, rows):
    random = np.random.default_rng(seed)
    x, a, ward = random.normal(size=rows), np.arange(rows) % 2, np.arange(rows) // 10
    frame = pd.DataFrame({"age": x, "a": a, "ward": ward, "years": random.lognormal(0, 1, rows)})
    if kind == "rate":
        return frame.assign(y=random.poisson(frame.years * np.exp(0.3 * a)))
    y = 3 + a + random.normal(size=rows)
    if kind == "missing outcomes":
        return frame.assign(y=np.where(random.random(rows) < 0.6, y, np.nan))
    if kind == "effects that vary by ward":
        return frame.assign(y=y + (2 * a - 1) * random.normal(size=rows)[ward])
    return frame.assign(y=y + 3 * a * x)


@pytest.mark.parametrize(
    ("kind", "keys"),
    {
        "rate": {"family": "count", "time": "years"},
        "missing outcomes": {"missing_outcome": "weight"},
        "effects that vary by ward": {"bootstrap": {"replicates": 800, "cluster": "ward"}},
        "effects that vary by age": {"models": {"outcome": "a * age"}},
    }.items(),
)
def test_a_large_targets_one_step_estimate_and_error_are_its_bootstraps(kind, keys, monkeypatch):
    keys = AGE | {"family": "continuous", "exchange": "summary", "shared_bias": 100} | keys
    plan = study(800, primary="fed_adaptive", estimators=["target_only", "fed_adaptive"], **keys)
    monkeypatch.setattr("flower_tfl.estimation.target_fit.has_tiny_cells", lambda _: True)
    result = tfl.simulate(plan, one_step_site(kind, 0, 1500), {"n": one_step_site(kind, 1, 600)})
    assert result._findings.estimates["fed_adaptive"].target_part == "one_step"
    errors = of(result, "target_only", "std_error")
    assert ((of(result, "fed_adaptive") - of(result, "target_only")).abs() < 0.2 * errors).all()
    assert of(result, "fed_adaptive", "std_error")["a"] == pytest.approx(errors["a"], rel=0.1)


def test_a_small_targets_one_step_estimate_is_not_shrunk_towards_the_sources(monkeypatch):
    """Without noise it must be the target's own effect, though the source's is 1 less."""
    plan = study(family="continuous", primary="fed_adaptive", shared_bias=100, **AGE)
    monkeypatch.setattr("flower_tfl.estimation.target_fit.has_tiny_cells", lambda _: True)
    target, source = patients(0, 24).eval("y = age / 10 + 1.5 * a"), patients(1, 400, "continuous")
    result = tfl.simulate(plan, target, {"north": source.eval("y = age / 10 + 0.5 * a + y / 1000")})
    assert of(result, "fed_adaptive")["a"] == pytest.approx(1.5, abs=1e-3)


# Weights for follow-up, and the influence of a row


def often_unseen(**keys):
    """Outcomes are missing, and treatment is given, mostly by age."""
    frame, random = patients(0, 150, "continuous"), np.random.default_rng(0)
    seen, a = (random.random(150) < expit((60 - frame.age) / 8) for _ in range(2))
    plan = study(family="continuous", missing_outcome="weight", clip=0.3, **AGE | keys)
    return designs_of(plan, frame.assign(y=frame.y.where(seen), a=a * 1))


def test_the_probability_of_being_seen_is_clipped():
    site = often_unseen()
    x, known = site.bases["follow_up"].columns.T, site.sample.outcomes.known
    seen = sm.GLM(known, x, sm.families.Binomial(), freq_weights=site.sample.counts).fit().predict()
    assert (seen[known] < 0.3).any()
    W = fit_follow_up(site, site.sample.shares[None]).W[0]
    np.testing.assert_allclose(W, known / np.maximum(seen, 0.3), rtol=1e-6)


def test_the_probability_of_being_uncensored_is_clipped():
    frame = patients(0, 40).assign(a=[0, 1] * 20, days=np.repeat([5, 20], [36, 4]), y=0)
    for clip, weight in ((0.01, 10), (0.25, 4)):
        plan = study(clip=clip, **AGE | SURVIVAL | {"covariates": []})
        site = designs_of(plan, frame)
        assert fit_follow_up(site, site.sample.shares[None]).W.max() == pytest.approx(weight)


def test_a_clipped_probability_does_not_move_with_a_rows_weight(monkeypatch):
    site = often_unseen(models={"outcome": "a", "follow_up": "age"})
    fit = fit_site(site, c := site.sample.shares[None])
    assert fit.follow_up.bounded.any() and fit.propensity.clipped.any()
    ends = [c * (1 + step * np.eye(c.size)) for step in (1e-4, -1e-4)]
    up, down = (fit_site(site, w / w.sum(1, keepdims=True), None, fit).P for w in ends)
    expected = (up - down).T / 2e-4
    monkeypatch.setattr("flower_tfl.estimation.pipelines.summary.MOST_LEVERAGE", 0)
    found = influence(site, fit)
    found = (found.direct + found.indirect())[: len(expected)]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_the_covariances_of_two_means_when_rows_are_alike_and_the_arms_spreads_differ():
    frame = patients(0, 200).assign(y=lambda f: f.ckd * (1 + 4 * f.a))
    site = designs_of(study(family="continuous", **AGE | {"covariates": []}), frame)
    assert len(site.sample.counts) == 4
    found = influence(site, fit_site(site, site.sample.shares[None]))
    to_psi = site.bases["outcome"].to_design(np.eye(2))
    robust = sm.OLS(frame.y, sm.add_constant(frame.a)).fit()
    for covariance, expected in (
        (found.sandwich(), robust.cov_HC3),
        (found.model_based(), robust.cov_HC1),
    ):
        np.testing.assert_allclose(to_psi.T @ covariance[2:, 2:] @ to_psi, expected, rtol=1e-8)


def test_without_covariates_a_rows_influence_is_that_through_kaplan_meier():
    random = np.random.default_rng(0)
    time, censored = random.integers(1, 6, 30) * 1.0, random.random(30) < 0.4
    sets, c = risk_sets(time, censored, np.zeros(30), 4.5), np.full((1, 30), 1 / 30)
    basis, by_weight = orthonormalise(np.ones((1, 30)), c[0]), random.normal(size=(1, 30))
    up, down = (
        fit_censoring(sets, basis, c * (1 + step * np.eye(30)), None).log_K
        for step in (1e-5, -1e-5)
    )
    found = fit_censoring(sets, basis, c, None).influence(by_weight)
    np.testing.assert_allclose(found, -by_weight @ (up - down).T / 2e-5, atol=1e-7)


def test_a_replicate_that_the_quick_cox_fit_gives_up_is_fitted_with_its_own_weights():
    random = np.random.default_rng(0)
    x, censored, c = random.normal(size=80), random.random(80) < 0.6, np.full((1, 80), 1 / 80)
    sets = risk_sets(random.exponential(size=80), censored, np.zeros(80), 9)
    basis, weights = orthonormalise(np.array([np.ones(80), x]), c[0]), random.dirichlet([1] * 80, 3)
    quick = fit_censoring(sets, basis, weights, fit_censoring(sets, basis, c, None))
    careful = fit_censoring(sets, basis, weights, None)
    np.testing.assert_allclose(careful.theta, quick.theta, atol=1e-7)


# Outcomes and curves


def test_person_time_is_relative_and_a_restricted_means_events_come_before_the_horizon():
    columns = {"y": np.array([1, 2, 1, 0, 0]), "days": np.array([2.0, 4, 12, 10, 2])}
    rate = KINDS["rate"].outcomes(study(family="count", time="days"), columns)
    np.testing.assert_allclose(rate.exposure, columns["days"] / 6)
    mean = KINDS["rmst"].outcomes(study(measure="rmst", **SURVIVAL), columns)
    assert list(mean.y) == [2, 4, 10, 10, 0]
    assert list(mean.events) == [True, True, False, False, False]


def test_risk_curves_are_standardised_cumulative_incidences():
    """Nobody is censored, and the patients with ckd are both treated more and at more risk."""
    random = np.random.default_rng(0)
    ckd = np.arange(600) % 2
    frame = pd.DataFrame({"ckd": ckd, "a": (random.random(600) < 0.25 + 0.5 * ckd) * 1})
    frame = frame.assign(days=random.exponential(12 - 8 * ckd), y=random.integers(1, 3, 600))
    keys = SURVIVAL | {"covariates": ["ckd"], "modifiers": [], "levels": {"y": ["0", "1", "2"]}}
    plan = study(5, estimators=["target_only"], min_sources=0, **keys)
    curves = tfl.simulate(plan, frame, {}, policy=OPEN)._findings.diagnostics.risk_curves
    for index, time in enumerate(curves.times):
        risks = ((frame.y == 1) & (frame.days <= time)).groupby([frame.a, ckd]).mean()
        found = [arm[index] for arm in curves.risks]
        np.testing.assert_allclose(found, risks.groupby("a").mean(), atol=1e-8)


# Missing covariates


def with_missing(frame, count, **keys):
    plan = study(missing_covariates="indicator", **AGE | keys)
    return sample_of(plan, frame.assign(age=frame.age.mask(np.arange(len(frame)) < count)))


def test_a_missing_indicator_needs_enough_patients_whose_outcome_is_known():
    frame = patients(0)
    for unseen, flagged in ((10, True), (11, False)):
        rows = frame.assign(y=frame.y.mask(frame.index < unseen))
        assert bool(with_missing(rows, 30, missing_outcome="weight").indicators.flagged) == flagged


def test_a_missing_value_is_filled_with_the_weighted_mean_and_the_fit_is_sent_unchanged():
    frame = patients(0).assign(w=lambda f: np.where(f.age > 60, 5, 1))
    sample = with_missing(frame, 60, sample_weights="w", models={"outcome": "a * age"})
    model = sample.study.model("outcome", "north")
    filled = sample.design(model)[model.names.index("age"), np.isnan(sample.columns["age"])]
    np.testing.assert_allclose(filled, np.average(frame.age[60:], weights=frame.w[60:]))
    psi = np.random.default_rng(0).normal(size=(1, len(model.names)))
    sent = sample.to_sent(model, psi) @ sample.every_arm(model, for_sources=True)
    np.testing.assert_allclose(sent, psi @ sample.every_arm(model))
    assert not sample.design(model)[model.names.index("a:age[(missing)]")].any()


# Rows on lines


def test_rows_just_off_a_line_are_not_condensed():
    x, off = np.random.default_rng(0).normal(size=(2, 600))
    columns = np.array([np.ones(600), x, x + 1e-5 * off])
    basis = orthonormalise(columns[:2], np.full(600, 1 / 600))
    assert condense(basis, np.zeros(600, dtype=int)) is not None
    assert condense(replace(basis, columns=columns), np.zeros(600, dtype=int)) is None


# Sensitivity to a shared bias


def test_each_arm_has_its_own_tipping_point_at_the_studys_level():
    """The first arm does nothing, and the second lowers the outcome."""

    def site(seed, rows):
        a, noise = np.arange(rows) % 3, np.random.default_rng(seed).normal(size=rows // 3)
        return pd.DataFrame({"a": a, "y": np.repeat(noise, 3) - 0.4 * (a == 2)})

    def run(bias):
        keys = {"covariates": [], "modifiers": [], "levels": {"a": [0, 1, 2]}, "level": 0.9}
        keys |= {"family": "continuous", "exchange": "summary", "estimators": ["fed_adaptive"]}
        plan = study(100, primary="fed_adaptive", shared_bias=bias, **keys)
        return tfl.simulate(plan, site(0, 45), {f"s{m}": site(m, 900) for m in range(1, 5)})

    none, point = run(0)._findings.sensitivity.tipping_points
    assert none is None
    below, above = (of(run(point * f), "fed_adaptive", "p_value")["a[2]"] for f in (0.9, 1.01))
    assert below < 0.1 < above


# Replicates and weights


def test_a_replicate_whose_follow_up_ends_before_the_horizon_is_lost():
    frame = patients(0, 12).assign(a=[0, 1] * 6, days=np.repeat([2, 5, 20], 4), y=[1] * 4 + [0] * 8)
    site = designs_of(study(**AGE | SURVIVAL | {"covariates": [], "measure": "rmst"}), frame)
    c = site.sample.shares * [np.ones(len(site.sample.shares)), site.sample.columns["days"] < 10]
    P = fit_site(site, c / c.sum(axis=1, keepdims=True)).P
    assert np.isfinite(P[0]).all() and np.isnan(P[1]).all()


def test_every_replicate_and_the_outcomes_sd_are_weighted():
    frame = patients(0, 50, "continuous").assign(w=np.arange(1, 51))
    sample = sample_of(study(family="continuous", sample_weights="w", **AGE), frame)
    w, y = sample.columns["w"], sample.outcome
    c = sample.replicate("", lambda _, c: {"c": c})["c"]
    times_drawn = 50 * (c / w) / (c / w).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(times_drawn, times_drawn.round(), atol=1e-9)
    W = np.where(y > 0, 3.0, 1)
    expected = np.sqrt(np.cov(y, aweights=w * W, ddof=0) * 50 / 49)
    assert sample.outcome_sd(W) == pytest.approx(expected)


# Diagnostics and effects

ALONE = {"family": "continuous", "estimators": ["target_only"], "min_sources": 0}


@pytest.mark.parametrize("rarer", [0, 1])
def test_events_and_non_events_count_alike_in_a_small_cell(rarer):
    def with_few(count):
        frame = patients(0)
        cell = (frame.a == 1) & (frame.sex == "M")
        y = np.where(cell.cumsum() <= count, rarer, 1 - rarer)
        return sample_of(study(), frame.assign(y=frame.y.mask(cell, y)))

    assert has_tiny_cells(with_few(2)) and not has_tiny_cells(with_few(3))
    assert sparse_events(with_few(4))[0].values["cells"] == ["a[1]:sex[M]"]
    assert not sparse_events(with_few(5))


def test_the_model_check_compares_each_arm_with_the_controls_alone():
    """The effects are 1 and 3 at every age, with hardly any noise."""
    frame = patients(0, 450, "continuous").assign(a=np.arange(450) % 3)
    frame = frame.assign(y=frame.y / 100 + frame.age / 10 + frame.a.map({0: 0, 1: 1, 2: 3}))
    plan = study(100, **ALONE | AGE | {"modifiers": ["age"], "levels": {"a": [0, 1, 2]}})
    (check,) = tfl.simulate(plan, frame, {})._findings.diagnostics.model_checks
    ranges = len(check.bins) // 2
    for found in (
        [one.robust.estimate for one in check.bins],
        [one.modelled for one in check.bins],
    ):
        np.testing.assert_allclose(found, np.repeat([1, 3], ranges), atol=0.01)
    assert max(one.robust.std_error for one in check.bins) < 0.01
    assert check.test.df == 2 * (ranges - 1)  # in each arm, the gaps sum to 0


def test_a_curves_error_includes_the_sampling_of_the_other_modifiers():
    frame = patients(0, family="continuous").eval("y = y / 1000 + a * (age / 10 + 3 * ckd)")
    plan = study(1000, **ALONE | AGE | {"covariates": ["age", "ckd"], "modifiers": ["age", "ckd"]})
    curve = tfl.simulate(plan, frame, {})._findings.estimates["target_only"].curves["age"]
    truth = 3 * frame.ckd.std() / np.sqrt(300)
    np.testing.assert_allclose([one.std_error for one in curve], truth, rtol=0.07)
