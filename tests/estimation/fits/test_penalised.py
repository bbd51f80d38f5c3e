"""Penalised adjustment, against independent fits, the GLMs and a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, logit
from small_sites import CASES, KINDS, Design, network

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.clients.holding import ask, respond
from flower_tfl.data.inspection import load_table
from flower_tfl.estimation.fits import ridge as ridge_models
from flower_tfl.estimation.fits.ridge_augmentation import augment, fit_ridge_models, tilted_to
from flower_tfl.estimation.population import has_infinite_ratio
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.estimation.samples.designs import make_designs
from flower_tfl.estimation.samples.sample import make_sample
from flower_tfl.protocol import codec, files
from flower_tfl.runtime.simulation.given_sites import gather_sites

KEYS = {"outcome": "y", "treatment": "a", "family": "binary", "covariates": ["x", "flag"]}
KEYS |= {"exchange": "summary", "adjustment": "penalised", "primary": "fed_adaptive"}


def cohort(seed, rows=60, effect=-0.7, intercept=0, shift=0):
    random = np.random.default_rng(seed)
    x, flag, m = random.normal(shift, 1, rows), *random.binomial(1, 0.4, (2, rows))
    a = random.binomial(1, expit(0.6 * x))
    y = random.binomial(1, expit(intercept + 0.7 * x - 0.5 * flag + effect * a))
    return pd.DataFrame({"x": 50 + 10 * x, "flag": flag, "m": m, "a": a, "y": y})


def fitted(frame, R=None, **keys):
    plan = tfl.Study(**KEYS | keys)
    sample = make_sample(plan, load_table(plan, frame, "site"), 0, BATCHED, plan.variables)
    site = make_designs(sample, "site")
    models = fit_ridge_models(site)
    return augment(site, None, models if R is None else tilted_to(R, site, models, None))


def run(target, sources, **keys):
    named = (
        sources if isinstance(sources, dict) else {f"s{i}": one for i, one in enumerate(sources)}
    )
    return tfl.simulate(tfl.Study(**KEYS | keys), target, named)


def term(result, name="a", estimator="fed_adaptive"):
    return result.tidy().set_index(["estimator", "term"]).loc[estimator, name]


def messages(target, source, **keys):
    plan = tfl.Study(**KEYS | keys)
    home, other = gather_sites(plan, [("home", target), ("north", source)], 0, None)
    request = ask(home, plan).request
    return request, respond(other, lambda: request)


def test_psi_is_the_posterior_mode_under_the_stated_priors():
    frame = cohort(0, 40)
    x, flag = (frame.x - frame.x.mean()) / frame.x.std(ddof=0), frame.flag - frame.flag.mean()
    design = np.column_stack([np.ones(40), 2 * frame.a - 1, x, flag])
    centre, sds = [logit((frame.y.sum() + 0.5) / 41), 0, 0, 0], np.array([1.5, 1.5, 1, 1])

    def objective(b):
        loss = np.logaddexp(0, design @ b) - frame.y * (design @ b)
        return loss.sum() + np.sum(((b - centre) / sds) ** 2) / 2

    mode = minimize(objective, np.zeros(4), method="BFGS", jac="3-point", tol=1e-9).x
    own = np.column_stack([np.ones(40), frame.a, frame.x, frame.flag])
    np.testing.assert_allclose(own @ fitted(frame).psi.coefficients, design @ mode, atol=1e-6)


def test_the_quick_leave_one_out_loss_is_near_the_exact_one():
    frame = cohort(1, 50)
    z, a = np.stack([np.ones(50), (frame.x - 50) / 10, frame.flag]), frame.a.to_numpy()

    def fit(rows):
        def objective(b):
            return np.sum((np.logaddexp(0, b @ z) - a * (b @ z))[rows]) + b @ b / 2

        return minimize(objective, np.zeros(3)).x

    left_out = np.array([fit(np.arange(50) != i) @ z[:, i] for i in range(50)])
    theta = fit(slice(None))
    inverse = np.linalg.inv(z * (expit(theta @ z) * expit(-theta @ z)) @ z.T + np.eye(3))
    quick = ridge_models._leave_one_out_loss(z, a, np.ones(50), theta[None], inverse[None])
    exact, in_sample = (np.logaddexp(0, one) - a * one for one in (left_out, theta @ z))
    assert (np.abs(quick[0] - exact) < 0.1 * (exact - in_sample)).all()


def test_pi_is_shrunk_in_a_trial_and_not_where_treatment_is_confounded():
    confounded = cohort(2, 400)
    plain = sm.Logit(confounded.a, sm.add_constant(confounded[["x", "flag"]])).fit(disp=0).predict()
    assert np.abs(fitted(confounded).propensity.of_arm(1) - plain).max() < 0.06
    spreads = [
        fitted(cohort(seed, 40).assign(a=np.arange(40) % 2)).propensity.of_arm(1).std()
        for seed in range(9)
    ]
    assert np.median(spreads) < 0.01  # by maximum likelihood it is about 0.1


@pytest.mark.parametrize(("mean", "is_matched"), [(53, True), (70, False), (500, False)])
def test_the_tilt_matches_what_it_can_and_keeps_half_the_rows(mean, is_matched):
    frame = cohort(3, 80)
    tilt = fitted(frame, np.array([[1, mean, 0.4]])).tilt
    reached = tilt.weights[0] @ frame.x
    assert tilt.weights.sum() == pytest.approx(1) and tilt.effective_n[0] >= 40
    assert abs(reached - mean) < 0.01 if is_matched else frame.x.mean() + 2 < reached < 62


@pytest.mark.parametrize("family", ["binary", "continuous"])
def test_an_effective_size_gives_the_variance_of_a_small_sites_answer(family):
    """The covariates and arms stay, and the outcomes are drawn again."""
    target, frame, random = cohort(0, 400), cohort(4, 70, shift=0.4), np.random.default_rng(0)
    plan = tfl.Study(**KEYS | {"family": family, "estimators": ["fed_adaptive"]})
    request = ask(gather_sites(plan, [("home", target)], 0, None)[0], plan).request
    z = np.stack([np.ones(400), np.ones(400), target.x, target.flag])
    sides, sizes = [], []
    for _ in range(150):
        y = random.binomial(1, 0.5, 70) if family == "binary" else random.normal(0, 0.5, 70)
        (source,) = gather_sites(plan, [("north", frame.assign(y=y))], 0, None)
        answer = respond(source, lambda: request).content
        g = answer.outcome_coefficients.values[0] @ z
        sides.append(
            (expit(g) if family == "binary" else g).mean() + answer.augmentation.values[0, 1]
        )
        sizes.append(answer.cell_sizes.values[0, 1])
    assert np.var(sides, ddof=1) == pytest.approx(0.25 / np.mean(sizes), rel=0.3)
    assert np.mean(sizes) < 0.9 * frame.a.sum()


def test_repeating_each_patient_in_a_cluster_adds_nothing():
    target, frame = (cohort(seed, 60).assign(patient=np.arange(60)) for seed in (0, 5))
    as_rows, as_patients = (
        messages(target, pd.concat([frame] * 3), bootstrap=keys)[1].content.cell_sizes.values[0]
        for keys in ({}, {"cluster": "patient"})
    )
    rounding = 2 ** (1 / 8)
    np.testing.assert_allclose(as_patients, as_rows / 3, rtol=rounding**2 - 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["setting-1", "setting-3", "count", "censoring", "three-arms"])
def test_on_large_sites_it_agrees_with_the_glms(name):
    draw = scenarios.generate(name, 0, target_rows=1500, sources=4)
    keys = draw.study.model_dump() | {"exchange": "summary", "selection": {"rule": "none"}}
    glm, ridge = (
        tfl.simulate(tfl.Study(**keys | {"adjustment": one}), draw.target, draw.sources).tidy()
        for one in ("glm", "penalised")
    )
    both = glm.merge(ridge, on=["estimator", "term"])
    shown = both[both.estimator.isin(["target_only", "fed_adaptive"])]
    assert len(both) == len(glm)
    assert ((shown.estimate_x - shown.estimate_y).abs() < 0.5 * shown.std_error_x).all()
    assert (shown.std_error_y / shown.std_error_x).between(0.75, 1.25).all()


def test_a_site_with_one_arm_says_nothing_of_the_effect():
    sources = [cohort(seed, 300) for seed in range(1, 4)]
    controls = cohort(9, 4000).query("a == 0")
    without, with_it = run(cohort(0, 150), sources), run(cohort(0, 150), [*sources, controls])
    site = with_it.sites().iloc[-1]
    assert site.n == len(controls) and site.used_by == "fed_adaptive" and site.left_out == "a[1]"
    assert term(with_it).std_error > 0.9 * term(without).std_error
    assert abs(term(with_it).estimate - term(without).estimate) < 0.3 * term(without).std_error


def test_sites_without_events_count_but_do_not_weigh_most():
    sources = [cohort(seed, 200, intercept=-2.5) for seed in range(1, 5)]
    eventless = [cohort(seed, 25).assign(y=0) for seed in range(5, 8)]
    sites = run(cohort(0, 200, intercept=-2.5), sources + eventless).sites()
    assert (sites.weight > 0).all() and sites.weight[5:].max() < sites.weight[1:5].min() / 2


@pytest.mark.slow
def test_sites_that_chance_to_have_more_events_do_not_pull_the_pooled_risk_up():
    """Under the log link they would seem the more precise."""
    sources = {f"s{seed}": cohort(seed, 20, effect=0, intercept=-0.5) for seed in range(1, 121)}
    study = tfl.Study(**KEYS | {"link": "log", "target_data": "covariates"})
    everyone = pd.concat(sources.values())
    result = tfl.simulate(study, everyone, sources, policy={"min_cell": 1, "min_effective_n": 5})
    overall = result.effects().query("estimator == 'fed_adaptive'").iloc[0]
    risk = (overall.control_mean + overall.treated_mean) / 2
    assert risk == pytest.approx(everyone.y.mean(), rel=0.03)


def test_a_cell_without_events_pulls_the_ratio_down():
    """To leave such sites out, as the GLMs do, would bias it towards no effect."""
    sources = [cohort(seed, 120, effect=0) for seed in range(1, 4)]
    none_treated = [cohort(seed, 60).assign(y=lambda f: f.y * (1 - f.a)) for seed in range(4, 8)]
    before, after = (
        term(run(cohort(0, 60, 0), one, target_data="covariates"))
        for one in (sources, sources + none_treated)
    )
    assert after.estimate < before.estimate - 0.3


def test_a_target_without_events_in_an_arm_borrows_and_has_no_ratio_of_its_own():
    target = cohort(0, 50).assign(y=lambda f: f.y * (1 - f.a))
    result = run(target, [cohort(seed, 300) for seed in range(1, 6)])
    assert "target_only" not in set(result.tidy().estimator)
    assert -2.5 < term(result).estimate < -0.5 and result.sites().weight[0] > 0


@pytest.mark.parametrize("has_eventless_subgroup", [False, True])
def test_a_risk_ratio_is_infinite_for_a_risk_of_0_and_not_for_one_of_1(has_eventless_subgroup):
    frame = cohort(0, 120)
    frame.loc[frame.a == 0, "y"] = 1
    if has_eventless_subgroup:
        frame.loc[(frame.a == 1) & (frame.m == 1), "y"] = 0
    plan = tfl.Study(**KEYS | {"link": "log", "modifiers": ["m"]})
    sample = make_sample(plan, load_table(plan, frame, "site"), 0, BATCHED, plan.variables)
    assert has_infinite_ratio(sample) == has_eventless_subgroup


def test_a_subgroup_that_no_site_has_in_some_arm_gets_no_estimate():
    """Beside a continuous modifier, the sites' ignorance of it once passed for information."""
    sources = [cohort(seed, 300, intercept=-seed).query("a == 0 or m == 0") for seed in range(3)]
    with pytest.raises(tfl.AnalysisError, match=r"a\[1\]:m\[1\]"):
        run(cohort(9, 200), sources, modifiers=["m", "x"], target_data="covariates")


