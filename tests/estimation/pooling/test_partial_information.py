"""What a site that leaves out a term, an arm or a subgroup says of the target's coefficients.

The independent calculation: such a site has fitted a smaller model, whose coefficients γ are a
function of β. So its information on β is J' Cov(γ)⁻¹ J, with J = ∂γ/∂β. statsmodels gives γ.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.estimation.pipelines import gather_evidence
from flower_tfl.estimation.pooling.linear_scale import linearise
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

TERMS = ["Intercept", "a", "m", "a:m"]
EACH = 600
"""A source's patients for each arm and value of the modifier."""

INVERSE_LINKS = {"logit": expit, "log": np.exp, "identity": np.positive}
EQUATIONS = {"logit": sm.families.Binomial, "log": sm.families.Poisson}
TRUTHS = {
    ("binary", "logit"): [-1, -0.6, 0.9, 0.5],
    ("binary", "log"): [-1.4, -0.5, 0.5, 0.3],
    ("binary", "identity"): [0.3, -0.1, 0.2, 0.1],
    ("count", "log"): [0.2, -0.6, 0.7, 0.4],
    ("count", "identity"): [1.5, -0.5, 1, 0.5],
    ("continuous", "identity"): [3, -0.5, 1, 0.5],
    ("continuous", "log"): [1.2, -0.3, 0.3, 0.2],
}
MODELS = [
    pytest.param(*model, marks=() if model == ("binary", "log") else pytest.mark.slow)
    for model in TRUTHS
]
MODIFIERS = {"0/1": [0, 0, 1], "continuous": [-0.2, 0.1, 0.4, 0.7, 1.1]}
OMISSIONS = {  # the source's patients, the most terms that it may send, and what it has fitted
    "nothing": ("a >= 0", 4, TERMS),
    "interaction": ("a >= 0", 3, TERMS[:3]),
    "modifier": ("a >= 0", 2, TERMS[:2]),
    "treated arm": ("a == 0", 4, ["Intercept", "m"]),
    "control arm": ("a == 1", 4, ["Intercept", "m"]),
    "one cell": ("a == 0 or m == 0", 4, TERMS[:3]),
    "subgroup": ("m == 1", 4, TERMS[:2]),
    "subgroup and modifier": ("m == 0", 2, TERMS[:2]),
}
CASES = [
    (modifier, omission)
    for modifier in MODIFIERS
    for omission in OMISSIONS
    if modifier == "0/1" or "m ==" not in OMISSIONS[omission][0]
]


def design(patients):
    return patients.assign(Intercept=1.0, **{"a:m": patients.a * patients.m})[TERMS].astype(float)


def typical_patients(family, link, modifier, each):
    """Every arm and value of the modifier, with evenly spaced quantiles of its outcome."""
    grid = [(a, m) for a in (0, 1) for m in MODIFIERS[modifier]]
    patients = pd.DataFrame(np.repeat(grid, each, axis=0), columns=["a", "m"])
    means = INVERSE_LINKS[link](design(patients) @ TRUTHS[family, link])
    distribution = {"binary": stats.bernoulli, "count": stats.poisson, "continuous": stats.norm}
    quantiles = np.tile((np.arange(each) + 0.5) / each, len(grid))
    return patients.assign(y=distribution[family](means).ppf(quantiles))


def moments_of(study, target, sources, policy=None):
    home = gather_sites(study, [("home", target)], 0, None)[0]
    prepared = ask(home, study)
    sites = gather_sites(study, sources.items(), 0, read_policy(policy), with_target=False)
    answers = {site.name: respond(site, lambda: prepared.request).content for site in sites}
    evidence = gather_evidence(prepared, answers)
    return prepared.structural, [evidence[name].moments for name in sources]


def information_on_beta(structural, moments, betas):
    """Each site's y less its row of `betas`, and its precision, for the terms in TERMS' order."""
    order = [structural.sample.analysis.structural.names.index(term) for term in TERMS]
    to_beta = structural.to_beta[:, order]
    linear = linearise(structural, moments, np.asarray(betas) @ np.linalg.inv(to_beta), 0.5)
    return linear.y @ to_beta - betas, np.linalg.inv(to_beta.T @ linear.covariance @ to_beta)


