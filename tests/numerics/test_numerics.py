import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import OPEN, assert_same, patients, study
from scipy import stats
from scipy.special import expit
from threadpoolctl import threadpool_limits

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.numerics import basis as basis_module
from flower_tfl.numerics import solver, uncertain
from flower_tfl.numerics.arrays import MANY_ROWS, sum_over_rows
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.chunked import probability_of_arm, residuals_of
from flower_tfl.numerics.equations import Equations, determined, fitted
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT
from flower_tfl.numerics.quick_newton import ACCURACY
from flower_tfl.numerics.solver import STEEPEST, condense
from flower_tfl.numerics.uncertain import Draws, simultaneous_critical_value, two_sided_p


def regression(family, basis, weights, response):
    return Equations(family, basis, weights, response=response)


def weights_of(draws, merged=None):
    return np.vstack([block for _, block in draws.blocks(merged, 1)])


def basis_of(*columns, draws=0):
    design = np.vstack([np.ones(len(columns[0])), *columns]).astype(float)
    return orthonormalise(design, np.full(design.shape[1], 1 / design.shape[1]), draws)


def fit_once(family, basis, response):
    rows = len(response)
    equations = regression(family, basis, np.full((1, rows), 1 / rows), response)
    return equations, solver.solve(equations)


def large_site(columns, rows, replicates):
    random = np.random.default_rng(0)
    x = random.normal(size=(columns, rows))
    y = (random.random(rows) < expit(x[0] - 1)) * 1.0
    return x, y, basis_of(*x), weights_of(Draws(0, replicates, False, rows))


def test_resampling_is_multinomial():
    counts = weights_of(Draws(0, 4000, False, 37)) * 37
    np.testing.assert_allclose(counts, counts.round(), atol=1e-12)
    np.testing.assert_allclose(counts.sum(axis=1), 37)
    assert stats.chisquare(counts.round().sum(axis=0)).pvalue > 0.001
    assert (counts == 0).mean() == pytest.approx((36 / 37) ** 37, abs=0.005)


@pytest.mark.parametrize("bayesian", [False, True])
def test_a_cluster_has_one_weight(bayesian):
    cluster = np.repeat(np.arange(8), np.arange(1, 9))
    weights = weights_of(Draws(0, 50, bayesian, len(cluster), cluster))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert all(np.ptp(weights[:, cluster == one], axis=1).max() == 0 for one in range(8))
    assert (weights > 0).all() == bayesian


@pytest.mark.parametrize("large", [False, True])
def test_every_replicate_matches_statsmodels(monkeypatch, large):
    random, rows = np.random.default_rng(0), 6000
    x = random.normal(size=(3, rows))
    y = (random.random(rows) < expit(x[0] - 0.5 * x[1])).astype(float)
    if large:
        monkeypatch.setattr(basis_module, "PAIR_CELLS", 100)
    basis, weights = basis_of(*x, draws=rows), weights_of(Draws(0, 12, False, rows))
    assert basis.replicates_share_hessian == large
    start = fit_once(LOGIT, basis, y)[1]
    monkeypatch.setattr(solver, "solve_safely", None)  # the quick path must do it all
    found = solver.solve(regression(LOGIT, basis, weights, y), start)
    for beta, own in zip(basis.to_design(found.theta), weights, strict=True):
        fit = sm.GLM(y, sm.add_constant(x.T), sm.families.Binomial(), freq_weights=own * rows).fit()
        np.testing.assert_allclose(beta, fit.params, atol=2e-7)


@pytest.mark.parametrize(
    ("family", "theirs"),
    [(LOGIT, sm.families.Binomial), (LOG, sm.families.Poisson), (IDENTITY, sm.families.Gaussian)],
)
def test_general_weights_and_fractional_responses(monkeypatch, family, theirs):
    random, rows = np.random.default_rng(0), 2000
    x = random.normal(size=(2, rows))
    y = expit(x[0] + random.normal(size=rows))
    case = random.uniform(1, 3, rows) * (random.random(rows) < 0.55) / rows
    weights = np.vstack([case, case * weights_of(Draws(0, 8, False, rows)) * rows])
    basis = basis_of(*x)
    monkeypatch.setattr(solver, "solve_safely", None)
    start = solver.solve(regression(family, basis, weights[:1], y))
    found = solver.solve(regression(family, basis, weights[1:], y), start)
    betas = basis.to_design(np.vstack([start.theta, found.theta]))
    for beta, own in zip(betas, weights, strict=True):
        design, kept = sm.add_constant(x.T), own > 0
        fit = sm.GLM(y[kept], design[kept], theirs(), var_weights=own[kept] * rows).fit(tol=1e-12)
        np.testing.assert_allclose(beta, fit.params, atol=2e-7)


