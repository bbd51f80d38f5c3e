"""The treated and the overlap population, against statsmodels and against a known truth."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import PENALISED, of, patients, row, sites, study, write_site
from private_networks import PRIVATE
from scipy.optimize import root
from scipy.special import expit
from statsmodels.api import families

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.results.report.prose import methods

POPULATIONS = ["treated", "overlap"]
X = "age + sex + ckd + stage"


def glm(formula, frame, weights):
    return smf.glm(formula, frame, family=families.Binomial(), var_weights=weights).fit(tol=1e-13)


def eta(frame, a):
    male = (frame.sex == "M") * 1.0
    return np.array([0 * male + 1, 0 * male + a, male, male * a])


def tilted(frame, t, R):
    def gap(alpha):
        return np.average(t * np.exp(alpha @ t), axis=1, weights=frame.w) - R

    return np.exp(root(gap, np.zeros(len(t)), tol=1e-13).x @ t)


def by_hand(population, target, sources):
    """target_only, fed_ss and the arms' means, from the definitions."""

    def t(frame):
        levels = [frame.sex == "M", frame.ckd, frame.stage == "II", frame.stage == "III"]
        return np.array([frame.age * 0 + 1, (frame.age - 60) / 10, *levels], dtype=float)

    def P(frame, weight, rho=1):
        e, g = glm(f"a ~ {X}", frame, frame.w).fittedvalues, outcome(frame, rho).fittedvalues
        terms = eta(frame, frame.a) * np.array(weight * (frame.y - g) / np.where(frame.a, e, 1 - e))
        return np.average(terms, axis=1, weights=frame.w)

    def outcome(frame, rho=1):
        return glm(f"y ~ {X} + a * sex", frame, frame.w * rho)

    e = glm(f"a ~ {X}", target, target.w).fittedvalues
    h, in_P = (target.a, e) if population == "treated" else (e * (1 - e),) * 2
    c, in_P = np.array(h * target.w / (h @ target.w)), in_P / np.average(h, weights=target.w)
    G = sum(eta(target, a) @ (c * outcome(target).predict(target.assign(a=a))) for a in (0, 1))
    Ps = [P(target, in_P)]
    for frame in sources.values():
        rho = tilted(frame, t(frame), t(target) @ c)
        Ps.append(P(frame, rho, rho))

    def solve(side):
        def gap(beta):
            return sum(eta(target, a) @ (c * expit(beta @ eta(target, a))) for a in (0, 1)) - side

        return root(gap, np.zeros(4), tol=1e-13).x

    own = solve(G + Ps[0])
    pooled = solve(G + np.average(Ps, axis=0, weights=list(map(len, [target, *sources.values()]))))
    return own, pooled, [c @ expit(own @ eta(target, a)) for a in (0, 1)]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("more", [{}, {"exchange": "summary", "sample_weights": "w"}])
def test_they_match_an_independent_calculation(population, more):
    def weighted(frame):
        return frame.assign(w=1.0 + bool(more) * (frame.index % 3))

    target, sources = sites()
    target, sources = weighted(target), {name: weighted(one) for name, one in sources.items()}
    result = tfl.simulate(study(population=population, **more), target, sources)
    own, pooled, means = by_hand(population, target, sources)
    np.testing.assert_allclose(of(result, "target_only"), own, atol=1e-6)
    np.testing.assert_allclose(of(result, "fed_ss"), pooled, atol=1e-6)
    first = result.effects().query("estimator == 'target_only'").iloc[0]
    np.testing.assert_allclose([first.control_mean, first.treated_mean], means, atol=1e-6)
    assert first.n == (target.a.sum() if population == "treated" else len(target))