def test_nor_does_one_in_which_no_site_has_an_event():
    frames = [cohort(seed, 300).assign(y=lambda f: f.y * (1 - f.m)) for seed in range(3)]
    try:
        found = term(run(frames[0], frames[1:], modifiers=["m", "flag"]), "a:m")
    except tfl.AnalysisError as error:
        assert "infinite" in str(error) and "failed" not in str(error)
    else:  # or one whose interval says as much
        assert found.conf_low < -2 and found.conf_high > 2


def test_a_treatment_that_a_covariate_fixes_is_named_and_weighs_little():
    fixed = cohort(1, 400).assign(flag=lambda f: f.a)
    result = run(cohort(0, 200), [fixed, cohort(2, 400)])
    assert any("'s0'" in text and "'flag'" in text for text in result.warnings)
    _, reply = messages(cohort(0, 200), fixed)
    assert reply.content.cell_sizes.values.sum() < 20


def test_fed_adaptive_holds_the_selection_test_to_its_level_over_all_sources():
    sources = [cohort(seed, 400) for seed in range(1, 9)]
    sites = run(cohort(0, 400), sources, selection={"level": 0.2}).sites()[1:]
    excluded, used = sites.status == "excluded", sites.used_by.str.contains("fed_adaptive")
    assert (excluded & used).any() and list(used) == list(sites.p_value >= 0.8 / 8)
    assert not sites.used_by[excluded].str.contains("fed_bs").any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_many_tiny_confounded_sites_find_the_truth(kind):
    drawn = network(Design(kind, sources=60, sizes=(20, 60)), 0)
    result = tfl.simulate(tfl.Study(**drawn.keys), drawn.target, drawn.sources)
    sites, own = result.sites()[1:], term(result, "trt", "target_only").std_error
    assert sites.n.sum() > 0.75 * sum(map(len, drawn.sources.values()))
    assert term(result, "trt").std_error < 0.8 * own
    for name, truth in drawn.truth.items():
        assert abs(term(result, name).estimate - truth) < 3 * term(result, name).std_error


