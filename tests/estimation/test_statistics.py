"""Small seeded simulations. Those that guard a part also remove it, to show that they see it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import of, patients, study

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.estimation import estimators
from flower_tfl.estimation import site_fit as site
from flower_tfl.estimation.selection import Verdict
from flower_tfl.round import target


def errors(name, seeds, estimator, term, **options):
    """Estimate less truth, and the standard error, in each data set."""
    found = []
    for seed in range(seeds):
        draw = scenarios.generate(name, seed, **options)
        result = tfl.simulate(draw.study, draw.target, draw.sources, seed=seed)
        found.append(
            [
                [of(result, e)[term] - draw.truth[term], of(result, e, "std_error")[term]]
                for e in estimator
            ]
        )
    return np.transpose(found, (1, 2, 0))


def test_tilting_corrects_for_a_different_patient_mix(monkeypatch):
    def bias():
        """The effect grows with age, the outcome model ignores age, and the source is older."""
        plan = study(
            10,
            family="continuous",
            modifiers=[],
            models={"outcome": "a"},
            selection={"rule": "none"},
        )
        frames = [patients(seed, 8000, "continuous", shift) for seed, shift in enumerate((0, 0.8))]
        own, older = (frame.assign(y=frame.y + frame.a * (frame.age - 60) / 10) for frame in frames)
        return abs(of(tfl.simulate(plan, own, {"older": older}), "fed_transport")["a"] - 0.65)

    assert bias() < 0.1
    real = site.fit_tilt
    monkeypatch.setattr(site, "fit_tilt", lambda s, c, *rest: replace(real(s, c, *rest), weights=c))
    assert bias() > 0.3


@pytest.mark.slow
def test_selection_repairs_table_2(monkeypatch):
    def biases():
        return errors(
            "table-2",
            10,
            ["fed_ss", "fed_bs"],
            "trt:x1",
            sources=6,
            target_rows=1500,
            replicates=40,
        )[:, 0]

    everyone, selected = biases()
    assert everyone.mean() < -0.04 and abs(selected.mean()) < abs(everyone.mean()) / 2
    monkeypatch.setattr(
        estimators, "select_sources", lambda *given: dict.fromkeys(given[4], Verdict(True, 1))
    )
    assert biases()[1].mean() < -0.04


@pytest.mark.slow
def test_the_targets_means_are_resampled(monkeypatch):
    """A small target, a huge source, and an effect that varies strongly with a tilted covariate."""

    def site(seed, rows):
        random = np.random.default_rng(seed)
        x, a = random.normal(size=rows), random.integers(2, size=rows)
        return pd.DataFrame({"x": x, "a": a, "y": random.normal(2 * a * x)})

    def coverage_and_error():
        plan = study(
            40,
            family="continuous",
            covariates=["x"],
            modifiers=[],
            levels={},
            models={"outcome": "a"},
            selection={"rule": "none"},
            estimators=["fed_ss", "fed_transport"],
        )
        runs = [
            tfl.simulate(plan, site([i, 0], 100), {"s": site([i, 1], 5000)}, seed=i)
            for i in range(30)
        ]
        estimate, error = (
            np.array([of(r, "fed_transport", c)["a"] for r in runs])
            for c in ("estimate", "std_error")
        )
        return np.mean(np.abs(estimate) < 1.96 * error), error.mean()

    coverage, error = coverage_and_error()
    assert coverage >= 0.85 and error == pytest.approx(2 / 100**0.5, rel=0.15)

    real = target.tilting_means

    def frozen(*arguments):
        means = real(*arguments)
        return np.tile(means[0], (len(means), 1))

    monkeypatch.setattr(target, "tilting_means", frozen)
    coverage, error = coverage_and_error()
    assert coverage < 0.7 and error < 0.1


@pytest.mark.slow
def test_fed_adaptive_borrows_strength_and_keeps_its_coverage():
    names = ["target_only", "fed_bs", "fed_adaptive"]
    found = errors("setting-1", 30, names, "trt", sources=5, replicates=40)
    rmse = np.sqrt((found[:, 0] ** 2).mean(axis=1))
    assert rmse[2] < rmse[0] / 2
    assert (np.mean(np.abs(found[:, 0]) < 1.96 * found[:, 1], axis=1) >= 0.85).all()


def test_every_second_source_departs_by_the_stated_step():
    mild, large = (scenarios.generate(f"departure-{size}", 0) for size in ("mild", "large"))
    plain = scenarios.generate("setting-1", 0)
    for draw, step in ((mild, 0.25), (large, 1.0)):
        assert draw.truth == plain.truth and draw.target.equals(plain.target)
        alike = [frame.equals(plain.sources[name]) for name, frame in draw.sources.items()]
        assert alike == [True, False] * 5
        fits = (
            smf.logit("y ~ trt * (x1 + x2 + x3 + x4)", pd.concat([*one.sources.values()][1::2]))
            for one in (plain, draw)
        )
        before, after = (model.fit(disp=0) for model in fits)
        gap = after.params - before.params - step * after.params.index.isin(["trt", "trt:x1"])
        assert (gap.abs() < 3 * after.bse).all()