def selective(seed, rows, strength=1.5):
    """The effect grows with x, and so does the probability of treatment."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    a = random.binomial(1, expit(strength * x - 1))
    return pd.DataFrame({"x": x, "a": a, "y": x + a * (1 + 2 * x) + random.normal(size=rows)})


def plan(**more):
    models = {"outcome": "a * x"}
    keys = {"outcome": "y", "family": "continuous", "treatment": "a", "covariates": ["x"]}
    return tfl.Study(**keys, models=models, **more)


def truth(population, strength=1.5):
    x = np.linspace(-8, 8, 4001)
    e = expit(strength * x - 1)
    h = np.exp(-(x**2) / 2) * (e if population == "treated" else e * (1 - e))
    return 1 + 2 * np.average(x, weights=h)


@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("more", [{}, {"exchange": "summary"}, PENALISED])
def test_every_estimator_finds_the_populations_own_effect(population, more):
    sources = {name: selective(seed, 3000) for seed, name in enumerate(["north", "south"], 1)}
    found = tfl.simulate(plan(population=population, **more), selective(0, 3000), sources).tidy()
    found = found[found.term == "a"]
    assert len(found) == 6 and abs(truth(population) - 1) > 0.5  # 1 is the effect in all patients
    assert (abs(found.estimate - truth(population)) < 3.5 * found.std_error).all()
    assert (found.std_error < 0.15).all()


@pytest.mark.parametrize("more", [{}, PENALISED])
def test_the_overlap_weights_vary_with_the_propensity_model(more):
    """With next to no noise in Y, the estimate is a weighted mean of x, whose error is known."""

    def data(seed):
        frame = selective(seed, 400)
        return frame.assign(y=frame.a * frame.x + frame.y / 1000)

    def weighted_mean(frame):
        e = glm("a ~ x", frame, None).fittedvalues
        return np.average(frame.x, weights=e * (1 - e))

    keys = more | {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}
    errors = [
        of(
            tfl.simulate(plan(population="overlap", **keys), data(seed), {}),
            "target_only",
            "std_error",
        ).a
        for seed in range(5)
    ]
    spread = np.std([weighted_mean(data(seed)) for seed in range(200)])
    assert np.mean(errors) == pytest.approx(spread, rel=0.2)


def test_overlap_weights_balance_the_arms_exactly():
    result = tfl.simulate(study(population="overlap"), *sites())
    balance = result._findings.diagnostics.balance
    assert max(abs(one.before) for one in balance) > 0.25
    assert max(abs(one.after) for one in balance) < 1e-6
    assert "overlap population (ATO" in methods(result._findings)


def test_poor_overlap_offers_them_and_following_that_ends_the_warning():
    target, sources = selective(0, 3000, 4), {"north": selective(1, 3000, 4)}
    (said,) = (one for one in tfl.simulate(plan(), target, sources).warnings if "Poor ov" in one)
    (offered,) = re.findall(r'population = "(\w+)"', said)
    result = tfl.simulate(plan(population=offered), target, sources)
    assert '"treated"' in said and not [one for one in result.warnings if "Target:" in one]
    assert of(result, "fed_bs").a == pytest.approx(truth(offered, 4), abs=0.2)


def test_subgroups_are_those_of_the_treated():
    target = selective(0, 900)
    result = tfl.simulate(
        plan(population="treated", modifiers=["x"]), target, {"n": selective(1, 900)}
    )
    counts = result.effects().query("estimator == 'fed_bs'").n.to_numpy()
    assert counts[0] == target.a.sum() and np.ptp(counts[1:]) <= 1


def test_the_request_rests_on_the_treated_and_so_do_the_rules():
    target, sources = sites()
    target.loc[target.index[(target.a == 1) & (target.stage == "III")][2:], "stage"] = "II"
    tfl.simulate(study(), target, sources)
    with pytest.raises(tfl.InputError, match=r"Too few patients in 'stage\[III\]'"):
        tfl.simulate(study(population="treated"), target, sources)
    result = tfl.simulate(study(population="treated", **PENALISED), target, sources)
    assert row(result, "target").left_out == "stage[III]"


def test_all_patients_and_then_the_treated_would_give_away_two_controls(tmp_path):
    rows = patients(0)
    site = tfl.Site.load(write_site(tmp_path, "home", rows.drop(rows.index[rows.a == 0][2:])))
    ask(site, study(**PENALISED))
    with pytest.raises(tfl.InputError, match="is waiting"):
        ask(site, study(population="treated", **PENALISED))


@pytest.mark.parametrize("population", POPULATIONS)
def test_a_target_with_one_arm_has_no_such_population(population):
    target, sources = sites()
    with pytest.raises(tfl.InputError, match="Remove the key 'population'"):
        tfl.simulate(study(population=population, **PENALISED), target.assign(a=1), sources)
    assert of(tfl.simulate(study(**PENALISED), target.assign(a=1), sources), "fed_adaptive").any()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"treatment": "stage", "covariates": ["age"]}, "needs two arms"),
        ({"target_data": "covariates"}, "needs the target's treatment"),
        (PRIVATE, "not supported by the private exchange"),
    ],
)
def test_what_it_cannot_go_with_is_refused_when_the_study_is_read(more, words):
    with pytest.raises(tfl.InputError, match=words):
        study(population="treated", **more)