def smaller_model(link, eta, means):
    """The coefficients for which eta' (means − l⁻¹(eta γ)) = 0."""
    if link == "identity":
        return sm.OLS(means, eta).fit().params
    with warnings.catch_warnings(action="ignore"):  # of a perfect fit
        return sm.GLM(means, eta, EQUATIONS[link]()).fit(tol=1e-12).params


def independent_information(link, beta, source, columns):
    points = design(source)[::EACH]

    def gamma(coefficients):
        means = INVERSE_LINKS[link](points @ coefficients)
        return smaller_model(link, points[columns].to_numpy(), means.to_numpy())

    steps = 1e-4 * np.eye(4)
    J = np.transpose([(gamma(beta + step) - gamma(beta - step)) / 2e-4 for step in steps])

    # The outcomes' own noise about the smaller model, without the signal that it lacks.
    eta = design(source)
    fitted = INVERSE_LINKS[link](eta[columns] @ gamma(beta))
    slopes = {"logit": fitted * (1 - fitted), "log": fitted, "identity": 1 + 0 * fitted}[link]
    residuals = source.y - INVERSE_LINKS[link](eta @ beta)
    x = eta[columns].to_numpy()
    bread = np.linalg.inv(x.T * slopes.to_numpy() @ x)
    covariance = bread @ (x.T * residuals.to_numpy() ** 2 @ x) @ bread
    return J.T @ np.linalg.inv(covariance) @ J


def plan(family, link):
    keys = {"outcome": "y", "treatment": "a", "covariates": ["m"], "modifiers": ["m"]}
    keys |= {"exchange": "summary", "adjustment": "penalised", "primary": "fed_adaptive"}
    return tfl.Study(**keys, family=family, link=link, bootstrap={"replicates": 20})


@pytest.mark.parametrize(("modifier", "omission"), CASES)
@pytest.mark.parametrize(("family", "link"), MODELS)
def test_a_partial_answer_is_worth_the_smaller_model_that_its_site_fitted(
    family, link, modifier, omission
):
    rows, most_terms, columns = OMISSIONS[omission]
    beta = np.array(TRUTHS[family, link], dtype=float)
    source = typical_patients(family, link, modifier, EACH).query(rows)
    policy = {"max_parameter_share": most_terms / len(source)}
    target = typical_patients(family, link, modifier, 20)
    structural, moments = moments_of(plan(family, link), target, {"north": source}, policy)
    (error,), (information,) = information_on_beta(structural, moments, [beta])

    # Its outcomes are as β has them, so it agrees with β to within a third of a standard error.
    assert error @ information @ error < 0.1

    expected = independent_information(link, beta, source, columns)
    sizes, directions = np.linalg.eigh(expected)
    free, informed = np.hsplit(directions, [4 - len(columns)])
    assert np.abs(free.T @ information @ free).max(initial=0) < 1e-3
    whitened = informed / np.sqrt(sizes[4 - len(columns) :])
    np.testing.assert_allclose(np.linalg.eigvalsh(whitened.T @ information @ whitened), 1, 0.15)


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_sites_that_omit_the_interaction_do_not_determine_it_between_them(family, link):
    """Their own estimates differ by chance, which must not pass for different equations."""
    source = typical_patients(family, link, "continuous", 60)
    sources = {f"s{index}": source for index in range(6)}
    policy = {"max_parameter_share": 3 / len(source)}
    structural, moments = moments_of(plan(family, link), source, sources, policy)
    betas = TRUTHS[family, link] + np.random.default_rng(0).normal(0, 0.05, (6, 4))
    together = information_on_beta(structural, moments, betas)[1].sum(axis=0)
    least, next_least = np.linalg.eigvalsh(together)[:2]
    assert least < 1e-3 and next_least > 10
