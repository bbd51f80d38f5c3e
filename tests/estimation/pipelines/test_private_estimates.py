"""Private answers against known truths. benchmarks/private.py has the long form."""

import numpy as np
import pandas as pd
import pytest
from helpers import of
from private_networks import network

import flower_tfl as tfl

SOURCES_ALONE = {"target": 0, "source01": 1, "source02": 1, "source03": 1}


def run(drawn, seed=0):
    return tfl.simulate(drawn.study, drawn.target, drawn.sources, seed=seed)


@pytest.mark.parametrize("name", ["setting-3", "continuous", "count", "clustered", "three-arms"])
def test_the_sources_alone_recover_the_truth(name):
    scores = []
    for seed in range(4):
        drawn = network(name, seed, 20, sources=3, weights=SOURCES_ALONE)
        result = run(drawn)
        errors = of(result, "fed_transport", "std_error")
        scores += list((of(result, "fed_transport") - pd.Series(drawn.truth)) / errors)
        assert errors.mean() < of(result, "target_only", "std_error").mean()
    assert np.abs(scores).max() < 4 and np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
def test_the_standard_errors_include_the_noise():
    """The data stay the same, so all that varies is the noise."""
    drawn, exact = (network("setting-3", 0, epsilon, sources=2) for epsilon in (1, 1e6))
    results = [run(drawn, seed) for seed in range(30)]
    noise = np.std([of(one, "fed_transport") for one in results], axis=0, ddof=1)
    claimed = np.nanmean([of(one, "fed_transport", "std_error") ** 2 for one in results], axis=0)
    added = np.sqrt(claimed - of(run(exact), "fed_transport", "std_error") ** 2)
    assert (added / noise > 0.75).all() and (added / noise < 2.5).all()


def test_answers_that_are_all_noise_leave_the_target_its_own_estimate():
    result = run(network("setting-3", 0, 0.1, sources=2, rows=50))
    said = " ".join(result.warnings)
    assert "the noise in the sources' answers" in said and "mostly noise" in said
    errors = of(result, "target_only", "std_error")
    assert ((of(result, "fed_adaptive") - of(result, "target_only")).abs() < errors / 4).all()


def test_draws_that_noise_has_lost_bring_no_advice_to_pay_again():
    drawn = network("setting-3", 0, 0.4, sources=2)
    said = " ".join(text for seed in range(8) for text in run(drawn, seed).warnings)
    assert "Disregard fed_transport" in said and "bayesian" not in said
