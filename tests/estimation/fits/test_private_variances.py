"""Each part of a private answer's uncertainty, in a study where that part outweighs the others.

The outcome is measured, and the target's covariates have mean 0. So a source's estimate of the
target's mean in each arm can be read from its message: ψ's intercepts, plus δ.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import of
from messages_by_hand import answer_to, assert_covariances_agree, prepared_target, result_of
from scipy import stats
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.estimation.fits import noisy
from flower_tfl.estimation.fits.noisy_statistics import NoisyMeans, Rows, solve_noisily

NO_NOISE = 10**6
SOURCES_ALONE = {"target": 0, "north": 1, "south": 1, "west": 1}


def plan(epsilon, covariates=0, **changes):
    names = [f"x{index}" for index in range(covariates)]
    keys = {"outcome": "y", "family": "continuous", "treatment": "a", "covariates": names}
    keys |= {"exchange": "private", "epsilon": epsilon, "primary": "fed_adaptive"}
    keys |= {"caps": {name: [-2, 2] for name in names} | {"y": [-4, 4]}}
    return tfl.Study(**keys | {"bootstrap": {"replicates": 50}} | changes)


def patients(random, rows, on_treatment=(), on_outcome=()):
    """With standardised covariates that have the given coefficients. Each arm's true mean is 0."""
    x = random.uniform(-(3**0.5), 3**0.5, (rows, len(on_treatment)))
    a = random.binomial(1, expit(x @ on_treatment))
    y = x @ on_outcome + random.uniform(-1, 1, rows)
    return pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)


def exact_request(study):
    """Its means are the population's, without noise."""
    zeros = np.zeros(len(study.covariates))
    target = patients(np.random.default_rng(0), 100, zeros, zeros)
    if study.family == "binary":
        target["y"] = (target.y > 0) * 1
    request = prepared_target(study, target).request
    means = np.append(1, zeros)[None]
    return replace(request, means=replace(request.means, values=means))


def means_by_arm(answer):
    intercept, effect = answer.outcome_coefficients.of(["Intercept", "a"])[0]
    return intercept + effect * np.arange(2) + answer.residual_coefficients.values[0]


def chi_squared_range(draws):
    """Where the mean of so many squared standard normals lies, 999 times in 1,000."""
    return np.array(stats.chi2.interval(0.999, draws)) / draws


@pytest.mark.parametrize("rows_each", [1, 2])
def test_without_noise_the_covariance_is_the_sandwich_of_the_weighted_regression(rows_each):
    """The site is large, since the squares that the sandwich needs are noisy at any ε."""
    random = np.random.default_rng(1)
    source = patients(random, 50_000, [0.7], [0.5])
    source["y"] *= 1 + source.a  # so that a model-based variance would not do
    source = source.loc[source.index.repeat(rows_each)].rename_axis("patient").reset_index()
    source["y"] += random.uniform(-0.5, 0.5, len(source))
    study = plan(NO_NOISE, 1, modifiers=["x0"], caps={"x0": [-2, 2], "y": [-5, 5]})
    policy = {"patient_id": "patient"} if rows_each > 1 else None
    answer = answer_to(exact_request(study), source, policy)

    h = sm.add_constant(source.x0.to_numpy())
    treated = sm.Logit(source.a, h).fit(disp=False).predict()
    in_each_arm = np.hstack([h * (source.a == arm).to_numpy()[:, None] for arm in (0, 1)])
    fit = sm.WLS(source.y, in_each_arm, 1 / np.where(source.a, treated, 1 - treated)).fit()
    expected = fit.get_robustcov_results("cluster", groups=source.patient).cov_params()
    assert_covariances_agree(answer.summary.covariance, expected, 0.1)
    assert answer.residual_confounding < 0.001 * source.y.std()


def test_the_covariance_has_the_variance_of_the_noise():
    """The patients stay the same, so only the noise varies. It is most of the covariance."""
    source = patients(np.random.default_rng(2), 1500)
    request = exact_request(plan(1))
    answers = [answer_to(request, source, seed=seed) for seed in range(150)]

    errors = np.array([means_by_arm(answer) for answer in answers])
    errors -= source.groupby("a").y.mean().to_numpy()
    sampling = source.groupby("a").y.sem().to_numpy() ** 2
    claimed = np.array([np.diag(answer.summary.covariance) for answer in answers])
    assert (claimed.mean(axis=0) > 3 * sampling).all()
    low, high = chi_squared_range(errors.size)
    assert low < np.mean(errors**2) / np.mean(claimed - sampling) < high


def test_the_covariance_has_the_product_of_the_models_errors(monkeypatch):
    """An error in g is mended by the weights, unless they err too. What is left is simulated.

    Noise never makes this the largest part, so here the fits overstate their own variances.
    """
    random = np.random.default_rng(3)
    covariates, fits_variance = 9, 0.01
    source = patients(random, 2000, np.zeros(covariates), np.full(covariates, 0.1))
    request = exact_request(plan(100, covariates))
    as_it_is = answer_to(request, source)

    def less_sure(*arguments):
        return replace(solve_noisily(*arguments), variance=fits_variance)

    monkeypatch.setattr(noisy, "solve_noisily", less_sure)
    added = answer_to(request, source).summary.covariance - as_it_is.summary.covariance

    z = sm.add_constant(stats.zscore(source.filter(like="x").to_numpy()))
    is_treated = source.a.to_numpy()
    biases = []
    for _ in range(2000):
        g_error, pi_error, rho_error = random.normal(0, fits_variance**0.5, (3, z.shape[1])) @ z.T
        weights = np.exp(rho_error) / expit(2 * pi_error)  # π's is on a contrast of ±1
        mended = np.average(g_error, weights=is_treated * weights)
        biases.append(source.y.std() * (mended - np.average(g_error, weights=is_treated)))
    np.testing.assert_allclose(np.diag(added), np.var(biases), rtol=0.25)


