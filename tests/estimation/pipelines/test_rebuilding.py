"""Replicates that the target rebuilds from a summary, against what the source itself would send."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import of, patients, study
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.pipelines import gather_evidence
from flower_tfl.estimation.pipelines.summary import linear_predictions, rebuild
from flower_tfl.runtime.simulation.given_sites import gather_sites

pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")
MODELS = {"outcome": "a", "tilting": "age + ckd", "propensity": "age"}


def exchange(plan, target, source):
    """The target, and the source's answer to its request with any means."""
    home, north = gather_sites(plan, [("home", target), ("north", source)], 0, None)
    asking = ask(home, plan)

    def answer(means=asking.R[0]):
        request = replace(asking.request, means=replace(asking.request.means, values=means[None]))
        return draft_reply(north, lambda: request).reply.content

    return asking, answer


def rebuilt(target, answer, **changes):
    psi = {"north": answer.outcome_coefficients.values}
    slopes = linear_predictions(target.sample, target.study.model("outcome", "north"), psi)[1]
    errors = rebuild(target, "north", replace(answer.summary, **changes), slopes["north"])
    return errors.P, errors.G, errors.untilted_P


def test_each_replicate_moves_as_the_source_would_with_that_replicates_means():
    plan = study(4, exchange="summary", modifiers=[], models=MODELS)
    target, answer = exchange(plan, patients(0, 3000), patients(1, 600, shift=0.3))
    P, G, _ = rebuilt(target, answer(), covariance=0 * answer().summary.covariance)

    def refitted(means):
        sent = answer(means)
        control, treated = expit(sent.outcome_coefficients.values[0].cumsum())
        return np.array([*sent.augmentation.values[0], control + treated, treated])

    steps = 1e-3 * (target.R - target.R[0])
    expected = [(refitted(target.R[0] + one) - refitted(target.R[0] - one)) / 2e-3 for one in steps]
    assert np.abs(expected).max(axis=0).min() > 1e-5
    np.testing.assert_allclose(np.hstack([P, G]), expected, atol=1e-8)


def test_the_targets_sampling_error_reaches_the_estimate_through_the_jacobian():
    """The effect is 2x, the outcome model ignores x, and the source is all but exact."""
    random = np.random.default_rng(0)
    target, source = (
        pd.DataFrame({"x": random.normal(size=rows), "a": np.arange(rows) % 2}).eval("y = 2*a*x")
        for rows in (100, 20_000)
    )
    keys = {"family": "continuous", "covariates": ["x"], "modifiers": [], "levels": {}}
    keys |= {"models": {"outcome": "a"}, "estimators": ["fed_ss", "fed_transport"]}
    plan = study(1000, exchange="summary", selection={"rule": "none"}, **keys)
    result = tfl.simulate(plan, target, {"north": source})
    truth = 2 * target.x.std() / 100**0.5
    assert of(result, "fed_transport", "std_error")["a"] == pytest.approx(truth, rel=0.07)


def test_with_the_means_fixed_the_replicates_have_the_covariance_that_was_sent():
    plan = study(exchange="summary", modifiers=[], models=MODELS)
    target, answer = exchange(plan, patients(0), patients(1, 600, shift=0.5))
    sent = answer().summary
    P, _, untilted = rebuilt(target, answer(), jacobian=0 * sent.jacobian)
    np.testing.assert_allclose(np.cov(P[1:].T), sent.covariance[:2, :2], rtol=1e-8)
    np.testing.assert_allclose(np.cov(untilted[1:].T), sent.naive_covariance, rtol=1e-8)


def test_the_untilted_covariance_does_not_depend_on_the_target():
    plan = study(exchange="summary", modifiers=[], models=MODELS)
    one, other = (
        exchange(plan, patients(0, shift=shift), patients(1, 600))[1]().summary
        for shift in (0, 0.4)
    )
    assert not one.model_based and not other.model_based
    assert not np.allclose(one.covariance, other.covariance, rtol=0.05)
    np.testing.assert_allclose(one.naive_covariance, other.naive_covariance, rtol=1e-8)


def test_with_missing_values_the_jacobian_is_by_the_mean_of_those_who_have_one():
    """Exactly so where the source needs no tilt, and the patients with an age keep their share."""
    models = MODELS | {"tilting": "age"}
    plan = study(exchange="summary", modifiers=[], models=models, missing_covariates="indicator")
    rows = patients(1, 600).assign(age=lambda frame: frame.age.mask(frame.index < 200))
    target, answer = exchange(plan, rows, rows)
    up, down = (answer(target.R[0] + [0, step]) for step in (1e-3, -1e-3))
    slope = (up.outcome_coefficients.values - down.outcome_coefficients.values)[0] / 2e-3
    np.testing.assert_allclose(answer().summary.jacobian[2:, 0], slope, rtol=1e-4)


def test_a_sources_few_clusters_bound_the_degrees_of_freedom():
    plan = study(60, exchange="summary", modifiers=[], models=MODELS, bootstrap={"cluster": "ward"})
    frames = (patients(seed, 600).assign(ward=np.arange(600) % 25) for seed in (0, 1))
    target, answer = exchange(plan, *frames)
    assert gather_evidence(target, {"north": answer()})["north"].P.df == 24


def test_sources_count_by_their_size_in_the_prediction_and_the_outcomes_sd():
    plan = study(family="continuous", exchange="summary", models=MODELS, target_data="covariates")
    target, answer = exchange(plan, patients(0), patients(1, family="continuous"))
    sent = answer()

    def constant(rows, value):
        psi = replace(sent.outcome_coefficients, values=np.array([[value, 0.0]]))
        return replace(sent, rows=rows, outcome_sd=value, outcome_coefficients=psi)

    answers = {"small": constant(100, 1), "large": constant(300, 5)}
    estimation = Estimation(target, gather_evidence(target, answers))
    np.testing.assert_allclose(estimation.predictions.mean(("small", "large")), (1 + 3 * 5) / 4)
    assert estimation.outcome_sd == pytest.approx(np.sqrt((1 + 3 * 25) / 4))
    assert (estimation.size["small"], estimation.size["large"]) == (100, 300)