@pytest.mark.slow
def test_fifty_confounders_do_not_blow_up_the_targets_interval():
    drawn = network(replace(CASES["fifty-confounders"], sources=0, target=200), 0)
    keys = drawn.keys | {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}
    glm, ridge = (
        term(
            tfl.simulate(tfl.Study(**keys | {"adjustment": one}), drawn.target, {}),
            "trt",
            "target_only",
        )
        for one in ("glm", "penalised")
    )
    assert ridge.std_error < 0.7 and not glm.std_error < 2 * ridge.std_error


def test_it_needs_the_summary_exchange():
    with pytest.raises(tfl.InputError, match='needs exchange = "summary"'):
        tfl.Study(**KEYS | {"exchange": "replicates"})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda one: one.ClearField("cell_sizes"), "cell_sizes is missing"),
        (lambda one: one.cell_sizes.values.__setitem__(0, 1e6), "impossible"),
        (lambda one: one.cell_sizes.values.__setitem__(0, -1), "impossible"),
        (lambda one: one.cell_sizes.columns.__setitem__(0, "a[7]"), "has the terms"),
        (lambda one: one.ClearField("left_out"), "has the terms"),
        (lambda one: setattr(one, "dispersion", 2), "not asked for"),
    ],
)
def test_a_partial_answer_is_checked_before_any_arithmetic(change, words):
    request, reply = messages(cohort(0, 200), cohort(1).assign(flag=0))
    assert files.to_text(files.from_text(files.to_text(reply))) == files.to_text(reply)
    message = codec.reply_to_proto(reply)
    assert message.format_version == 3 and list(message.answer.left_out) == ["flag"]
    change(message.answer)
    with pytest.raises(tfl.InputError, match=words):
        codec.check_reply(codec.reply_from_proto(message), request)
