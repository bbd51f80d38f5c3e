import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, of, patients, row, sites, study
from scipy import stats

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.estimation.estimators import pool
from flower_tfl.estimation.pooling.adaptive import GRID, Borrowing, make_prior
from flower_tfl.numerics.uncertain import Uncertain


def with_a_bad_source(**changes):
    """Both of `bad`'s models miss a strong confounder."""
    target, sources = sites(4, "continuous", 1, 1500)
    bad = patients(9, 3000, "continuous")
    bad["a"] = (np.random.default_rng(0).logistic(size=3000) < (bad.age - 60) / 5).astype(int)
    bad["y"] += bad.a * 0.5 + (bad.age - 60) / 5
    own = {"bad": {"propensity": "sex", "outcome": "a + sex"}}
    plan = study(80, family="continuous", modifiers=["age"], sites=own, **changes)
    return tfl.simulate(plan, target, sources | {"bad": bad}), target, sources


@pytest.mark.parametrize("rule", ["joint", "each"])
def test_selection_excludes_a_source_whose_adjustment_fails(rule):
    result, target, sources = with_a_bad_source(selection={"rule": rule})
    assert list(result.sites().status) == ["target", "excluded", "selected"]
    assert (row(result, "bad").used_by, row(result, "bad").weight) == ("fed_ss_naive, fed_ss", 0)
    assert row(result, "north").weight == pytest.approx(1500 / 1800)
    without = tfl.simulate(study(80, family="continuous", modifiers=["age"]), target, sources)
    for name in ("fed_bs", "fed_transport", "fed_adaptive"):
        np.testing.assert_allclose(of(result, name), of(without, name), atol=1e-8)


def test_the_rule_none_keeps_every_source():
    result, *_ = with_a_bad_source(selection={"rule": "none"})
    assert row(result, "bad").status == "selected" and row(result, "bad").p_value < 0.001
    assert list(of(result, "fed_bs")) == list(of(result, "fed_ss"))


def test_with_none_selected_the_result_is_the_targets_and_says_so():
    result = tfl.simulate(study(selection={"level": 1e-9}), *sites())
    assert set(result.sites().status[1:]) == {"excluded"}
    for name in ("fed_bs", "fed_transport", "fed_adaptive"):
        assert list(of(result, name, "std_error")) == list(of(result, "target_only", "std_error"))
    assert any("the target's alone" in text for text in result.warnings)


@pytest.mark.parametrize("rule", ["joint", "each"])
def test_with_saturated_models_sources_are_kept(rule):
    result = tfl.simulate(
        study(covariates=["sex"], levels={"sex": ["F", "M"]}, selection={"rule": rule}), *sites()
    )
    assert list(result.sites().p_value[1:]) == [1, 1]


def test_a_reversed_effect_is_selected_but_shown_to_differ():
    target = patients(0, 1500, "continuous")
    result = tfl.simulate(
        study(60, family="continuous"),
        target,
        {"odd": patients(1, 3000, "continuous", effect=-1.5)},
    )
    odd = row(result, "odd")
    assert odd.status == "selected" and odd.difference_p_value < 1e-6
    assert any("effect at 'odd' differs" in text for text in result.warnings)
    assert odd.difference_low < -2 < odd.difference_high
    # fed_adaptive lets go of it, and fed_transport cannot.
    assert of(result, "fed_adaptive")["a"] == pytest.approx(
        of(result, "target_only")["a"], abs=0.05
    )
    assert of(result, "fed_transport")["a"] < -0.5


def test_a_wild_target_only_does_not_exclude_every_source():
    """In this data set one large 1/π takes `target_only` to the edge of its range."""
    draw = scenarios.generate("setting-3", 262, replicates=100)
    result = tfl.simulate(draw.study, draw.target, draw.sources)
    assert of(result, "target_only")["trt:x1"] > 5
    assert of(result, "fed_bs")["trt:x1"] == pytest.approx(draw.truth["trt:x1"], abs=0.6)


def test_only_other_sources_stand_in_for_one_that_lost_a_replicate():
    values = {"t": [1, 9, 9, 9], "small": [50, np.nan, 50, np.nan], "large": [5, 6, np.nan, np.nan]}
    parts = {site: Uncertain(np.array(own, dtype=float)[:, None]) for site, own in values.items()}
    pooled = pool(parts, {"t": 0.2, "small": 0.1, "large": 0.7}, "t").draws[:, 0]
    np.testing.assert_allclose(pooled, [8.7, 8.7 + 0.2 * 8 + 0.8 * 1, np.nan, np.nan])


def test_all_weight_on_the_target_is_target_only():
    result = tfl.simulate(study(weights={"target": 2, "north": 0, "south": 0}), *sites())
    assert (
        list(of(result, "fed_ss")) == list(of(result, "target_only"))
        and row(result, "north").used_by == ""
    )