@pytest.mark.parametrize("family", [LOGIT, LOG, IDENTITY])
@pytest.mark.parametrize("count", [1, 3, 8])
def test_masked_totals_come_back_unsolved(family, count):
    x, y = np.arange(50) % 7, (np.arange(50) % 3 == 0).astype(float)
    basis, weights = basis_of(x), weights_of(Draws(0, count, True, 50))
    totals = regression(family, basis, weights, y).totals
    totals[0] = np.nan
    found = solver.solve(Equations(family, basis, weights, totals), fit_once(family, basis, y)[1])
    assert list(found.solved) == list(found.regular) == [False] + [True] * (count - 1)
    assert not found.theta[0].any()


def test_an_extreme_tilt_is_reached_by_safe_steps():
    x = np.random.default_rng(0).lognormal(0, 1.5, 500)
    basis, wanted = basis_of(x), np.array([[1, 0.9 * x.max()], [1, 1.01 * x.max()]])
    found = solver.solve(Equations(LOG, basis, np.full((2, 500), 1 / 500), basis.project(wanted)))
    assert list(found.solved) == [True, False]
    assert fitted(LOG, found.theta[0], basis.columns) @ x / 500 == pytest.approx(wanted[0, 1])


def test_under_separation_fitted_values_converge():
    group = np.repeat([0, 1], 20)
    y = np.where(group == 1, 1.0, np.arange(40) % 4 == 0)
    basis = basis_of(group)
    _, found = fit_once(LOGIT, basis, y)
    assert found.solved[0] and not found.regular[0]
    np.testing.assert_allclose(
        fitted(LOGIT, found.theta[0], basis.columns), np.where(group, 1, 0.25), atol=1e-9
    )


@pytest.mark.parametrize(("row", "expected"), [((1, 0), True), ((2, 0), True), ((1, 1), False)])
def test_a_prediction_between_two_separated_groups_is_arbitrary(row, expected):
    always, never = np.repeat([[0, 1, 0], [0, 0, 1]], 12, axis=1)
    basis = basis_of(always, never)
    equations, found = fit_once(LOGIT, basis, np.where(always + never, always, np.arange(36) % 2.0))
    rows = basis.project(np.array([[1.0, *row]])).T
    assert determined(equations, found, lambda: rows, lambda _: np.array([True]))[0] == expected


def test_memory_does_not_grow_with_replicates(monkeypatch):
    monkeypatch.setattr(uncertain, "BLOCK_CELLS", 2**17)
    monkeypatch.setattr(uncertain, "keep_heap", lambda: None)
    target, source, peaks = (
        patients(0),
        patients(1, 12_000).assign(age=lambda f: f.age + f.index / 1e6),
        [],
    )
    for replicates in (10, 10, 100):
        tracemalloc.start()
        tfl.simulate(study(replicates, estimators=["fed_ss"]), target, {"large": source})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2e6  # all 100 rows of weights would be 9.6 MB for each copy


def test_a_wide_design_never_builds_all_its_column_products():
    random = np.random.default_rng(0)
    basis, weights = basis_of(*random.normal(size=(99, 4000))), random.random((6, 4000))
    tracemalloc.start()
    grams = basis.gram(weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6  # they would take 160 MB
    np.testing.assert_allclose(grams[5], (basis.columns * weights[5]) @ basis.columns.T, atol=1e-9)


@pytest.mark.parametrize(("rows", "threaded"), [(9000, False), (60_000, True)])
def test_only_a_large_pass_goes_to_threads_and_its_sum_is_the_same(rows, threaded):
    values, sums, seen = np.random.default_rng(0).normal(size=(60, rows)), [], set()

    def term(chunk):
        seen.add((threading.current_thread() is threading.main_thread(), np.geterr()["over"]))
        return values[:, chunk].sum(axis=1)

    for threads in (1, 2, 3):
        seen.clear()
        with threadpool_limits(threads), np.errstate(over="ignore"):
            sums.append(sum_over_rows(term, values.shape))
        assert seen == {(threads == 1 or not threaded, "ignore")}
        np.testing.assert_array_equal(sums[-1], sums[0])
    np.testing.assert_allclose(sums[0], values.sum(axis=1), atol=1e-10)


def test_simultaneous_critical_values():
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 5)) / 2)
    assert simultaneous_critical_value(np.diag([1.0, 2, 3, 4, 5]), 0.95) == pytest.approx(
        sidak, abs=0.01
    )
    assert simultaneous_critical_value(np.ones((3, 3)), 0.95) == pytest.approx(1.96, abs=0.01)


def test_small_p_values_do_not_round_to_zero():
    assert two_sided_p(20, 1) == pytest.approx(2 * stats.norm.sf(20), rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["setting-3", "count", "censoring"])
def test_single_precision_at_large_sites_agrees_with_statsmodels(name):
    draw = scenarios.generate(name, 0, target_rows=700, sources=1, replicates=10)
    assert min(len(draw.sources["source01"]), 2 * len(draw.target)) > MANY_ROWS
    with warnings.catch_warnings(action="ignore"):
        found = [
            tfl.simulate(draw.study, draw.target, draw.sources, engine=engine)
            for engine in ("batched", "statsmodels")
        ]
    assert_same(*found, 1e-6)


