"""fed_adaptive must give the same digits on every machine."""

import numpy as np

from flower_tfl.estimation.pooling.adaptive import Borrowing, make_prior
from flower_tfl.numerics.uncertain import Uncertain


def test_a_direction_that_no_source_sees_costs_no_digits():
    random, x = np.random.default_rng(0), np.array([0.0, 1])
    eta = [np.array([x**0, a + 0 * x, x, a * x]) for a in (0, 1)]
    prior = make_prior(eta, np.full(2, 0.5), 0.5)
    own = Uncertain(random.normal(0, 0.2, (60, 4)))
    draws, unseen = random.normal(0, 0.02, (60, 4)), np.array([0.1, 0.5, -0.7, 0.5])

    def variances(wobble):
        extra = 0.01 * np.eye(4) + 1e6 * (1 + wobble) * np.outer(unseen, unseen)
        model = Borrowing(prior, {"north": Uncertain(draws, extra)})
        return np.diag(model.posterior(["north"], own, 0).theta.covariance)

    found = np.array([variances(wobble) for wobble in np.arange(8) * 1e-12])
    assert np.ptp(found, axis=0).max() < 1e-8
