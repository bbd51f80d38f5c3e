"""Against a slow second implementation that resamples data frames and shares only the draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same, of, patients, row, sites, study
from scipy.optimize import root
from statsmodels.stats.multivariate import test_mvmean as hotelling

import flower_tfl as tfl
from flower_tfl.numerics.uncertain import Draws
from flower_tfl.privacy.site_records import rehearsal_seed

GLM = {
    "binary": sm.families.Binomial,
    "count": sm.families.Poisson,
    "continuous": sm.families.Gaussian,
}
B, CLIP = 7, 0.25


def resamples(name, frame):
    (block,) = Draws(rehearsal_seed(0, name), B, False, len(frame)).blocks(None, 1)
    counts = np.rint(block[1] * len(frame)).astype(int)
    return [frame, *(frame.loc[frame.index.repeat(c)].reset_index(drop=True) for c in counts)]


def eta(frame):
    return np.column_stack([np.ones(len(frame)), frame.a, frame.age, frame.a * frame.age])


def tilting_design(frame):
    return np.column_stack([np.ones(len(frame)), (frame.age - 60) / 10, frame.sex == "M"])


def one_replicate(family, target, sources, weights):
    def augment(frame, rho):
        score = smf.logit("a ~ age + ckd", frame).fit(disp=0).predict()
        pi = np.maximum(np.where(frame.a == 1, score, 1 - score), CLIP)
        g = smf.glm("y ~ a + sex + stage", frame, family=family, var_weights=rho).fit(tol=1e-13)
        return g, (rho * (frame.y - g.predict()) / pi).to_numpy() @ eta(frame) / len(frame)

    arms = pd.concat([target.assign(a=0), target.assign(a=1)])

    def big_g(g):
        return g.predict(arms).to_numpy() @ eta(arms) / len(target)

    def solve(side):
        gap = lambda beta: family.link.inverse(eta(arms) @ beta) @ eta(arms) / len(target) - side  # noqa: E731
        return root(gap, np.zeros(4), method="lm", tol=1e-14).x

    g_1, p_1 = augment(target, np.ones(len(target)))
    tilted, naive, moved = [p_1], [p_1], [big_g(g_1) + p_1]
    for frame in sources:
        t, means = tilting_design(frame), tilting_design(target).mean(axis=0)
        alpha = root(
            lambda x, t=t, m=means: np.exp(t @ x) @ t / len(t) - m, np.zeros(3), tol=1e-13
        ).x
        g_m, p_m = augment(frame, np.exp(t @ alpha))
        tilted.append(p_m)
        moved.append(big_g(g_m) + p_m)
        naive.append(augment(frame, np.ones(len(frame)))[1])
    return {
        "target_only": solve(big_g(g_1) + p_1),
        "fed_ss": solve(big_g(g_1) + weights @ np.array(tilted)),
        "fed_ss_naive": solve(big_g(g_1) + weights @ np.array(naive)),
        "fed_transport": solve(weights @ np.array(moved)),
        "north": solve(big_g(g_1) + tilted[1]),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "rule", "weights"),
    [
        ("binary", "size", [300, 400, 450]),
        ("count", "equal", [1, 1, 1]),
        ("continuous", {"target": 1, "north": 5, "south": 2}, [1, 5, 2]),
    ],
)
def test_estimates_errors_and_the_selection_test(family, rule, weights):
    target, sources = sites(1, family)
    models = {"propensity": "age + ckd", "outcome": "a + sex + stage", "tilting": "age + sex"}
    plan = study(
        B,
        family=family,
        modifiers=["age"],
        models=models,
        weights=rule,
        clip=CLIP,
        selection={"rule": "none"},
    )
    result = tfl.simulate(plan, target, sources)
    assert row(result, "north").share_clipped > 0

    drawn = zip(
        *(resamples(name, frame) for name, frame in ({"target": target} | sources).items()),
        strict=True,
    )
    shares = np.array(weights) / sum(weights)
    found = [one_replicate(GLM[family](), own, others, shares) for own, *others in drawn]
    stacks = {name: np.array([one[name] for one in found]) for name in found[0]}
    delta = stacks.pop("north") - stacks["target_only"]
    for name, stack in stacks.items():
        np.testing.assert_allclose(of(result, name), stack[0], atol=1e-6)
        np.testing.assert_allclose(
            of(result, name, "std_error"), stack[1:].std(axis=0, ddof=1), atol=1e-6
        )
    # A sample with the replicates' spread, whose mean is Δ in units of its own standard error.
    sample = delta[1:] - delta[1:].mean(axis=0) + delta[0] / np.sqrt(B)
    assert row(result, "north").p_value == pytest.approx(hotelling(sample).pvalue, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("bootstrap", [{}, {"scheme": "bayesian", "cluster": "ward"}])
def test_the_engines_agree(family, bootstrap):
    target, sources = sites(2, family)
    for frame in (target, *sources.values()):
        frame["ward"] = np.arange(len(frame)) // 5
    plan = study(family=family, modifiers=["sex", "age"], bootstrap={"replicates": 12} | bootstrap)
    batched, audit = (
        tfl.simulate(plan, target, sources, engine=e) for e in ("batched", "statsmodels")
    )
    assert batched.tidy().estimator.nunique() == 6
    assert_same(batched, audit, 1e-6)


def test_the_engines_agree_under_separation_and_on_which_replicates_fail():
    target, sources = sites(3, count=1, rows=120)
    target, sources["north"] = (
        target[:50],
        sources["north"].assign(a=lambda f: f.a | (f.stage == "III")),
    )
    plan = study(20, models={"outcome": "a * (sex + ckd) + age"})
    batched, audit = (
        tfl.simulate(plan, target, sources, engine=e) for e in ("batched", "statsmodels")
    )
    assert list(batched.sites().failed_replicates) == list(audit.sites().failed_replicates)
    assert any("positivity is in doubt" in warning for warning in batched.warnings)
    assert_same(batched, audit, 1e-6)


def test_the_audit_engine_really_calls_statsmodels(monkeypatch):
    fits, real = [], sm.GLM.fit
    monkeypatch.setattr(sm.GLM, "fit", lambda *args, **kw: fits.append(1) or real(*args, **kw))
    plan = study(5, estimators=["target_only"], min_sources=0)
    tfl.simulate(plan, patients(0), {}, engine="statsmodels")
    assert len(fits) == 3 * 6  # π, g and the structural equation, in the data and 5 replicates