@pytest.mark.parametrize("family", [LOGIT, LOG])
def test_replicates_of_a_large_site_are_as_good_as_their_own_fits(family):
    _, y, basis, weights = large_site(columns=4, rows=3000, replicates=20)
    found = solver.solve(regression(family, basis, weights, y), fit_once(family, basis, y)[1])
    exact = [solver.solve(regression(family, basis, one[None], y)).theta[0] for one in weights]
    np.testing.assert_allclose(found.theta, exact, atol=2e-7, rtol=0)


@pytest.mark.parametrize("family", [LOGIT, LOG])
@pytest.mark.parametrize("rows", [400, 70_000])
def test_rows_on_lines_are_condensed_and_give_a_known_solution(family, rows):
    random = np.random.default_rng(0)
    x, group = (
        random.lognormal(0, 0.4, rows),
        np.minimum(np.arange(rows) // 20, 1 + np.arange(rows) % 2),
    )
    basis, weights = (
        basis_of(x, group == 1, x * (group == 1)),
        weights_of(Draws(0, 12, False, rows)),
    )
    few = condense(basis, group)
    assert len(few.kept) == 20 and few.basis.columns.shape[1] == 20 + 2 * 32
    beta = random.normal([-1, 0.3, 0.2, 0], 0.1, (2, 12, 4))
    beta[1, 0, 1] = 1.5 * STEEPEST / (np.ptp(x) / 2)
    truth = beta @ np.linalg.inv(basis.to_design(np.eye(4)))
    totals = fitted(family, truth, basis.columns) * weights @ basis.columns.T
    interpolated = fitted(family, truth[0], few.basis.columns) * few.weights(weights)
    np.testing.assert_allclose(interpolated @ few.basis.columns.T, totals[0], atol=1e-10, rtol=0)
    totals[0, 5] = np.nan
    found = few.solve(family, weights, totals, truth + random.normal(0, 0.1, truth.shape), 1)
    truth[0, 5] = truth[1, 0] = np.nan  # masked, and too steep to be trusted
    np.testing.assert_allclose(found, truth, atol=ACCURACY, rtol=0)


def test_rows_that_fill_a_plane_are_not_condensed():
    basis = basis_of(*np.random.default_rng(0).normal(size=(2, 600)))
    assert condense(basis, np.arange(600) % 2) is None


@pytest.mark.slow
@pytest.mark.parametrize("modifiers", [["x1", "x3"], ["x1", "x2"]])
def test_a_steep_modifier_agrees_with_statsmodels(modifiers):
    """Some replicates are solved on few rows and some on all; with two amounts, all are."""
    draw = scenarios.generate("setting-1", 0, sources=2, replicates=20)
    plan = tfl.Study(**draw.study.model_dump() | {"modifiers": modifiers, "models": {}})
    random = np.random.default_rng(0)
    target, *sources = (
        rows.assign(y=random.logistic(1.3 * rows.x1) > 0)
        for rows in (draw.target, *draw.sources.values())
    )
    found = [
        tfl.simulate(plan, target, dict(zip("ab", sources, strict=True)), engine=engine)
        for engine in ("batched", "statsmodels")
    ]
    assert_same(*found, 1e-6)


@pytest.mark.parametrize("family", [LOGIT, LOG])
def test_the_last_pass_gives_fitted_values_even_of_replicates_solved_otherwise(family):
    x, y, basis, weights = large_site(columns=3, rows=2000, replicates=30)
    weights[4] *= np.exp(3 * y * x[1]) / np.exp(3 * y * x[1]).mean()  # far from the start
    found = solver.solve(regression(family, basis, weights, y), fit_once(family, basis, y)[1])
    last, exact = found.last_pass, fitted(family, found.theta, basis.columns)
    assert (
        found.regular.all()
        and list(np.abs(last.theta - found.theta).max(1) < 1e-4).count(True) > 25
    )
    residuals = np.asarray(residuals_of(y, family, found.theta, basis.columns, last))
    np.testing.assert_allclose(y - residuals, exact, rtol=2e-6, atol=2e-7)
    if family is LOGIT:
        own = np.asarray(probability_of_arm(y, [found.theta], basis.columns, last))
        np.testing.assert_allclose(own, np.where(y, exact, 1 - exact), rtol=2e-6)


def test_a_row_whose_odds_overflow_in_single_precision_loses_no_replicate():
    draw = scenarios.generate("setting-1", 0, sources=6, replicates=12)
    rows = pd.concat(draw.sources.values(), ignore_index=True)
    rows.loc[0, ["x2", "trt", "y"]] = 160, 1, 1
    models = dict(draw.study.models) | {"tilting": "x1"}
    plan = tfl.Study(**draw.study.model_dump() | {"models": models})
    found = [
        tfl.simulate(plan, draw.target, {"north": rows}, policy=OPEN, engine=engine)
        for engine in ("batched", "statsmodels")
    ]
    assert found[0].sites().failed_replicates.iloc[1] == 0
    assert_same(*found, 1e-6)
