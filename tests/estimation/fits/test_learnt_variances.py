"""What learnt adjustment adds to a variance: the mean of ĝ − g over the rows, and the bias left.

The outcome is a step function that trees can learn all but exactly, and that a line cannot. So the
true means stand for ĝ, and least squares for g.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, of
from messages_by_hand import added_to, answer_to, prepared_target, result_of

import flower_tfl as tfl

pytest.importorskip("sklearn")

ROWS = 1200


def plan(adjustment):
    keys = {"outcome": "y", "family": "continuous", "treatment": "a", "covariates": ["x"]}
    keys |= PENALISED | {"adjustment": adjustment, "bootstrap": {"replicates": 100}}
    return tfl.Study(**keys)


def true_mean(x, a):
    """Neither the baseline nor the effect has any linear trend in x."""
    return np.where(np.abs(x) < 2, 1, -1) * (2 + 3 * (a - 0.5))


def trial(seed, rows):
    """The noise has variance 1."""
    random = np.random.default_rng(seed)
    x = np.resize([-3, -1, 1, 3], rows)
    a = random.permutation(rows) % 2
    return pd.DataFrame({"x": x, "a": a, "y": true_mean(x, a) + random.normal(size=rows)})


@pytest.fixture(scope="module")
def target():
    """It is too small to learn, so any allowance for the learners is a source's."""
    return prepared_target(plan("learnt"), trial(0, 160))


@pytest.fixture(scope="module")
def source():
    return trial(1, ROWS)


@pytest.fixture(scope="module")
def answer(target, source):
    return answer_to(target.request, source)


def test_the_covariance_has_that_of_the_learners_mean_correction(source, answer):
    """P's columns are the sum over both arms, and the treated arm alone.

    In a trial, g's own error takes all of the residuals' part out of P, and leaves this one.
    """
    design = np.column_stack([np.ones(ROWS), source.a, source.x])
    intercept, effect, slope = np.linalg.lstsq(design, source.y)[0]
    control, treated = (
        true_mean(source.x, arm) - (intercept + effect * arm + slope * source.x) for arm in (0, 1)
    )
    expected = np.cov([control + treated, treated]) / ROWS
    np.testing.assert_allclose(answer.summary.covariance, expected, rtol=0.1)


def test_the_sizes_count_the_correction_to_the_effect_but_not_that_to_the_baseline(answer):
    """An arm's mean has the noise of its own patients, and half the effect's over all of them."""
    variance = 1 / (ROWS / 2) + 1.5**2 / ROWS
    np.testing.assert_allclose(answer.dispersion / answer.cell_sizes.values[0], variance, rtol=0.15)
    assert answer.dispersion == pytest.approx(1, rel=0.1)


def confounded(seed, rows):
    """Both the treatment and the outcome depend on |x|, so both formulas are wrong."""
    random = np.random.default_rng(seed)
    x = np.resize([-3, -1, 1, 3], rows)
    a = random.binomial(1, np.where(np.abs(x) < 2, 0.75, 0.25))
    return pd.DataFrame({"x": x, "a": a, "y": 3 * (np.abs(x) < 2) + random.normal(size=rows)})


def test_the_shift_that_is_sent_is_the_difference_from_the_penalised_answer(target):
    source = confounded(2, 600)
    learnt = answer_to(target.request, source)
    penalised = answer_to(prepared_target(plan("penalised"), trial(0, 160)).request, source)
    assert (learnt.learning_gains.values > 0).all()
    difference = learnt.augmentation.values - penalised.augmentation.values
    np.testing.assert_allclose(learnt.learning_shift.values, difference, atol=1e-8)


@pytest.mark.parametrize("estimator", ["fed_ss", "fed_transport"])
def test_the_allowance_for_bias_is_a_quarter_of_the_move_and_is_shared(target, answer, estimator):
    """The move is measured by adding the same shift to P at each of three sources."""
    shift = np.array([0.02, -0.03])
    unshifted = replace(
        answer, learning_shift=replace(answer.learning_shift, values=np.zeros((1, 2)))
    )
    declared = replace(unshifted, learning_shift=added_to(unshifted.learning_shift, shift))
    moved = replace(unshifted, augmentation=added_to(unshifted.augmentation, shift))
    plain, with_allowance, with_move = (
        result_of(target, dict.fromkeys(["north", "south", "west"], each))
        for each in (unshifted, declared, moved)
    )

    move = of(with_move, estimator) - of(plain, estimator)
    added = of(with_allowance, estimator, "std_error") ** 2 - of(plain, estimator, "std_error") ** 2
    assert (move.abs() > 0.01).all()
    np.testing.assert_allclose(added, (move / 4) ** 2, rtol=1e-4)


def test_the_target_allows_for_its_own_learners_move():
    """The rest of its variance is the efficient one, with noise of variance 1."""
    frame = confounded(3, 600)
    learnt, penalised = (
        tfl.simulate(plan(adjustment), frame, {"source": trial(0, 160)})
        for adjustment in ("learnt", "penalised")
    )
    move = of(learnt, "target_only")["a"] - of(penalised, "target_only")["a"]
    efficient = (1 / 0.25 + 1 / 0.75) / 600
    variance = of(learnt, "target_only", "std_error")["a"] ** 2
    assert variance == pytest.approx(efficient + (move / 4) ** 2, abs=efficient / 3)