@pytest.mark.parametrize("primary", ["fed_bs", "fed_ss_naive", "fed_adaptive"])
def test_leaving_one_out_is_running_without_it(primary):
    (target, sources), plan = sites(count=3), study(modifiers=["age"], primary=primary)
    found = tfl.simulate(plan, target, sources).leave_one_out().query("left_out == 'south'")
    del sources["south"]
    rerun = tfl.simulate(plan, target, sources)
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(found[column], of(rerun, primary, column), atol=1e-7)


def test_an_estimator_does_not_depend_on_which_others_are_asked_for():
    everything = tfl.simulate(study(), *sites())
    for name in ("target_only", "fed_ss_naive", "fed_bs", "fed_adaptive"):
        alone = tfl.simulate(study(estimators=[name]), *sites())
        np.testing.assert_allclose(
            of(alone, name, "std_error"), of(everything, name, "std_error"), atol=1e-7
        )


@pytest.mark.parametrize("bias", [0, 0.3])
def test_fed_adaptive_against_joint_normal_conditioning(bias):
    """The same mixture by brute force: all sites in one normal vector, with a nearly flat mean."""
    random = np.random.default_rng(0)
    spread = (
        np.linalg.qr(np.column_stack([np.ones(41), random.normal(size=(41, 8))]))[0][:, 1:]
        * 40**0.5
    )
    estimates, errors = random.normal(0, 0.3, (4, 2)), [0.4, 0.1, 0.2, 0.15]
    # Replicates with exactly these variances, and no covariance between sites.
    stacks = [
        Uncertain(np.vstack([y, y + errors[m] * spread[:, 2 * m : 2 * m + 2]]))
        for m, y in enumerate(estimates)
    ]
    prior = make_prior(np.array([[[1.0], [0]], [[1], [1]]]), np.ones(1), 0.5)
    found = Borrowing(prior, dict(zip("pqr", stacks[1:], strict=True))).posterior(
        "pqr", stacks[0], bias
    )

    edges = [0, *np.sqrt(GRID[1:] * GRID[:-1]), np.inf]
    level, effect, parts = np.outer([1, 0.5], [1, 0.5]), np.diag([0.0, 1]), []
    for i, j, outlier in np.ndindex(6, 6, 2):
        between = np.linalg.inv(level / (0.5 * GRID[i]) ** 2 + effect / (0.5 * GRID[j]) ** 2)
        truths = np.kron(np.ones((4, 4)), 1e5 * np.eye(2)) + np.kron(np.eye(4), between)
        truths[:2, :2] += (outlier * 0.25 + bias**2) * np.linalg.inv(level + effect)
        total = truths + np.diag(np.repeat(errors, 2) ** 2)
        mass = np.prod(np.diff(stats.halfnorm.cdf(edges))[[i, j]]) * (0.2 if outlier else 0.8)
        gain = np.linalg.solve(total, truths[:, :2]).T
        likelihood = stats.multivariate_normal(cov=total).pdf(estimates.ravel())
        parts.append(
            (mass * likelihood, gain @ estimates.ravel(), truths[:2, :2] - gain @ truths[:, :2])
        )
    weights, means, covariances = (np.array(one) for one in zip(*parts, strict=True))
    expected = np.average(covariances, 0, weights) + np.cov(means.T, aweights=weights, bias=True)
    np.testing.assert_allclose(found.theta.value, np.average(means, 0, weights), atol=1e-5)
    np.testing.assert_allclose(found.theta.covariance, expected, atol=1e-5)
    assert sum(found.shares) == pytest.approx(1)


def test_fed_adaptive_adds_the_variance_that_sites_share():
    random = np.random.default_rng(0)
    prior = make_prior(np.array([[[1.0], [0]], [[1], [1]]]), np.ones(1), 0.5)
    common = Uncertain(np.vstack([np.zeros(2), random.normal(0, 0.3, (400, 2))]))
    sources = dict.fromkeys("abcdefghijklmnopqrst", common)
    assert (
        np.diag(
            Borrowing(prior, sources).posterior(list(sources), common, 0).theta.covariance
        ).min()
        > 0.8 * 0.3**2
    )


def test_simulate_takes_no_sources_if_the_study_allows():
    alone = tfl.simulate(study(min_sources=0), patients(0), {})
    assert alone.tidy().groupby("term").estimate.nunique().eq(1).all()


def test_the_generator_knows_the_papers_truth():
    draw = scenarios.generate("setting-1", 0)
    np.testing.assert_allclose(
        list(draw.truth.values()), [-0.20550, 0.42323, 0.09787, 0.44683], atol=1e-5
    )
    pd.testing.assert_frame_equal(draw.target, scenarios.generate("setting-1", 0).target)
    assert_same(*(tfl.simulate(study(5), *sites(), seed=3) for _ in range(2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["count", "continuous", "clustered", "effects"])
def test_a_huge_target_recovers_each_scenarios_truth(name):
    draw = scenarios.generate(name, 1, target_rows=60_000, sources=0, replicates=20)
    plan = tfl.Study(
        **draw.study.model_dump()
        | {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}
    )
    table = tfl.simulate(plan, draw.target, {}).tidy()
    assert ((table.estimate - list(draw.truth.values())).abs() < 4 * table.std_error).all()
    assert table.std_error.max() < 0.04