def test_a_source_that_noise_keeps_from_adjusting_allows_for_all_the_confounding():
    """That is 0.15 of the outcome's SD, and less as the budget lets its models adjust."""
    source = patients(np.random.default_rng(4), 1000, [0.7], [0.5])
    source["y"] = (source.y > 0) * 1
    studies = [plan(epsilon, 1, family="binary", caps={"x0": [-2, 2]}) for epsilon in (0.01, 1, 10)]
    answers = [answer_to(exact_request(study), source) for study in studies]
    unadjusted, *adjusted = (answer.residual_confounding / source.y.std() for answer in answers)
    assert unadjusted == pytest.approx(0.15, rel=0.05)
    assert unadjusted > adjusted[0] > 5 * adjusted[1] > 0


@pytest.fixture(scope="module")
def target_and_answer():
    random = np.random.default_rng(5)
    target = prepared_target(
        plan(5, weights=SOURCES_ALONE, bootstrap={"replicates": 2000}), patients(random, 200)
    )
    return target, answer_to(target.request, patients(random, 1000))


def variances_from_three_sources(target, answer, covariance, confounding):
    """Of the control arm's mean and of the effect, if each source sends these."""
    summary = replace(answer.summary, covariance=covariance)
    changed = replace(answer, summary=summary, residual_confounding=confounding)
    result = result_of(target, dict.fromkeys(["north", "south", "west"], changed))
    return of(result, "fed_transport", "std_error")[["Intercept", "a"]] ** 2


def test_the_sources_covariances_average_out_at_the_target(target_and_answer):
    by_arm = np.array([[0.01, 0.005], [0.005, 0.04]])
    variances = variances_from_three_sources(*target_and_answer, by_arm, confounding=0)
    np.testing.assert_allclose(variances, np.array([0.01, 0.01 + 0.04 - 2 * 0.005]) / 3, rtol=0.1)


def test_the_allowance_for_confounding_does_not_average_out_at_the_target(target_and_answer):
    """It is the SD of the mean over the arms and of half their difference, independently."""
    variances = variances_from_three_sources(*target_and_answer, 1e-12 * np.eye(2), confounding=0.1)
    np.testing.assert_allclose(variances, [2 * 0.1**2, 4 * 0.1**2], rtol=0.01)


def test_fed_adaptive_takes_a_lone_sources_covariance_whole():
    """With one source and no weight on the target, the between-site variance is the prior's."""
    random = np.random.default_rng(6)
    study = plan(5, weights={"target": 0, "source": 1})
    target = prepared_target(study, patients(random, 200))
    answer = answer_to(target.request, patients(random, 1000))

    def variances(by_arm):
        changed = replace(answer, summary=replace(answer.summary, covariance=np.diag(by_arm)))
        return of(result_of(target, {"source": changed}), "fed_adaptive", "std_error") ** 2

    added = variances([0.02, 0.05]) - variances([0.01, 0.01])
    np.testing.assert_allclose(added[["Intercept", "a"]], [0.01, 0.01 + 0.04], rtol=0.02)


def test_a_source_without_treated_patients_claims_to_know_nothing_of_them():
    source = patients(np.random.default_rng(7), 2000).assign(a=0)
    control, treated = np.diag(answer_to(exact_request(plan(2)), source).summary.covariance) ** 0.5
    assert control < 0.1
    assert treated > np.ptp(source.y)


@dataclass
class ExactSums:
    """Sums of one row's vector that declare some noise and add none, and count the steps."""

    sd_for_whole_budget: float
    shares: list = field(default_factory=list)

    def noisy_sum(self, vectors, bound, share):
        self.shares.append(share)
        return vectors(Rows({}, 1))[:, 0]

    def noise_sd(self, bound, share):
        return bound * self.sd_for_whole_budget / np.sqrt(share)


@pytest.mark.parametrize("noise", [0.5, 0.1, 0.003])
@pytest.mark.parametrize(("size", "prior"), [(3, 0.35**2), (30, 1.5 / 30)])
def test_the_kalman_steps_give_the_posterior_of_a_linear_equation(size, prior, noise):
    """The steps start from a slope of 0.8. Where that is right, they are Bayes's rule at once.

    The root is near 0, so the steps are too short to add any doubt about the slope.
    """
    count = 10_000
    solution = np.linspace(-1, 2, size) * 1e-5
    sums = ExactSums(noise * count)

    def total_score(theta, rows):
        return count * 0.8 * (solution - theta)[:, None]

    fit = solve_noisily(NoisyMeans(sums, patients=count), total_score, size, bound=1, share=0.2)

    assert sum(sums.shares) == pytest.approx(0.2)
    information = sum(0.8**2 / (noise**2 / share + 1 / count) for share in sums.shares)
    variance = 1 / (1 / prior + information)
    assert fit.variance == pytest.approx(variance, rel=1e-4)
    assert fit.shrinkage == pytest.approx(variance / prior, rel=1e-4)
    np.testing.assert_allclose(fit.theta, variance * information * solution, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("slopes", [[0.2, 0.2], [3, 3], [0.3, 4]])
def test_the_kalman_steps_learn_a_slope_that_is_not_the_usual_one(slopes):
    count = 10**8
    solution = np.array([0.5, -0.3])

    def total_score(theta, rows):
        return count * (slopes * (solution - theta))[:, None]

    means = NoisyMeans(ExactSums(1), patients=count)
    fit = solve_noisily(means, total_score, size=2, bound=1, share=0.2)
    np.testing.assert_allclose(fit.theta, solution, atol=1e-3)
