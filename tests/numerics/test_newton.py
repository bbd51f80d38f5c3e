import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

from flower_tfl.numerics import censoring
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.censoring import risk_sets
from flower_tfl.numerics.newton import minimise


def test_a_minimum_is_found_from_where_full_steps_diverge():
    def derivatives(theta):
        root = np.sqrt(1 + (theta - 3) ** 2)
        return root.sum(), (theta - 3) / root, np.diag(root**-3)

    theta, converged = minimise(derivatives, np.array([-40.0, 9]))
    assert converged
    np.testing.assert_allclose(theta, 3, atol=1e-10)


def test_an_objective_without_a_minimum_does_not_converge():
    assert not minimise(lambda theta: (theta[0], np.ones(1), np.zeros((1, 1))), np.zeros(1))[1]


@pytest.mark.parametrize("penalty", [0.2, np.array([[0.3, 0.1], [0.1, 0.05]])])
def test_a_ridge_cox_fit_maximises_the_penalised_partial_likelihood(penalty, monkeypatch):
    random, rows = np.random.default_rng(0), 300
    x = random.normal(size=(2, rows))
    time, censored = random.exponential(np.exp(-x[0])), random.random(rows) < 0.6
    counts = np.vstack([np.ones(rows, int), random.multinomial(rows, np.full(rows, 1 / rows), 2)])
    sets = risk_sets(time, censored, np.zeros(rows), np.inf)
    basis = orthonormalise(np.vstack([np.ones(rows), x]), counts[0] / rows)
    full = censoring.fit_censoring(sets, basis, counts[:1] / rows, None, penalty)
    monkeypatch.setattr(censoring, "minimise", None)  # the quick path must do the replicates
    replicates = censoring.fit_censoring(sets, basis, counts[1:] / rows, full, penalty)
    for theta, count in zip([*full.theta, *replicates.theta], counts, strict=True):
        drawn = np.repeat(np.arange(rows), count)
        model = sm.PHReg(time[drawn], basis.columns[1:, drawn].T, censored[drawn])
        expected = optimize.root(
            lambda at, model=model: model.score(at) / rows - np.dot(penalty, at), np.zeros(2)
        )
        np.testing.assert_allclose(theta, expected.x, atol=1e-7)
